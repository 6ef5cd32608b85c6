"""The problem of least power for given rates.

The targets fix each user's uplink power λ, so only the surface and the shape of T are searched. With c_b = P_b / ΣP,
the prices have the floor μ ≥ c, and the BSs send the share Σλ − Σ(μ − c) of ΣP.

Where Σλ > Σμ, the targets are out of reach at this surface. All SINR targets are then multiplied by one factor below 1,
the level, at which Σλ = Σμ, and the search raises that level instead. So the same rounds find a feasible design, the
least power, or the closest design.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcf.model.blocks import diagonal_blocks, identity
from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.surfaces import Surface
from torchcf.model.targets import as_sinr
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Constraint
from torchcf.solvers.uplink.constraints.efficiency import PowerCost
from torchcf.solvers.uplink.constraints.least_power import PowerForTargets
from torchcf.solvers.uplink.constraints.targets import RateTargets
from torchcf.solvers.uplink.duality import Uplink
from torchcf.solvers.uplink.problem import SLACK, DualProblem, added, as_parts, as_uplink
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Multipliers
from torchcf.tensors import NEGLIGIBLE, abs2, may_stop

_NEWTON_STEPS, _NEWTON_TOLERANCE, _LONGEST = 20, 1e-9, 3.0
"""The most steps, the tolerance and the longest step of Newton's method in ln λ. It takes about four steps from the
powers that ignore interference, and one or two from those of the last round.
"""
_SHAPE_STEP = 0.1
"""The length of the first steps in the shape of T. It is five times the usual one, since no user can be switched
off.
"""
_VIOLATION_COST = 100
"""Relative penalty on a violation within the slack, so that a design cannot win by the power that this saves."""
_LEAST_SHARE = 3e-4
"""The least λ of a user, as a share of the multipliers of the floors on received power.

