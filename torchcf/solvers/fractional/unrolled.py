"""Unrolled solvers: the classical station updates, with constants that are learned."""

import warnings
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from torchcf.model.absent import count_absent, mean_weight
from torchcf.model.channels import Channels
from torchcf.model.problem import Problem
from torchcf.no_effect import Reasons
from torchcf.settings import Count, Natural, NonNegative
from torchcf.solvers.fractional.admm import ADMM
from torchcf.solvers.fractional.base import Fractional, Start
from torchcf.solvers.fractional.policy import Policy
from torchcf.solvers.fractional.refit import Refit
from torchcf.solvers.fractional.relay import Relay
from torchcf.solvers.given import Given
from torchcf.solvers.learnable import MAKE_INVARIANT, Learnable
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.steps.station import Constants, View

_CLASSICAL = "with no phases to find, this model runs the classical steps: the model general has its own"
_FEELS_THE_SCALE = f"this model expects weights of about 1 in the mean, and these are far from it, {MAKE_INVARIANT}"
_TRAINED_SCALES = 3
"""The factor on the mean weight from which that is said. It catches four weights that sum to 1."""


@dataclass(eq=False, kw_only=True)
class Unrolled(Fractional, Learnable):
    """Options of `UnrolledADMM` and `UnrolledRelay`, beside those of their classical solvers.

    Untrained, they equal the classical solver. Trained, they send the same messages and meet the same
    constraints.

    Args:
        rounds: the number of layers. Lowering it later runs the first layers alone.
        hidden: the width of the network that adapts the constants to each draw; 0 learns fixed constants.
        seed: of the network's first weights.
        general: the network reads more of the scene, and steers `admm` also where there are no phases to find.
        invariant: receivers of weight 0, zero-filled antennas, a surface of no gain and the scale of the weights change
            nothing. It is false in the shipped models and in files from before version 0.5, so that they keep their
            numbers.
    """

    fixed: ClassVar[tuple[str, ...]] = ("mm_steps", "hidden", "general")
    by_round: ClassVar[tuple[str, ...]] = Policy.BY_ROUND

    rounds: Count = 6
    tolerance: NonNegative = 0.0
    hidden: Natural = 32
    seed: Natural = 0
    general: bool = False
    invariant: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.policy = Policy(self.rounds, self.mm_steps, self.hidden, self.seed, self.general)
        self.layers = self.rounds

    def _stored(self) -> nn.Module:
        return self.policy

    def _counts(self) -> Tensor:
        return self.policy.counts

    def _recount(self) -> list[int]:
        self.policy.recount()
        return self.policy.steps

    def _absent(self, channels: Channels, ring: Ring) -> Tensor | None:
        """A mask stays, since these steps need it to keep a warm W within it."""
        if not self.invariant and self.irs and channels.sizes.elements:
            scales = mean_weight(channels.weights.expand(len(channels), -1))
            if ((scales > _TRAINED_SCALES) | (scales < 1 / _TRAINED_SCALES)).any():
                warnings.warn(_FEELS_THE_SCALE, stacklevel=2)
        counts = count_absent(channels, channels.weights > 0, self.irs, ring.pooled)
        counts[:, 2 if self.hidden else 0 :] = 0  # Only the network reads the sizes.
        return self._left_out(counts, channels, ring)

    def _idle(self, channels: Channels, given: Given) -> Reasons:
        """The start and the count of MM steps come with a model's weights, so they are not the user's choice."""
        return {name: x for name, x in super()._idle(channels, given).items() if name not in ("start", "mm_steps")}

    def _constants(self, view: View) -> Constants:
        constants = self.policy(view)
        return constants._replace(mean_weight=mean_weight(view.links.weights)) if self.invariant else constants

    def _jointly(self, problem: Problem, rounds: int, run: Run) -> Design:
        return super()._jointly(problem, min(rounds, self.layers), run)

    def _precoder_steps(self) -> tuple[Refit, int]:
        if not self.general:
            if not any(weights.requires_grad for weights in self.policy.parameters()):  # It is a loaded model.
                warnings.warn(_CLASSICAL, stacklevel=2)
            return super()._precoder_steps()
        return Refit(self.w_step, self._constants), min(self.rounds, self.layers)


@dataclass(eq=False, kw_only=True)
class UnrolledADMM(Unrolled, ADMM):
    """`ADMM` unrolled into a network, with a layer for each round.

    It learns ρ, the dual step, the sizes of the MM steps, momentum and the regularisation of W. It has the options of
    `ADMM` and of `Unrolled`.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> model = UnrolledADMM(rounds=3)
        >>> loss = -model(Scenario.preset("strong-irs").draw(4, seed=0)).sum_rate.mean()
        >>> loss.backward()
    """

    mm_steps: Natural = ADMM.mm_steps


@dataclass(eq=False, kw_only=True)
class UnrolledRelay(Unrolled, Relay):
    """`Relay` unrolled into a network, with a layer for each round.

    It learns the sizes of the MM steps, momentum and the regularisation of W. It has the options of `Relay` and of
    `Unrolled`.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.
    """

    start: Start = Relay.start
