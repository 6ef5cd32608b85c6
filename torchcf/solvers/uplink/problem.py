"""The dual problem: a surface, an objective and a list of constraints, from which come the dual's value and gradient.

The point x (S,n) holds the surface's free numbers, and then the real and imaginary parts of T up to scale. T is always
scaled to spend the whole budget, so the search over x has no constraint.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.surfaces import Surface
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Constraint, overrides_by_method
from torchcf.solvers.uplink.constraints.power import PowerConstraint
from torchcf.solvers.uplink.duality import Uplink, inner
from torchcf.solvers.uplink.noise import Noise
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Multipliers
from torchcf.tensors import NEGLIGIBLE, abs2, to_double

SLACK = 2e-6
"""The relative violation up to which a design counts as feasible here. The final result is judged at five times
this, which leaves room for its rounding.
"""

_INFEASIBLE_PENALTY = -1e30
"""Penalty weight for infeasible designs, whose merit is this times their violation. It is so large that any feasible
design ranks above any infeasible one.
"""
_VIOLATION_COST = 3
"""Relative penalty on a violation within the slack. Without it a design could beat the optimum by using the slack."""
_UPLINK_STEP = 0.02
"""The length of the first steps in T, in the units of `metric`, in which Newton's step is about 0.25. It is short so
that no user is switched off before the surface has settled.
"""
_MAX_RELATIVE_STEP, _MAX_ABSOLUTE_STEP = 0.5, 0.02
"""In one step a stream's amplitude moves by at most the first share of itself, plus the second number.

