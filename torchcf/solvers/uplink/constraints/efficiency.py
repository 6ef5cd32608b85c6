"""Energy efficiency, by Dinkelbach's method: the sum-rate, with the power at a cost that is the efficiency so far.

With c_b = P_b / ΣP the prices have the floor μ ≥ c, and the uplink spends a share of Σμ. That share is right when the
last watt earns its cost.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.surfaces import Surface
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.power import CostlyLimits
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Multipliers
from torchcf.tensors import NEGLIGIBLE

_MOST_RETURN = 16.0
"""The most by which a round believes a watt to earn more, or less, than it costs."""
_PACE, _QUICKER, _MOST_PACE = 0.6, 1.5, 30.0
"""Of the step in the share's logarithm. At low SNR the return hardly falls with the power, so steps that agree grow."""


class Share(NamedTuple):
    """Each is (S)."""

    share: Tensor  # Σλ/Σμ
    budget: Tensor  # ΣP, in watts
    watts: Tensor  # that the last candidate sent
    pace: Tensor
    last_move: Tensor


class EfficiencyProblem(DualProblem):
    """For given multipliers, whose `total` is Σλ, its value is the sum-rate."""

    def __init__(self, links: Links, surface: Surface, objective: Objective) -> None:
        super().__init__(links, surface, objective)
        self.limits = CostlyLimits()

    def first_multipliers(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Multipliers:
        floor, budget = budget_shares(links, ring)
        prices, share = (
            (floor, torch.ones_like(budget)) if dual.share is None else (dual.prices.maximum(floor), dual.share[:, 0])
        )
        cost = Share(share, budget, share * budget, torch.full_like(share, _PACE), 0 * share)
        return Multipliers(prices, share * ring.total(prices.sum(1)), dual.emphasis, floor, cost=cost)

    def floor(self, links: Links, channel: EffectiveChannel, ring: Ring) -> Tensor:
        return budget_shares(links, ring)[0]

    def notice(self, links: Links, at: Evaluation, multipliers: Multipliers, worth: Tensor) -> Any:
        """What the last watt earns, over what it costs."""
        cost, objective = multipliers.cost, self.objective
        efficiency = objective.scored(objective.value(at.uplink.rates, links.weights), cost.watts)
        price = efficiency * cost.budget / objective.efficiency + NEGLIGIBLE**2  # type: ignore[attr-defined]
        return (worth / price).clamp(1 / _MOST_RETURN, _MOST_RETURN)

    def step_prices(
        self, multipliers: Multipliers, notice: Any, loads: Tensor, power: Tensor | float, ring: Ring
    ) -> Multipliers:
        return multipliers._replace(prices=self.limits.step(multipliers, notice.rsqrt(), loads, power))

    def summed(self, at: Evaluation, multipliers: Multipliers, total: Tensor, notice: Any, watts: Any) -> Multipliers:
        cost, move = multipliers.cost, notice.log()
        agreeing = (move * cost.last_move > cost.last_move.square() / 2) & (total < 1 + 1e-9)
        pace = torch.where(agreeing, cost.pace * _QUICKER, torch.where(move * cost.last_move > 0, cost.pace, _PACE))
        pace = pace.clamp_max(_MOST_PACE)
        share = (cost.share * (pace * move).clamp(-2, 2).exp()).clamp(NEGLIGIBLE, 1)
        cost = Share(share, cost.budget, watts[:, 1], pace, move)
        return multipliers._replace(total=share * total, cost=cost)

    def bound(self, links: Links, at: Evaluation, multipliers: Multipliers, predicted: Tensor) -> tuple[Tensor, Tensor]:
        cost = multipliers.cost
        watts = (multipliers.total * (1 - 1 / cost.share) + 1).clamp_min(0) * cost.budget  # Σλ − Σ(μ − c)
        return self.objective.scored(at.value, watts), self.objective.scored(predicted, watts)

    def dual(self, x: Tensor, prices: Tensor, multipliers: Multipliers) -> Dual:
        return super().dual(x, prices, multipliers)._replace(share=multipliers.cost.share.unsqueeze(1))


def budget_shares(links: Links, ring: Ring) -> tuple[Tensor, Tensor]:
    """c = P/ΣP for each limit at hand (S,P), and ΣP (S)."""
    budget = ring.broadcast(ring.total(links.budgets.double().sum(1)))
    return links.budgets / budget.unsqueeze(1), budget
