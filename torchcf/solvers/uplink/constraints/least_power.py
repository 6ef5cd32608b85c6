"""The power limits for the objective of least power. The rate targets, and not the prices, then fix Σλ."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.anderson import Anderson
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.power import CostlyPower, Prices, budget_shares, share_sent
from torchcf.solvers.uplink.constraints.targets import sinr_violation
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Precoder, StepContext

_LOWEST_FLOOR = 1e-7
"""The factor on the floor under the prices while the targets are out of reach, when power costs nothing."""
_CALM = 1e-4
"""The prices are extrapolated only when a trial step predicts less than this increase. Before that their goal still
moves, and extrapolation would mislead.
"""


class LeastPowerState(NamedTuple):
    limits: Prices  # whose floor is c
    most_watts: Tensor  # ΣP, (S)
    unit: Tensor  # min μ/c. Only ratios of prices matter, and at the optimum one of them is at its floor.
    gains: Tensor | None  # T over x for each user, at the last evaluation, (S,K)
    steps: Anderson  # Near the edge of feasibility the plain step gains 1 % a round, or less.


class PowerForTargets(CostlyPower[LeastPowerState]):
    """The power limits of a `LeastPowerProblem`."""

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> LeastPowerState:
        """The first state. A warm start with caps or floors keeps its `gains`: a floor gives them a second, wrong
        solution.
        """
        shares, watts = budget_shares(links, ring)
        limits, unit = Prices(shares, shares, torch.ones_like(watts)), torch.ones_like(watts)
        if dual.share is not None:
            limits = Prices(dual.prices, shares, ring.total(dual.prices.sum(1)))
            unit = _unit(limits, ring)
        return LeastPowerState(
            limits, watts, unit, None if dual.received is None else dual.gains, Anderson.first(shares)
        )

    def stored(self, state: LeastPowerState, dual: Dual) -> Dual:
        return dual._replace(prices=state.limits.prices, share=torch.ones_like(dual.emphasis[:, :1]), gains=state.gains)

    def prices(self, state: LeastPowerState) -> Tensor:
        return state.limits.prices

    def budget(self, state: LeastPowerState) -> Tensor:
        return state.limits.total

    def watts(self, state: LeastPowerState, at: Evaluation) -> Tensor:
        """The total power according to the dual. It is kept positive, which far from the optimum it need not be."""
        spent = at.net / state.unit
        return share_sent(spent, at.multipliers.budget / state.unit).maximum(spent * 1e-6) * state.most_watts

    def message(self, state: LeastPowerState, now: StepContext) -> Tensor:
        """The factor (S) on the floor c under the prices, in this step."""
        return torch.where(now.at.value < 0, _LOWEST_FLOOR * state.limits.total, state.unit)

    def step(
        self, state: LeastPowerState, message: Tensor, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[LeastPowerState, Tensor]:
        lifted = state.limits._replace(floor=state.limits.floor * message.unsqueeze(1))
        plain = lifted.stepped(precoder.loads, torch.ones_like(message), now.exponent).prices
        calm = message.isnan() if now.predicted is None else now.predicted.abs() <= _CALM
        steps, prices = state.steps.mixed(lifted.prices, plain, calm, ring)
        limits = state.limits._replace(prices=prices.maximum(lifted.floor))
        return state._replace(limits=limits, unit=_unit(limits, ring), steps=steps), limits.prices.sum(1)

    def finish(
        self, state: LeastPowerState, message: Any, report: Tensor, usage: Any, now: StepContext
    ) -> LeastPowerState:
        return state._replace(limits=state.limits._replace(total=report))

    def violation(self, links: Links, a: Tensor, rates: Tensor) -> Tensor:
        return sinr_violation(links, rates)


def _unit(limits: Prices, ring: Ring) -> Tensor:
    """min μ/c over all BSs, for BS 0."""
    return 1 / cast(Tensor, ring.reduce((), (limits.floor / limits.prices).amax(1))[1])
