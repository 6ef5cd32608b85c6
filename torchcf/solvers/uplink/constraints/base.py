"""What the engine asks of a constraint. Every answer has a default that changes nothing."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.noise import Noise
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Precoder, StepContext

State = TypeVar("State")


class Outcome(NamedTuple):
    """The two forms of a candidate while they are repaired. Each tensor leads with (2,S)."""

    a: Tensor  # H W
    peak: Tensor  # the highest load of a power limit
    factor: Tensor  # that all of W is to be multiplied by
    noise: Tensor | None = None  # what the users hear beside their own noise
    watts: Tensor | None = None  # where power has a cost


class Variables(NamedTuple):
    """A constraint's state as free numbers (S,·), in which the dual is stationary at the optimum."""

    point: Tensor
    sign: Tensor | float  # 1 where the dual is lowered, and −1 where it is raised
    inverse_curvature: Tensor  # about the inverse of the dual's curvature in each, (S,·) or (S,1)


class Constraint(Generic[State]):
    """Its `State` is a named tuple of tensors that lead with the draws.

    Attributes:
        columns: how many of a result's prices are its own.
        period: the rounds between two steps of its multipliers, if they do not move in every round.
        deferred: a cold run first turns the surface without it.
    """

    columns, period, deferred = 0, 0, False

    # Where its state comes from, and how a result keeps it.

    def cold(self, links: Links, h: Tensor, dual: Dual) -> Dual:
        """A cold start, with its own part added."""
        return dual

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> State:
        raise NotImplementedError

    def stored(self, state: State, dual: Dual) -> Dual:
        return dual

    def rescaled(self, state: State, factor: Tensor) -> State:
        """When all prices are multiplied by a factor (S) outside a round."""
        return state

    # What it adds to the uplink.

    def channel(self, links: Links, channel: EffectiveChannel) -> EffectiveChannel:
        """With what it needs to work out once for each φ."""
        return channel

    def station_noise(self, state: State, links: Links, channel: EffectiveChannel, noise: Noise) -> Noise:
        return noise

    def user_noise(self, state: State, channel: EffectiveChannel) -> Tensor | None:
        """Noise in the downlink (S,F,K,Nr,Nr), which makes that user's power in the uplink dearer."""
        return None

    def budget(self, state: State) -> Tensor | None:
        return None

    def senders(self, state: State, links: Links, gram: Tensor) -> tuple[Tensor, Tensor | None]:
        """Γ with any senders of noise that BS 0 adds by itself, and what they add to the budget (S)."""
        return gram, None

    def corrected_beams(self, state: State, links: Links, beams: Tensor, a: Tensor) -> Tensor:
        """X for the BSs, which do not know of those senders."""
        return beams

    def climb(self, state: State, links: Links, rates: Tensor, value: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """U (S) and its slopes in the rates (S,K), with any term of its own."""
        return value, slopes

    def surface_gradient(self, state: State, links: Links, at: Evaluation, w: Tensor) -> Tensor | None:
        """What φ costs it, as a term of half the gradient in φ. `w` is scaled to spend what T does."""
        return None

    # How its multipliers step: BS 0 sends an order with X, each BS steps and reports, and BS 0 finishes.

    def balanced(self, state: State, links: Links, at: Evaluation, evaluate: Callable[..., Evaluation]) -> Evaluation:
        """After every evaluation, BS 0 may try other states with `evaluate(links, at, state)`, and keep one."""
        return at

    def shifted(self, state: State, links: Links, at: Evaluation) -> State:
        """BS 0's own step at the end of each `period`."""
        return state

    def message(self, state: State, now: StepContext) -> Tensor | None:
        return None

    def step(
        self, state: State, message: Any, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[State, Tensor | None]:
        """The state at these BSs, and their term of a sum for BS 0."""
        return state, None

    def finish(self, state: State, message: Any, report: Any, usage: Any, now: StepContext) -> State:
        return state

    def provisional(self, state: State) -> Tensor | None:
        """The draws (S) in which it still aims beside its limit, so that better designs are yet to come."""
        return None

    # How it repairs a design, or how far it is missed.

    def usage(self, links: Links, channel: EffectiveChannel, precoder: Precoder) -> Tensor | None:
        """These BSs' term of a sum that is quadratic in W, for both forms of a candidate, (S,2,…)."""
        return None

    def repaired(self, links: Links, usage: Any, outcome: Outcome) -> Outcome:
        """With a factor at which it holds."""
        return outcome

    def with_noise_and_watts(self, usage: Any, outcome: Outcome) -> Outcome:
        """With the noise or the watts that it stands for, at the final factor."""
        return outcome

    def violation(self, links: Links, a: Tensor, rates: Tensor) -> Tensor | None:
        """The share (2,S) by which repaired designs still miss it."""
        return None

    # Its part in the gradient.

    def variables(self, state: State, power_price: Tensor, size: Tensor) -> Variables:
        """`power_price` is ∂U/∂budget, and `size` the scale of U, each (S,1)."""
        raise NotImplementedError

    def from_variables(self, state: State, point: Tensor, size: Tensor) -> State:
        raise NotImplementedError


def overrides_by_method(constraints: Sequence[Constraint[Any]]) -> dict[str, list[tuple[int, Constraint[Any]]]]:
    """For each method above, the constraints that have an answer of their own, each with its place in the list.

    A small network's time goes into Python's calls, so a round asks only those.
    """
    return {
        name: [(place, each) for place, each in enumerate(constraints) if getattr(type(each), name) is not default]
        for name, default in vars(Constraint).items()
        if callable(default) and not name.startswith("_")
    }