The second lets it reach 0 and return. Longer steps switch off too many streams where those outnumber the antennas, and
lose about 6 % of the rate there.
"""
_MAX_SURFACE_STEP = 2.0
"""The longest step in a free number of the surface. Most are angles, and a longer step would begin to come back
round.
"""
_LEAST_STIFFNESS = 1e-9
"""The least curvature in the surface, relative to the objective's. It keeps the step finite where no signal reaches
the surface, and the curvature would be 0.
"""


class DualProblem:
    """The saddle-point problem: maximise U(r) in the surface and in T, and minimise it in the multipliers.

    Attributes:
        constraints: the `power` limits, and then the others.
        overriding: for the name of each method of `Constraint`, the constraints that override it, with their places.
        shape: the shape of one draw's free numbers of the surface, of which there are `size`.
        period: the rounds between two steps of those multipliers that do not move in every round; 0 if there are none.
        linear: whether U is a weighted sum of rates. Its slopes then give the right downlink powers.
        fixed: whether there is nothing to search, so that a round only moves the multipliers.
    """

    def __init__(
        self,
        links: Links,
        surface: Surface,
        objective: Objective,
        power: PowerConstraint[Any],
        others: Sequence[Constraint[Any]] = (),
    ) -> None:
        self.surface, self.objective, self.power, self.constraints = surface, objective, power, (power, *others)
        self.overriding = overrides_by_method(self.constraints)
        self.shape = tuple(surface.start(to_double(links.direct.new_ones(1, links.wiring.count(links)))).shape[1:])
        self.size, self.fixed = math.prod(self.shape), False
        self.period = objective.period or max(constraint.period for constraint in self.constraints)
        self.linear = objective.linear and links.targets is None

    def free(self, x: Tensor) -> Tensor:
        """The free numbers of the surface in x, in their own shape."""
        return x[:, : self.size].view(x.shape[0], *self.shape)

    # The terms of all constraints, put together.

    def each(self, multipliers: Multipliers) -> Iterator[tuple[Constraint[Any], Any]]:
        """Each constraint with its state."""
        return zip(self.constraints, multipliers.states, strict=True)

    def multipliers(self, states: Sequence[Any], objective_multipliers: Tensor) -> Multipliers:
        """The multipliers made of the constraints' states, with the budget that those add up to."""
        budget: Any = None
        for place, constraint in self.overriding["budget"]:
            term = constraint.budget(states[place])
            budget = term if budget is None else added([budget, term])
        return Multipliers(tuple(states), objective_multipliers, budget)

    def first_multipliers(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Multipliers:
        """The multipliers at the start of a run, from the point `dual`."""
        columns = dual.prices.split([constraint.columns for constraint in self.constraints], 1)
        pairs = zip(self.constraints, columns, strict=True)
        states = [each.first(links, channel, dual._replace(prices=own), ring) for each, own in pairs]
        return self.multipliers(states, objective_multipliers=dual.emphasis)

    def dual(self, at: Evaluation) -> Dual:
        """The point and its multipliers in the form that a result stores, for a warm start."""
        dual = Dual(at.x[:, : self.size], at.x[:, self.size :], at.x[:, :0], at.multipliers.objective)
        for place, constraint in self.overriding["stored"]:
            dual = constraint.stored(at.multipliers.states[place], dual)
        return dual

    def channel(self, links: Links, phi: Tensor) -> EffectiveChannel:
        """H at the coefficients φ, with whatever the constraints work out once for each φ."""
        channel = EffectiveChannel(phi, to_double(links.channel(phi)))
        for _, constraint in self.overriding["channel"]:
            channel = constraint.channel(links, channel)
        return channel

    def station_noise(self, links: Links, channel: EffectiveChannel, states: Sequence[Any]) -> Noise:
        """The noise that the BSs hear in the uplink: the prices, and what other constraints add."""
        noise = Noise(self.power.prices(states[0]))
        for place, constraint in self.overriding["station_noise"]:
            noise = constraint.station_noise(states[place], links, channel, noise)
        return noise

    def user_noise(self, channel: EffectiveChannel, multipliers: Multipliers) -> Tensor | None:
        """The noise (S,F,K,Nr,Nr) that the constraints add at the users in the downlink, or None."""
        noise = None
        for place, constraint in self.overriding["user_noise"]:
            noise = added([noise, constraint.user_noise(multipliers.states[place], channel)])
        return noise

    def cost(self, channel: EffectiveChannel, multipliers: Multipliers, signals: Tensor) -> Tensor:
        """T multiplied by its user's whole downlink noise. Its inner product with T is the power that T spends."""
        noise = self.user_noise(channel, multipliers) if self.overriding["user_noise"] else None
        return signals if noise is None else signals + noise @ signals

    def with_senders(self, links: Links, gram: Tensor, multipliers: Multipliers) -> tuple[Tensor, Tensor | None]:
        """Γ with the senders of noise that stand for caps and floors, and the extra budget (S) that they bring."""
        extra_budget = None
        for place, constraint in self.overriding["senders"]:
            gram, more = constraint.senders(multipliers.states[place], links, gram)
            extra_budget = added([extra_budget, more])
        return gram, extra_budget

    def beams(self, links: Links, at: Evaluation, matching: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The beams X to broadcast, scaled to spend what T does; a = H W; and the price of power ∂U/∂budget (S).

        The streams' powers come from the objective's slopes. If `matching`, they give each stream its uplink SINR.
        """
        uplink = at.uplink
        if matching:
            beams = uplink.matching_beams(self.cost(at.channel, at.multipliers, uplink.signals))
        else:
            beams, _ = uplink.beams(at.slopes)
        beams, a, power_price = uplink.scaled_beams(beams, at.spent)
        for place, constraint in self.overriding["corrected_beams"]:
            beams = constraint.corrected_beams(at.multipliers.states[place], links, beams, a)
        return beams, a, power_price

    def climb(self, links: Links, rates: Tensor, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
        """The function that the search maximises, U (S), and its slopes in the rates (S,K)."""
        climbed = self.objective.climb(rates, links.weights, multipliers.objective)
        return self.with_terms(links, rates, multipliers, *climbed)

    def with_terms(
        self, links: Links, rates: Tensor, multipliers: Multipliers, value: Tensor, slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A value and its slopes, with the constraints' own terms added."""
        for place, constraint in self.overriding["climb"]:
            value, slopes = constraint.climb(multipliers.states[place], links, rates, value, slopes)
        return value, slopes

    # The dual's value. BS 0 works it out.

    def lagrangian(
        self, links: Links, x: Tensor, channel: EffectiveChannel, gram: Tensor, multipliers: Multipliers
    ) -> Evaluation:
        """Evaluate the dual at x and at exactly these multipliers. `channel` and Γ must be those of x."""
        full_gram, extra_budget = (
            self.with_senders(links, gram, multipliers) if self.overriding["senders"] else (gram, None)
        )
        budget = multipliers.budget if extra_budget is None else multipliers.budget + extra_budget
        signals = as_uplink(links, x[:, self.size :])
        scale = (budget / inner(signals, self.cost(channel, multipliers, signals)).clamp_min(NEGLIGIBLE**2)).sqrt()
        uplink = Uplink.of(full_gram, signals * scale.view(-1, 1, 1, 1, 1))
        climbed = self.objective.climb(uplink.rates, links.weights, multipliers.objective)
        if self.overriding["climb"]:
            climbed = self.with_terms(links, uplink.rates, multipliers, *climbed)
        return Evaluation(x, channel, multipliers, gram, scale, uplink, budget, *climbed, extra_budget)

    def evaluate(
        self, links: Links, x: Tensor, channel: EffectiveChannel, gram: Tensor, multipliers: Multipliers
    ) -> Evaluation:
        """Evaluate the dual as `lagrangian` does, and let the constraints set any multipliers that need no message."""
        at = self.lagrangian(links, x, channel, gram, multipliers)
        for place, constraint in self.overriding["balanced"]:
            at = constraint.balanced(at.multipliers.states[place], links, at, partial(self._with_state, place))
        return at

    def _with_state(self, place: int, links: Links, at: Evaluation, state: Any) -> Evaluation:
        states = *at.multipliers.states[:place], state, *at.multipliers.states[place + 1 :]
        return self.lagrangian(links, at.x, at.channel, at.gram, self.multipliers(states, at.multipliers.objective))

    def shifted(self, links: Links, at: Evaluation) -> Evaluation:
        """Step the slow multipliers, as at the end of each `period`, and evaluate the same point again."""
        states = [constraint.shifted(state, links, at) for constraint, state in self.each(at.multipliers)]
        objective_multipliers = self.objective.shift(at.uplink.rates, links.weights, at.multipliers.objective)
        return self.evaluate(links, at.x, at.channel, at.gram, self.multipliers(states, objective_multipliers))

    def with_uplink(self, links: Links, at: Evaluation, signals: Tensor) -> Evaluation:
        """Evaluate the same surface and prices with another T, which is given up to scale."""
        x = torch.cat([at.x[:, : self.size], as_parts(links, signals)], 1)
        return self.evaluate(links, x, at.channel, at.gram, at.multipliers)

    def as_lagrangian(self, links: Links, at: Evaluation) -> tuple["DualProblem", Dual, Tensor]:
        """The form that the backward pass differentiates: a problem, this optimum as its point, and the scale of U.

        That problem's `lagrangian` must be an explicit function, with no inner solve. The scale is Σ r_k ∂U/∂r_k.
        """
        return self, self.dual(at), (at.slopes * at.uplink.rates).sum(1) + NEGLIGIBLE**2

    # How designs are compared.

    def merit(self, rates: Tensor, weights: Tensor, watts: Any, violation: Tensor | None) -> Tensor:
        """The number (S) by which designs are ranked: the objective, or a large penalty if a constraint is violated."""
        value = self.objective.scored(self.objective.value(rates, weights), watts)
        if violation is None:
            return value
        return torch.where(
            violation <= SLACK, value - _VIOLATION_COST * violation * value.abs(), _INFEASIBLE_PENALTY * violation
        )

    def may_improve(self, merit: Tensor) -> Tensor:
        """Whether more rounds may improve a design of this merit, while the gap to the dual is wide.

        For an infeasible design that gap says nothing: if the limits are out of reach, the dual's value never settles.
        """
        return self.feasible(merit)

    def feasible(self, merit: Tensor) -> Tensor:
        """Whether a design of this merit meets all constraints."""
        return merit > _INFEASIBLE_PENALTY * SLACK

    def bound(self, at: Evaluation, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """The dual's value, and an increase that was `predicted` for it, in the units of `merit`.

        The value bounds only the designs of the present point x, so a design of an earlier round may lie above it.
        """
        watts = self.power.watts(at.multipliers.states[0], at)
        return self.objective.scored(at.value, watts), self.objective.scored(predicted, watts)

    # What L-BFGS needs.

    def gradient(self, at: Evaluation, by_phi: Tensor) -> Tensor:
        """The gradient of U in x, given its gradient `by_phi` in φ."""
        by_uplink = torch.view_as_real(self._slope(at)).flatten(1) * (at.scale + at.scale).unsqueeze(1)
        return self._with_surface(at, by_phi, by_uplink)

    def _slope(self, at: Evaluation) -> Tensor:
        """The gradient in T along the budget. The total power is fixed, so more for one stream is less for all."""
        slope, signals = at.uplink.slope(at.slopes), at.uplink.signals
        power_price = (inner(slope, signals) / at.spent).view(-1, 1, 1, 1, 1)
        return torch.addcmul(slope, self.cost(at.channel, at.multipliers, signals), power_price, value=-1)

    def _with_surface(self, at: Evaluation, by_phi: Tensor, by_uplink: Tensor) -> Tensor:
        """The whole gradient in x: the chain rule from φ to the free numbers, followed by the part in T."""
        if not self.size:
            return by_uplink
        return torch.cat([self.surface.slope(self.free(at.x), at.channel.phi, by_phi).flatten(1), by_uplink], 1)

    def metric(self, at: Evaluation, by_phi: Tensor, newton_share: float = _UPLINK_STEP) -> Tensor:
        """A guess at the diagonal of the inverse Hessian in x, from which L-BFGS starts."""
        parts, per_stream = at.x[:, self.size :], math.log(2) / at.uplink.signals.shape[4]
        # A stream of rate r and slope ω adds about ω (1 − 2^−r) to the curvature, which levels off at high rates.
        curvature = (at.slopes * (-per_stream * at.uplink.rates).expm1()).sum(1, keepdim=True).abs() / per_stream
        curvature = curvature.clamp_min(NEGLIGIBLE**2)
        # At high SNR a stream that is nearly off has far more curvature, from the harm that it would do to others.
        blocks = parts.view(*at.uplink.signals.shape, 2)
        harm = at.uplink.harm(at.slopes) / (blocks.square().sum((3, 5)) + NEGLIGIBLE**8)
        metric = harm[:, :, :, None, :, None].expand_as(blocks).flatten(1)
        metric = metric.maximum(self._shared_curvature(at, blocks, curvature, newton_share)).reciprocal()
        if not self.size:
            return metric
        stiffness = self.surface.stiffness(self.free(at.x), at.channel.phi, by_phi).flatten(1)
        return torch.cat([stiffness.add(curvature, alpha=_LEAST_STIFFNESS).reciprocal(), metric], 1)

    def _shared_curvature(self, at: Evaluation, blocks: Tensor, curvature: Tensor, newton_share: float) -> Tensor:
        """The least curvature that the metric assumes in every entry of T."""
        return curvature / (newton_share * blocks.flatten(1).square().sum(1, keepdim=True))

    def max_step(self, at: Evaluation) -> Tensor:
        """The most that each entry of x may move in one step."""
        parts = at.x[:, self.size :].view(*at.uplink.signals.shape, 2)
        amplitudes = torch.linalg.vector_norm(parts, dim=(3, 5), keepdim=True)
        max_step = (_MAX_ABSOLUTE_STEP + _MAX_RELATIVE_STEP * amplitudes).expand_as(parts).flatten(1)
        return torch.constant_pad_nd(max_step, (self.size, 0), _MAX_SURFACE_STEP)


def added(terms: Sequence[Tensor | None]) -> Any:
    """The sum of the terms that are not None, or None if all are."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def as_uplink(links: Links, parts: Tensor) -> Tensor:
    """T from its real and imaginary parts (S,·)."""
    shape = parts.shape[0], links.direct.shape[1], links.weights.shape[1], -1, links.streams, 2
    return torch.complex(*parts.view(shape).unbind(5))


def as_parts(links: Links, signals: Tensor) -> Tensor:
    """The real and imaginary parts of T, scaled so that a wanted stream's amplitude is 1 in the mean square."""
    wanted_share = links.wanted_streams / (links.users * links.streams)
    power = abs2(signals).sum(3).mean((1, 2, 3)) / wanted_share + NEGLIGIBLE**2
    return torch.stack([signals.real, signals.imag], 5).flatten(1) * power.rsqrt()[:, None]
