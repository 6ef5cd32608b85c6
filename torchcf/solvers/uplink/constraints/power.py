"""A limit on the power of each BS, or of each antenna. `Links.loads` is the one place that tells the two apart."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Constraint, Outcome, State, Variables
from torchcf.solvers.uplink.noise import in_clusters
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Precoder, StepContext
from torchcf.tensors import NEGLIGIBLE

_LOUDEST = 1e11
"""The most that a BS may add to Γ: beyond it, double precision loses the noise beside it."""
_FLOORS = 1e-9, 1e-3
"""A price at its floor wastes that share of the power. The higher one is met only at SNRs where that is nothing."""
_QUICKER, _SLOWER, _MOST_PACE = 1.5, 3.0, 300
"""A pace grows while its steps agree, and falls faster once one overshoots. The most turns 1 % into `_LONGEST`."""
_LONGEST = 2.0
"""What a pace may add to a step in ln μ."""


class Pace(NamedTuple):
    """In clusters a quarter of the BSs are best below full power, and the plain step lowers their prices by 1 %."""

    factor: Tensor  # (S,P)
    last_move: Tensor

    @classmethod
    def of(cls, links: Links, prices: Tensor, stations: int) -> "Pace | None":
        """With no mask it saves no rounds. Among few BSs each price moves the others' loads, and they would circle."""
        if not in_clusters(links, stations):
            return None
        return cls(torch.ones_like(prices), torch.zeros_like(prices))

    def applied(self, move: Tensor) -> tuple[Tensor, "Pace"]:
        """A plain step in ln μ at this pace, and the pace that goes on."""
        factor = torch.where(move * self.last_move > 0, self.factor * _QUICKER, self.factor / _SLOWER)
        factor = factor.clamp(1, _MOST_PACE)
        return move + ((factor - 1) * move).clamp(-_LONGEST, _LONGEST), Pace(factor, move)


class Prices(NamedTuple):
    prices: Tensor  # μ, of the limits at hand, (S,P)
    floor: Tensor  # the price of a BS that is best below full power sinks to this
    total: Tensor  # Σμ over all BSs, (S)

    pace: Pace | None = None

    def stepped(self, loads: Tensor, scale: Tensor, exponent: Tensor | float) -> "Prices":
        """μ_b ← μ_b ‖W_b‖ / `scale`, which minimises a bound on the rate that touches it at the old prices."""
        factor, pace = loads.pow(exponent), self.pace
        if pace is not None:
            move, pace = pace.applied((factor + NEGLIGIBLE).log())
            factor = move.exp()
        return Prices((self.prices * factor / scale.unsqueeze(1)).maximum(self.floor), self.floor, self.total, pace)

    def variables(self, power_price: Tensor) -> Variables:
        """The roots of their heights above the floor, which makes a price at its floor a stationary point too."""
        return Variables((self.prices - self.floor).clamp_min(0).sqrt(), 1, 1 / (4 * power_price))

    def at(self, roots: Tensor) -> "Prices":
        prices = self.floor + roots.square()
        return self._replace(prices=prices, total=prices.sum(1))


def first_prices(links: Links, h: Tensor) -> Tensor:
    """μ_b = ‖H_b‖, which is exact for one user."""
    return (links.loads(h.mT) + NEGLIGIBLE**2).sqrt()


def floor_under(first: Tensor) -> Tensor:
    """Of prices whose total is near 1, from their `first_prices`."""
    return (first.square() / _LOUDEST).clamp(*_FLOORS)


class PowerConstraint(Constraint[State]):
    """The first constraint of every problem. Its `prices` are the uplink's noise."""

    def __init__(self, links: Links) -> None:
        self.columns = links.budgets.shape[1]

    def cold(self, links: Links, h: Tensor, dual: Dual) -> Dual:
        return dual._replace(prices=first_prices(links, h))

    def prices(self, state: State) -> Tensor:
        raise NotImplementedError

    def divisor(self, at: Evaluation) -> Tensor | float:
        """What keeps the budget near 1."""
        return at.multipliers.budget

    def limit_factors(self, links: Links, loads: Tensor, stations: int) -> Tensor:
        """The factors that take each BS to its limit. In clusters many are best below it, so none is turned up."""
        return loads.clamp_min(1 if in_clusters(links, stations) else NEGLIGIBLE**2).rsqrt()

    def watts(self, state: State, at: Evaluation) -> Any:
        """What the dual says that all BSs send (S), where that has a cost."""
        return None


class PriceState(Constraint[Prices]):
    """Limits whose whole state is their prices."""

    def stored(self, state: Prices, dual: Dual) -> Dual:
        prices = torch.cat([dual.prices, state.prices], 1) if dual.prices.shape[1] else state.prices
        return Dual(dual.surface, dual.uplink, prices, *dual[3:])

    def budget(self, state: Prices) -> Tensor:
        return state.total

    def message(self, state: Prices, now: StepContext) -> Any:
        return now.divisor

    def step(
        self, state: Prices, message: Tensor, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[Prices, Tensor]:
        state = state.stepped(precoder.loads, message, now.exponent)
        return state, state.prices.sum(1)

    def finish(self, state: Prices, message: Tensor, report: Tensor, usage: Any, now: StepContext) -> Prices:
        return Prices(state.prices, state.floor, report, state.pace)

    def variables(self, state: Prices, power_price: Tensor, size: Tensor) -> Variables:
        return state.variables(power_price)

    def from_variables(self, state: Prices, point: Tensor, size: Tensor) -> Prices:
        return state.at(point)


class PowerLimits(PowerConstraint[Prices], PriceState):
    """Power is free up to each limit."""

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Prices:
        return Prices(
            dual.prices,
            floor_under(first_prices(links, channel.h)),
            ring.total(dual.prices.sum(1)),
            Pace.of(links, dual.prices, ring.size),
        )

    def prices(self, state: Prices) -> Tensor:
        return state.prices


class CostlyPower(PowerConstraint[State]):
    """Power has a cost. With c_b = P_b / ΣP the prices have the floor μ ≥ c, and a repair only turns a BS down."""

    def divisor(self, at: Evaluation) -> float:
        return 1

    def limit_factors(self, links: Links, loads: Tensor, stations: int) -> Tensor:
        return loads.clamp_min(1).rsqrt()

    def usage(self, links: Links, channel: EffectiveChannel, precoder: Precoder) -> Tensor:
        return torch.stack(
            [links.watts(precoder.loads), links.watts(precoder.loads * precoder.limit_factors.square())], 1
        )

    def repaired(self, links: Links, usage: Tensor, outcome: Outcome) -> Outcome:
        return outcome._replace(factor=outcome.factor.clamp_max(1))

    def with_noise_and_watts(self, usage: Tensor, outcome: Outcome) -> Outcome:
        return outcome._replace(watts=usage.T * outcome.factor.square())


def budget_shares(links: Links, ring: Ring) -> tuple[Tensor, Tensor]:
    """c = P/ΣP for each limit at hand (S,P), and ΣP in watts (S)."""
    watts = ring.broadcast(ring.total(links.budgets.double().sum(1)))
    return links.budgets / watts.unsqueeze(1), watts


def share_sent(uplink_power: Tensor, prices: Tensor) -> Tensor:
    """Σλ − Σ(μ − c): by duality, the share of ΣP that is sent, from Σλ and Σμ."""
    return uplink_power - (prices - 1)
