"""Least power for given rates. The targets fix each user's uplink power, so only the shape of T is searched.

With c_b = P_b / ΣP, the prices have the floor μ ≥ c, and the share of all power that is sent is Σλ − Σ(μ − c). Where
Σλ > Σμ the targets are out of reach at this surface. All SINRs are then lowered alike until Σλ = Σμ, and that level
is raised instead. So one iteration finds a feasible design, the least power, or the closest design.
"""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchcf.model.blocks import diagonal_blocks
from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.surfaces import Surface
from torchcf.model.targets import as_sinr
from torchcf.numerics.anderson import Anderson
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.efficiency import EfficiencyProblem, budget_shares
from torchcf.solvers.uplink.constraints.power import CostlyLimits
from torchcf.solvers.uplink.constraints.targets import SLACK, shortfall
from torchcf.solvers.uplink.duality import Uplink, inner
from torchcf.solvers.uplink.problem import DualProblem, as_parts, as_uplink
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Multipliers
from torchcf.tensors import NEGLIGIBLE, abs2, may_stop

_NEWTON_STEPS, _NEWTON_TOLERANCE, _LONGEST = 20, 1e-9, 3.0
"""In ln λ. From the powers with no interference it takes about four steps, and from the last round's one or two."""
_PACE = 0.1
"""Of the step in the shape of T. No user can be switched off here, so it may be five times the usual one."""
_LOWEST_FLOOR = 1e-7
"""Of the floor, while the targets are out of reach and power therefore costs nothing."""
_LACKING = 100
"""What a shortfall within the slack costs a design, so that it does not win by that shortfall."""
_PROOF = 1e-5
"""How far below the targets the level must be, so that no rounding makes a proof."""


class Cost(NamedTuple):
    shares: Tensor  # c, (S,P)
    watts: Tensor  # ΣP, (S)
    unit: Tensor  # min μ/c. Only ratios of prices matter, and at the optimum one of them is at its floor.
    gains: Tensor | None  # T over x for each user, at the last evaluation, (S,K)
    steps: Anderson


