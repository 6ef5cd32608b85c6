"""The power limits, of each BS or of each antenna, and their prices μ. Only `Links.loads` tells the two kinds apart."""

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
"""The most that one BS may add to Γ. Beyond it, double precision would lose the noise beside that term."""
_FLOORS = 1e-9, 1e-3
"""The range of the floor under a price. A price at its floor wastes that share of the power. The upper end is
reached only at SNRs so high that this loss does not matter.
"""
_QUICKER, _SLOWER, _MOST_PACE = 1.5, 3.0, 300
"""The factors by which a `Pace` grows while steps keep their direction and falls when one overshoots, and its upper
bound. That bound lengthens a step of 1 % to about `_LONGEST`.
"""
_LONGEST = 2.0
"""The most that a pace may add to one step in ln μ, so that a pace that has grown large cannot throw a price far
off.
"""


class Pace(NamedTuple):
    """A factor on the step of each price, which grows while that price keeps moving the same way.

    In clusters a quarter of the BSs are best below full power, and the plain step lowers their prices by only 1 % a
    round.
    """

    factor: Tensor  # (S,P)
    last_move: Tensor

    @classmethod
    def of(cls, links: Links, prices: Tensor, stations: int) -> "Pace | None":
        """The first pace in clusters, and otherwise None.

        With no mask a pace saves no rounds. Among few BSs each price moves the others' loads, and they would circle.
        """
        if not in_clusters(links, stations):
            return None
        return cls(torch.ones_like(prices), torch.zeros_like(prices))

    def applied(self, move: Tensor) -> tuple[Tensor, "Pace"]:
        """The plain step `move` in ln μ, lengthened by this pace, and the pace for the next step."""
        factor = torch.where(move * self.last_move > 0, self.factor * _QUICKER, self.factor / _SLOWER)
        factor = factor.clamp(1, _MOST_PACE)
        return move + ((factor - 1) * move).clamp(-_LONGEST, _LONGEST), Pace(factor, move)


class Prices(NamedTuple):
    """The state of some power limits."""

    prices: Tensor  # μ of the limits that this process holds, (S,P)
    floor: Tensor  # the price of a BS that is best below full power sinks to this
    total: Tensor  # Σμ over all BSs, (S)

    pace: Pace | None = None

    def stepped(self, loads: Tensor, scale: Tensor, exponent: Tensor | float) -> "Prices":
        """The prices after the step μ_b ← μ_b load_b^exponent / `scale`, kept above their floor.

        With the exponent ½ that is μ_b ‖W_b‖. It minimises an upper bound on the rate that is tight at the old prices.
        """
        factor, pace = loads.pow(exponent), self.pace
        if pace is not None:
            move, pace = pace.applied((factor + NEGLIGIBLE).log())
            factor = move.exp()
        return Prices((self.prices * factor / scale.unsqueeze(1)).maximum(self.floor), self.floor, self.total, pace)

    def variables(self, power_price: Tensor) -> Variables:
        """The square roots of the prices' heights above the floor. In them, a price at its floor is stationary too."""
        return Variables((self.prices - self.floor).clamp_min(0).sqrt(), 1, 1 / (4 * power_price))

    def at(self, roots: Tensor) -> "Prices":
        """The inverse of `variables`."""
        prices = self.floor + roots.square()
        return self._replace(prices=prices, total=prices.sum(1))


def first_prices(links: Links, h: Tensor) -> Tensor:
    """The prices of a cold start, μ_b = ‖H_b‖. For one user they are optimal."""
    if links.absent.receivers:
        h = (h.unflatten(2, (links.users, -1)) * _asks_for_anything(links)[:, None, :, None, None]).flatten(2, 3)
    return (links.loads(h.mT) + NEGLIGIBLE**2).sqrt()


def _asks_for_anything(links: Links) -> Tensor:
    """True (S,K) for each receiver that has a weight, a rate target, a cap or a floor."""
    demands = [links.weights, links.targets, links.floors, None if links.caps is None else links.caps.isfinite()]
    return torch.stack([demand > 0 for demand in demands if demand is not None]).any(0)


def floor_under(first: Tensor) -> Tensor:
    """The floor under prices that sum to about 1, from their `first_prices`. It keeps Γ within `_LOUDEST`."""
    return (first.square() / _LOUDEST).clamp(*_FLOORS)


class PowerConstraint(Constraint[State]):
    """The base of the power limits, which are the first constraint of every problem."""

    def __init__(self, links: Links) -> None:
        self.columns = links.budgets.shape[1]

    def cold(self, links: Links, h: Tensor, dual: Dual) -> Dual:
        return dual._replace(prices=first_prices(links, h))

    def prices(self, state: State) -> Tensor:
        """The prices μ (S,P), which are the noise powers of the uplink."""
        raise NotImplementedError

    def divisor(self, at: Evaluation) -> Tensor | float:
        """The number that all prices are divided by in a step. Only their ratios matter, and it keeps their sum near
        1.
        """
        return at.multipliers.budget

    def limit_factors(self, links: Links, loads: Tensor, stations: int) -> Tensor:
        """The factors that scale each BS to its limit. In clusters many are best below it, so none is scaled up."""
        return loads.clamp_min(1 if in_clusters(links, stations) else NEGLIGIBLE**2).rsqrt()

    def watts(self, state: State, at: Evaluation) -> Any:
        """The total power (S) that the BSs send according to the dual, or None if power has no cost."""
        return None


class PriceState(Constraint[Prices]):
    """The base of limits whose whole state is their prices. Each BS steps its own, and BS 0 learns their sum."""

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
    """The usual power limits, under which power costs nothing up to each limit."""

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
    """The base of power limits for objectives in which power has a cost.

    The prices then have the floor μ_b ≥ c_b = P_b / ΣP, where P_b is the limit in watts. A repair never scales a BS up.
    """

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
    """Each limit's share c = P/ΣP of all limits, (S,P), and ΣP in watts, (S)."""
    watts = ring.broadcast(ring.total(links.budgets.double().sum(1)))
    return links.budgets / watts.unsqueeze(1), watts


def share_sent(uplink_power: Tensor, prices: Tensor) -> Tensor:
    """The share of ΣP that the BSs send, from the sums Σλ and Σμ. By duality it is Σλ − Σ(μ − c), and Σc = 1."""
    return uplink_power - (prices - 1)
