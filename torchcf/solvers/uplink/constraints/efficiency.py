"""Energy efficiency, by Dinkelbach's method: maximise the sum-rate less the power times the efficiency so far.

The uplink spends only a share of Σμ. That share is right when one more watt would earn just what it costs.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Variables
from torchcf.solvers.uplink.constraints.power import CostlyPower, Prices, budget_shares, share_sent
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Precoder, StepContext
from torchcf.tensors import NEGLIGIBLE

_MOST_RETURN = 16.0
"""The bound, either way, on the ratio of what a watt earns to what it costs. It limits the step of one round."""
_PACE, _QUICKER, _MOST_PACE = 0.6, 1.5, 30.0
"""The first length of the step in the logarithm of the share, its growth while steps agree, and its bound. It must
grow because at low SNR what a watt earns hardly falls with the power.
"""


class EfficiencyState(NamedTuple):
    limits: Prices
    share: Tensor  # Σλ/Σμ, (S), as are the rest
    most_watts: Tensor  # ΣP
    last_watts: Tensor  # that the last candidate sent
    pace: Tensor
    last_move: Tensor


class PowerCost(CostlyPower[EfficiencyState]):
    """The power limits under the objective of energy efficiency."""

    def __init__(self, links: Links, objective: Any) -> None:
        super().__init__(links)
        self.objective = objective

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> EfficiencyState:
        floor, watts = budget_shares(links, ring)
        prices, share = floor, torch.ones_like(watts)
        if dual.share is not None:
            prices, share = dual.prices.maximum(floor), dual.share[:, 0]
        limits = Prices(prices, floor, ring.total(prices.sum(1)))
        return EfficiencyState(limits, share, watts, share * watts, torch.full_like(share, _PACE), 0 * share)

    def stored(self, state: EfficiencyState, dual: Dual) -> Dual:
        return dual._replace(prices=state.limits.prices, share=state.share.unsqueeze(1))

    def prices(self, state: EfficiencyState) -> Tensor:
        return state.limits.prices

    def budget(self, state: EfficiencyState) -> Tensor:
        return state.share * state.limits.total

    def watts(self, state: EfficiencyState, at: Evaluation) -> Tensor:
        return share_sent(self.budget(state), state.limits.total).clamp_min(0) * state.most_watts

    def message(self, state: EfficiencyState, now: StepContext) -> Tensor:
        """The ratio (S) of what one more watt earns to what it costs."""
        rate = self.objective.value(now.at.uplink.rates, now.links.weights)
        cost = self.objective.scored(rate, state.last_watts) * state.most_watts / self.objective.efficiency
        earned = (now.power_price / (cost + NEGLIGIBLE**2)).clamp(1 / _MOST_RETURN, _MOST_RETURN)
        if now.at.extra_budget is None:
            return earned
        # Where floors take most of the budget, a small change of it is a large one for the users.
        return earned ** (now.at.spent / now.at.net).clamp(1 / _MOST_RETURN, 1)

    def step(
        self, state: EfficiencyState, message: Tensor, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[EfficiencyState, Tensor]:
        limits = state.limits.stepped(precoder.loads, message.rsqrt(), now.exponent)
        return state._replace(limits=limits), limits.prices.sum(1)

    def finish(
        self, state: EfficiencyState, message: Tensor, report: Tensor, usage: Tensor, now: StepContext
    ) -> EfficiencyState:
        move, last = message.log(), state.last_move
        agreeing = (move * last > last.square() / 2) & (report < 1 + 1e-9)  # And no limit binds.
        pace = torch.where(agreeing, state.pace * _QUICKER, torch.where(move * last > 0, state.pace, _PACE))
        pace = pace.clamp_max(_MOST_PACE)
        share = (state.share * (pace * move).clamp(-2, 2).exp()).clamp(NEGLIGIBLE, 1)
        return EfficiencyState(state.limits._replace(total=report), share, state.most_watts, usage[:, 1], pace, move)

    def variables(self, state: EfficiencyState, power_price: Tensor, size: Tensor) -> Variables:
        roots, _, inverse_curvature = state.limits.variables(power_price)
        sign = torch.cat([torch.ones_like(roots), -torch.ones_like(size)], 1)
        point = torch.cat([roots, state.share.log().unsqueeze(1)], 1)
        return Variables(point, sign, torch.cat([inverse_curvature.expand_as(roots), 1 / size], 1))

    def from_variables(self, state: EfficiencyState, point: Tensor, size: Tensor) -> EfficiencyState:
        return state._replace(limits=state.limits.at(point[:, :-1]), share=point[:, -1].exp())