class LeastPowerProblem(DualProblem):
    """Its value is ln(Σμ/Σλ) where the targets are met, and otherwise the logarithm of the level, which is below 0."""

    def __init__(self, links: Links, surface: Surface, objective: Objective) -> None:
        super().__init__(links, surface, objective)
        self.limits, self.period = CostlyLimits(), 0
        self.linear = links.direct.shape[1] * links.direct.shape[2] == links.users  # Then T has no shape to find.
        self.fixed = self.linear and not self.size

    def first_multipliers(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Multipliers:
        (shares, watts), warm = budget_shares(links, ring), dual.share is not None
        prices, total, unit = shares, torch.ones_like(watts), torch.ones_like(watts)
        if warm:
            prices = dual.prices
            total, unit = ring.total(prices.sum(1)), _unit(shares, prices, ring)
        return Multipliers(prices, total, dual.emphasis, cost=Cost(shares, watts, unit, None, Anderson.first(shares)))

    def as_lagrangian(self, links: Links, channel: EffectiveChannel, dual: Dual) -> tuple[DualProblem, Dual, Tensor]:
        """The targets become multipliers, and the share of the power one more variable, as for energy efficiency."""
        at, (shares, watts) = self._at_optimum(links, channel, dual), budget_shares(links, Ring(1))
        unit, spent = _unit(shares, dual.prices, Ring(1)), inner(at.uplink.sent, at.uplink.sent) + NEGLIGIBLE**2
        targets = at.slopes * at.uplink.rates * (watts * spent / unit).unsqueeze(1)
        share, prices = (spent / dual.prices.sum(1)).unsqueeze(1), dual.prices / unit.unsqueeze(1)
        point = Dual(dual.surface, as_parts(at.uplink.sent), prices, dual.emphasis, targets, share)
        return EfficiencyProblem(links, self.surface, self.objective), point, targets.sum(1) + NEGLIGIBLE**2

    def with_targets(self, links: Links, at: Evaluation, multipliers: Multipliers, dual: Dual) -> Multipliers:
        return multipliers

    def evaluate(
        self, links: Links, x: Tensor, channel: EffectiveChannel, gram: Tensor, multipliers: Multipliers
    ) -> Evaluation:
        assert links.targets is not None
        shape, gains = as_uplink(links, x[:, self.size :]), multipliers.cost.gains
        if gains is None:
            gains = _alone(gram, shape, links.targets, multipliers.total)
        return Evaluation(x, channel, *_on_target(gram, shape, gains, links.targets, multipliers.total))

    def repriced(self, links: Links, at: Evaluation, gram: Tensor, old: Multipliers, new: Multipliers) -> Evaluation:
        return self.evaluate(links, at.x, at.channel, gram, new)

    def spent(self, at: Evaluation, multipliers: Multipliers) -> Tensor:
        return inner(at.uplink.sent, at.uplink.sent) + NEGLIGIBLE**2

    def notice(self, links: Links, at: Evaluation, multipliers: Multipliers, worth: Tensor) -> Any:
        """The height of the floor."""
        return torch.where(at.value < 0, _LOWEST_FLOOR * multipliers.total, multipliers.cost.unit)

    def step_prices(
        self, multipliers: Multipliers, notice: Any, loads: Tensor, power: Tensor | float, ring: Ring
    ) -> Multipliers:
        cost, floor = multipliers.cost, multipliers.cost.shares * notice.unsqueeze(1)
        stepped = self.limits.step(multipliers._replace(floor=floor), torch.ones_like(cost.unit), loads, power)
        steps, prices = cost.steps.mixed(multipliers.prices, stepped, multipliers.calm, ring)
        prices = prices.maximum(floor)
        return multipliers._replace(
            prices=prices, cost=cost._replace(unit=_unit(cost.shares, prices, ring), steps=steps)
        )

    def summed(self, at: Evaluation, multipliers: Multipliers, total: Tensor, notice: Any, watts: Any) -> Multipliers:
        return multipliers._replace(total=total, cost=multipliers.cost._replace(gains=at.gain))

    def gradient(self, at: Evaluation, by_phi: Tensor, multipliers: Multipliers) -> Tensor:
        """More of one user's part of x changes nothing, so that part of the gradient is 0 with its own worth."""
        sent, slope = at.uplink.sent, at.uplink.slope(at.slopes)
        worth = (inner(slope, sent) / self.spent(at, multipliers)).view(-1, 1, 1, 1, 1)
        gradient = torch.view_as_real((slope - worth * sent) * (2 * at.gain)[:, None, :, None, None]).flatten(1)
        return self._with_surface(at, by_phi, gradient * (not self.linear))

    def _evenness(self, at: Evaluation, blocks: Tensor, bend: Tensor, pace: float) -> Tensor:
        """Each user has a scale of its own, and counts by its share of the power."""
        powers = abs2(at.uplink.sent).sum((1, 3, 4))
        shares = (powers / (powers.sum(1, keepdim=True) + NEGLIGIBLE**2) + 1e-6) * bend
        even = shares / (_PACE * blocks.square().sum((1, 3, 4, 5)) + NEGLIGIBLE)
        return even[:, None, :, None, None, None].expand_as(blocks).flatten(1)

    def merit(self, links: Links, rates: Tensor, watts: Any) -> Tensor:
        """The inverse of the watts or, for a design that misses a target, minus its shortfall."""
        assert links.targets is not None
        lacking = shortfall(rates, links.targets)
        return torch.where(lacking <= SLACK, (1 - _LACKING * lacking) / (watts + NEGLIGIBLE**2), -lacking)

    def meets_targets(self, merit: Tensor) -> Tensor:
        return merit > 0

    def bound(self, links: Links, at: Evaluation, multipliers: Multipliers, predicted: Tensor) -> tuple[Tensor, Tensor]:
        cost, spent = multipliers.cost, self.spent(at, multipliers)
        share = ((spent - multipliers.total) / cost.unit + 1).maximum(spent / cost.unit * 1e-6)
        value = torch.where(at.value < 0, at.value.expm1(), 1 / (share * cost.watts))
        return value, predicted * torch.where(at.value < 0, 1 + value, value * spent / (cost.unit * share))

    def dual(self, x: Tensor, prices: Tensor, multipliers: Multipliers) -> Dual:
        return super().dual(x, prices, multipliers)._replace(share=torch.ones_like(x[:, :1]))

    def impossible(self, at: Evaluation) -> Tensor:
        """With one antenna a user and no surface to move, the problem is convex, and Σλ > Σμ is a proof."""
        return (at.value < -_PROOF) & self.fixed


class Feasibility(LeastPowerProblem):
    """The same climb, which ends with the first design that meets the targets. That is a safe start for any other."""

    def merit(self, links: Links, rates: Tensor, watts: Any) -> Tensor:
        merit = super().merit(links, rates, watts)
        return torch.where(merit > 0, 1, merit)


def _unit(shares: Tensor, prices: Tensor, ring: Ring) -> Tensor:
    """min μ/c over all BSs, for BS 0."""
    return 1 / cast(Tensor, ring.reduce((), (shares / prices).amax(1))[1])


def _alone(gram: Tensor, shape: Tensor, targets: Tensor, total: Tensor) -> Tensor:
    """About the gains (S,K) that would meet the targets with no interference, within the power of the uplink."""
    users = shape.shape[2]
    own = (
        diagonal_blocks(gram, users)
        if gram.ndim == 4
        else diagonal_blocks(gram, users).diagonal(0, 2, 3).movedim(-1, 2)
    )
    heard, power = (shape.conj() * (own @ shape)).real.mean(1).sum((2, 3)), abs2(shape).sum((1, 3, 4))
    return (as_sinr(targets) / (heard + NEGLIGIBLE**2)).minimum(total.unsqueeze(1) / (power + NEGLIGIBLE**2)).sqrt()


def _on_target(
    gram: Tensor, shape: Tensor, gains: Tensor, targets: Tensor, total: Tensor
) -> tuple[Tensor, Uplink, Tensor, Tensor]:
    """Newton's method on ln SINR in ln λ, with the level as one more unknown: (gains, uplink, value, slopes)."""
    wanted, goal = targets > 0, as_sinr(targets).clamp_min(NEGLIGIBLE**2).log()
    powers, idle = abs2(shape).sum((1, 3, 4)), torch.diag_embed((~wanted).to(goal.dtype))
    for step in range(_NEWTON_STEPS):
        uplink = Uplink.of(gram, shape * gains[:, None, :, None, None])
        sinrs, spent = as_sinr(uplink.rates).clamp_min(NEGLIGIBLE**2), gains.square() * powers + NEGLIGIBLE**4
        by_rate = wanted * (1 + 1 / sinrs)  # d ln SINR / dr, in nats
        jacobian, whole = by_rate.unsqueeze(2) * uplink.rate_jacobian() + idle, spent.sum(1, keepdim=True)
        # The adjoint says what each user's ln SINR costs in ln Σλ, and so at which level the power runs out.
        factors = torch.linalg.lu_factor_ex(jacobian)[:2]
        worths = torch.linalg.lu_solve(*factors, (spent / whole).unsqueeze(2), adjoint=True)[..., 0] * wanted
        missing, stiffness = (goal - sinrs.log()) * wanted, worths.sum(1, keepdim=True) + NEGLIGIBLE
        spare = (total.unsqueeze(1) / whole).log() - (worths * missing).sum(1, keepdim=True)
        level = (spare / stiffness).clamp_max(0)
        move = torch.linalg.lu_solve(*factors, (missing + level * wanted).unsqueeze(2))[..., 0].nan_to_num(0, 0, 0)
        length = move.abs().amax(1, keepdim=True)
        if step == _NEWTON_STEPS - 1 or may_stop(length < _NEWTON_TOLERANCE):
            break
        gains = gains * (move * ((length >= _NEWTON_TOLERANCE) / (length / _LONGEST).clamp_min(1)) / 2).exp()
    short = spare < 0
    slopes = (worths * by_rate * math.log(2) / torch.where(short, stiffness, 1)).clamp_min(0)
    return gains, uplink, torch.where(short, level, spare)[:, 0], slopes