The beam that feeds a floor may exceed its user's target. That would put λ at 0, where the uplink's covariance is
singular. This share keeps λ away from there, and costs less than the same share of the power.
"""
_PROOF = 1e-5
"""How far the logarithm of the level must be below 0 to prove the targets infeasible. Rounding cannot reach this."""


class LeastPowerProblem(DualProblem):
    """The dual of least power. Its value is ln(Σμ/Σλ) where the targets can be met, and otherwise ln(level) < 0."""

    def __init__(self, links: Links, surface: Surface, objective: Objective, others: Sequence[Constraint[Any]]) -> None:
        others = [constraint for constraint in others if not isinstance(constraint, RateTargets)]
        super().__init__(links, surface, objective, PowerForTargets(links), others)
        self.linear = links.direct.shape[1] * links.direct.shape[2] == links.users  # Then T has no shape to find.
        self.fixed = self.linear and not self.size

    def lagrangian(
        self, links: Links, x: Tensor, channel: EffectiveChannel, gram: Tensor, multipliers: Multipliers
    ) -> Evaluation:
        assert links.targets is not None
        (state, *others), budget = multipliers.states, multipliers.budget
        full_gram, extra_budget = self.with_senders(links, gram, multipliers)
        shape, available = as_uplink(links, x[:, self.size :]), added([budget, extra_budget])
        if (gains := state.gains) is None or extra_budget is not None:  # With floors, earlier gains may be invalid.
            alone = _alone(gram, shape, links.targets, budget)
            gains = alone if gains is None else gains.where((gains > 0) & (links.targets > 0), alone)
        least = None if extra_budget is None else _LEAST_SHARE * (-extra_budget).clamp_min(NEGLIGIBLE)
        costs = (shape.conj() * self.cost(channel, multipliers, shape)).real.sum((1, 3, 4))
        gains, uplink, value, slopes = _on_target(full_gram, shape, costs, gains, links.targets, available, least)
        spent = (gains.square() * costs).sum(1) + NEGLIGIBLE**2
        if extra_budget is not None:  # The power to minimise is then Σλ less the extra budget.
            whole = available * (-value).exp()
            slopes = slopes * torch.where(value < 0, 1, spent / (whole - extra_budget)).unsqueeze(1)
            value = torch.where(value < 0, value, (budget / (whole - extra_budget)).log())
        value, slopes = self.with_terms(links, uplink.rates, multipliers, value, slopes)
        multipliers = multipliers._replace(states=(state._replace(gains=gains), *others))
        return Evaluation(x, channel, multipliers, gram, gains, uplink, spent, value, slopes, extra_budget)

    def as_lagrangian(self, links: Links, at: Evaluation) -> tuple[DualProblem, Dual, Tensor]:
        """The same optimum with no inner solve: the targets get multipliers, and the share of power is a variable."""
        state, budget = at.multipliers.states[0], at.multipliers.budget
        states = tuple(each.rescaled(own, 1 / state.unit) for each, own in self.each(at.multipliers))
        dual = self.dual(at._replace(multipliers=at.multipliers._replace(states=states)))
        targets = at.slopes * at.uplink.rates * (state.most_watts * at.net / state.unit).unsqueeze(1)
        share, prices = (
            ((at.net - (budget - state.limits.total)) / state.limits.total).unsqueeze(1),
            dual.prices / state.unit.unsqueeze(1),
        )
        dual = dual._replace(uplink=as_parts(links, at.uplink.signals), prices=prices, targets=targets, share=share)
        others = [*self.constraints[1:], RateTargets()]
        problem = DualProblem(links, self.surface, self.objective, PowerCost(links, self.objective), others)
        return problem, dual, targets.sum(1) + NEGLIGIBLE**2

    def gradient(self, at: Evaluation, by_phi: Tensor) -> Tensor:
        """The gradient in x. It is 0 along the scale of each user's part of x, since the targets set those scales."""
        by_uplink = torch.view_as_real(self._slope(at) * (2 * at.scale)[:, None, :, None, None]).flatten(1)
        return self._with_surface(at, by_phi, by_uplink * (not self.linear))

    def _shared_curvature(self, at: Evaluation, blocks: Tensor, curvature: Tensor, newton_share: float) -> Tensor:
        """The least curvature in each user's entries of T, in proportion to that user's share of the power."""
        powers = abs2(at.uplink.signals).sum((1, 3, 4))
        shares = (powers / (powers.sum(1, keepdim=True) + NEGLIGIBLE**2) + 1e-6) * curvature
        even = shares / (_SHAPE_STEP * blocks.square().sum((1, 3, 4, 5)) + NEGLIGIBLE)
        return even[:, None, :, None, None, None].expand_as(blocks).flatten(1)

    def merit(self, rates: Tensor, weights: Tensor, watts: Any, violation: Any) -> Tensor:
        """The inverse of the watts or, for a design that violates a constraint, minus its violation."""
        return torch.where(violation <= SLACK, (1 - _VIOLATION_COST * violation) / (watts + NEGLIGIBLE**2), -violation)

    def feasible(self, merit: Tensor) -> Tensor:
        return merit > 0

    def may_improve(self, merit: Tensor) -> Tensor:
        """With no other constraint, an infeasible draw may improve too: it goes on to the closest design, or a
        proof.
        """
        return self.feasible(merit) | (len(self.constraints) == 1)

    def bound(self, at: Evaluation, predicted: Tensor) -> tuple[Tensor, Tensor]:
        state = at.multipliers.states[0]
        watts = self.power.watts(state, at)
        value = torch.where(at.value < 0, at.value.expm1(), 1 / watts)
        elasticity = at.net * state.most_watts / (state.unit * watts)
        return value, predicted * torch.where(at.value < 0, 1 + value, value * elasticity)

    def impossible(self, at: Evaluation) -> Tensor:
        """The draws (S) whose targets are proved infeasible.

        With one antenna a user, no surface to move and no other constraint, the problem is convex, and Σλ > Σμ is a
        proof.
        """
        return (at.value < -_PROOF) & (self.fixed and len(self.constraints) == 1)


class Feasibility(LeastPowerProblem):
    """The problem of meeting the targets, in which all feasible designs rank alike. Other objectives start from one."""

    def merit(self, rates: Tensor, weights: Tensor, watts: Any, violation: Any) -> Tensor:
        merit = super().merit(rates, weights, watts, violation)
        return torch.where(merit > 0, 1, merit)


