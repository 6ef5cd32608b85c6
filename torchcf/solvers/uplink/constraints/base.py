"""The interface between the engine and a constraint. A constraint overrides only the methods that it needs."""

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
    """The two forms of a `Candidate` while they are made feasible. Each tensor leads with (2,S)."""

    a: Tensor  # H W
    peak: Tensor  # the highest load of a power limit
    factor: Tensor  # all of W is to be multiplied by this
    noise: Tensor | None = None  # what the users hear beside their own noise
    watts: Tensor | None = None  # the total power, if the objective counts it


class Variables(NamedTuple):
    """A constraint's state as free numbers (S,·) for the backward pass. The dual is stationary in them at the
    optimum.
    """

    point: Tensor
    sign: Tensor | float  # 1 where the dual is minimised, −1 where it is maximised, and 0 where it is bilinear
    inverse_curvature: Tensor  # a rough value for each number, (S,·) or (S,1)


class Constraint(Generic[State]):
    """A constraint of the downlink, as the dual uplink sees it.

    The object itself does not change during a run. Its multipliers live in its `State`, a named tuple of tensors that
    lead with the draws. constraints/power.py has the simplest example, `PowerLimits`.

    Attributes:
        columns: how many columns of a result's `prices` belong to it.
        period: the rounds between two steps of its multipliers, if they do not move in every round.
        deferred: whether a cold run first optimises the surface without it.
    """

    columns, period, deferred = 0, 0, False

    # Where its state comes from, and how a result keeps it.

    def cold(self, links: Links, h: Tensor, dual: Dual) -> Dual:
        """The point of a cold start, with this constraint's first multipliers added."""
        return dual

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> State:
        """Its state at the start of a run. `dual.prices` holds only its own columns."""
        raise NotImplementedError

    def stored(self, state: State, dual: Dual) -> Dual:
        """`dual` with this state written into it, so that `first` can resume from there."""
        return dual

    def rescaled(self, state: State, factor: Tensor) -> State:
        """Its state after all prices have been multiplied by a `factor` (S)."""
        return state

    # What it adds to the uplink.

    def channel(self, links: Links, channel: EffectiveChannel) -> EffectiveChannel:
        """`channel` with anything added that it needs to work out once for each φ."""
        return channel

    def station_noise(self, state: State, links: Links, channel: EffectiveChannel, noise: Noise) -> Noise:
        """The noise that the BSs hear in the uplink, with its own term added."""
        return noise

    def user_noise(self, state: State, channel: EffectiveChannel) -> Tensor | None:
        """The noise (S,F,K,Nr,Nr) that it adds at the users, which makes their power in the uplink dearer."""
        return None

    def budget(self, state: State) -> Tensor | None:
        """Its term (S) of the power that the uplink may spend."""
        return None

    def senders(self, state: State, links: Links, gram: Tensor) -> tuple[Tensor, Tensor | None]:
        """Γ with any senders of noise that BS 0 adds by itself, and what they add to the budget (S)."""
        return gram, None

    def corrected_beams(self, state: State, links: Links, beams: Tensor, a: Tensor) -> Tensor:
        """X corrected for those senders, of which the other BSs know nothing."""
        return beams

    def climb(self, state: State, links: Links, rates: Tensor, value: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """U (S) and its slopes in the rates (S,K), with any term of its own added."""
        return value, slopes

    def surface_gradient(self, state: State, links: Links, at: Evaluation, w: Tensor) -> Tensor | None:
        """Its term of half the gradient in φ, if it depends on φ. `w` is scaled to spend what T does."""
        return None

    # How its multipliers step: BS 0 sends a message with X, each BS steps and reports, and BS 0 finishes.

    def balanced(self, state: State, links: Links, at: Evaluation, evaluate: Callable[..., Evaluation]) -> Evaluation:
        """The evaluation after BS 0 has adjusted any multipliers that it can find with no message.

        It is called after every evaluation, and may try other states with `evaluate(links, at, state)`.
        """
        return at

    def shifted(self, state: State, links: Links, at: Evaluation) -> State:
        """Its state after the step that BS 0 takes alone at the end of each `period`."""
        return state

    def message(self, state: State, now: StepContext) -> Tensor | None:
        """What BS 0 broadcasts for its step, together with X."""
        return None

    def step(
        self, state: State, message: Any, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[State, Tensor | None]:
        """Its state after the step at these BSs, and their report: a term of a sum for BS 0."""
        return state, None

    def finish(self, state: State, message: Any, report: Any, usage: Any, now: StepContext) -> State:
        """Its state once BS 0 has the sums of the reports and of the `usage`."""
        return state

    def provisional(self, state: State) -> Tensor | None:
        """The draws (S) in which it still aims off its true limit. Better designs are to come, so they do not stall."""
        return None

    # How it repairs a design, or how far it is violated.

    def usage(self, links: Links, channel: EffectiveChannel, precoder: Precoder) -> Tensor | None:
        """These BSs' term of a sum that is quadratic in W, for both forms of a candidate, (S,2,…)."""
        return None

    def repaired(self, links: Links, usage: Any, outcome: Outcome) -> Outcome:
        """`outcome` with its factor changed so that this constraint holds, as far as a factor can do that."""
        return outcome

    def with_noise_and_watts(self, usage: Any, outcome: Outcome) -> Outcome:
        """`outcome` with the noise or the watts that this constraint accounts for, at the final factor."""
        return outcome

    def violation(self, links: Links, a: Tensor, rates: Tensor) -> Tensor | None:
        """The relative amount (2,S) by which the two repaired forms still violate it."""
        return None

    # Its part in the gradient.

    def variables(self, state: State, power_price: Tensor, size: Tensor) -> Variables:
        """Its state as free numbers. `power_price` is ∂U/∂budget and `size` is the scale of U, each (S,1)."""
        raise NotImplementedError

    def from_variables(self, state: State, point: Tensor, size: Tensor) -> State:
        """The inverse of `variables`: its state at the free numbers `point`."""
        raise NotImplementedError


def overrides_by_method(constraints: Sequence[Constraint[Any]]) -> dict[str, list[tuple[int, Constraint[Any]]]]:
    """For each method of `Constraint`, the constraints that override it, each with its place in the list.

    On a small network most of the time goes into Python's calls, so a round calls only those.
    """
    return {
        name: [(place, each) for place, each in enumerate(constraints) if getattr(type(each), name) is not default]
        for name, default in vars(Constraint).items()
        if callable(default) and not name.startswith("_")
    }