def _alone(gram: Tensor, shape: Tensor, targets: Tensor, total: Tensor) -> Tensor:
    """Roughly the factors (S,K) on `shape` that would meet the targets with no interference, within the `total`
    power.
    """
    users = shape.shape[2]
    own = (
        diagonal_blocks(gram, users)
        if gram.ndim == 4
        else diagonal_blocks(gram, users).diagonal(0, 2, 3).movedim(-1, 2)
    )
    own_gain, power = (shape.conj() * (own @ shape)).real.mean(1).sum((2, 3)), abs2(shape).sum((1, 3, 4))
    return (as_sinr(targets) / (own_gain + NEGLIGIBLE**2)).minimum(total.unsqueeze(1) / (power + NEGLIGIBLE**2)).sqrt()


def _on_target(
    gram: Tensor, shape: Tensor, costs: Tensor, gains: Tensor, targets: Tensor, total: Tensor, least: Tensor | None
) -> tuple[Tensor, Uplink, Tensor, Tensor]:
    """Find the users' powers that meet the targets, and return (gains, uplink, value, slopes).

    T is `shape` with each user's part multiplied by its entry of `gains` (S,K). The method is Newton's, on ln SINR as a
    function of ln λ, with the level as one more unknown. A user whose target would take less than the `least` power (S)
    gets that power, and exceeds its target.
    """
    wanted, goal = targets > 0, as_sinr(targets).clamp_min(NEGLIGIBLE**2).log()
    idle = torch.diag_embed((~wanted).to(goal.dtype))
    for step in range(_NEWTON_STEPS):
        uplink = Uplink.of(gram, shape * gains[:, None, :, None, None])
        sinrs, spent = as_sinr(uplink.rates).clamp_min(NEGLIGIBLE**2), gains.square() * costs + NEGLIGIBLE**4
        by_rate = wanted * (1 + 1 / sinrs)  # d ln SINR / dr, in nats
        jacobian, whole = by_rate.unsqueeze(2) * uplink.rate_jacobian() + idle, spent.sum(1, keepdim=True)
        # The adjoint says what each user's ln SINR costs in ln Σλ, and so at which level the power runs out.
        factors = torch.linalg.lu_factor_ex(jacobian)[:2]
        sinr_costs = torch.linalg.lu_solve(*factors, (spent / whole).unsqueeze(2), adjoint=True)[..., 0] * wanted
        missing, stiffness = (goal - sinrs.log()) * wanted, sinr_costs.sum(1, keepdim=True) + NEGLIGIBLE
        spare = (total.unsqueeze(1) / whole).log() - (sinr_costs * missing).sum(1, keepdim=True)
        level = (spare / stiffness).clamp_max(0)
        move = torch.linalg.lu_solve(*factors, (missing + level * wanted).unsqueeze(2))[..., 0]
        if least is not None:
            lift, rise = (least.unsqueeze(1) / spent).log(), missing + level * wanted
            held = (lift > rise) & wanted
            move = torch.linalg.solve_ex(
                identity(jacobian).where(held.unsqueeze(2), jacobian), lift.where(held, rise)
            ).result
            sound = (uplink.rates.minimum(sinr_costs) > -_NEWTON_TOLERANCE).all(1, keepdim=True)
            move = move * sound
        move = move.nan_to_num(0, 0, 0)
        length = move.abs().amax(1, keepdim=True)
        if step == _NEWTON_STEPS - 1 or may_stop(length < _NEWTON_TOLERANCE):
            break
        gains = gains * (move * ((length >= _NEWTON_TOLERANCE) / (length / _LONGEST).clamp_min(1)) / 2).exp()
    if least is not None:  # Floors can be so strong that every λ passes the targets. The dual has no value there.
        # With no floor at work, a search that has not settled has only met the rounding of a very faint channel.
        spare = spare.where((sound & (length < _NEWTON_TOLERANCE**0.5)) | (least <= NEGLIGIBLE).unsqueeze(1), torch.nan)
    short = spare < 0
    slopes = (sinr_costs * by_rate * math.log(2) / torch.where(short, stiffness, 1)).clamp_min(0)
    return gains, uplink, torch.where(short, level, spare)[:, 0], slopes
