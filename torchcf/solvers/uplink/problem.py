"""What is given: a surface, an objective and the constraints. From them come the dual's value and its gradient.

The point x holds the surface's free numbers, and then the real and imaginary parts of T up to scale.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.surfaces import Surface
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.power import limits_of
from torchcf.solvers.uplink.constraints.targets import PERIOD, SLACK, UNMET, RateTargets, shortfall
from torchcf.solvers.uplink.duality import Uplink, inner
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Multipliers
from torchcf.tensors import NEGLIGIBLE, abs2, differentiate, to_double

_UPLINK_PACE = 0.02
"""A twelfth of Newton's step in T, so that no user is switched off before the surface has settled."""
_UPLINK_REACH, _LEAST_REACH = 0.5, 0.02
"""In one step a stream's amplitude moves by half of itself at most, plus a little, which lets it reach 0 and return.

Longer steps switch off too many streams where those outnumber the antennas, and lose about 6 % of the rate there.
"""
_SURFACE_REACH = 2.0
"""Most free numbers are angles, and a longer step would begin to come back round."""
_LEAST_STIFFNESS = 1e-9
"""Of the objective's own scale. A surface that no signal reaches has no gradient, and must still take a finite step."""


class DualProblem:
    """Raise an objective U(r) in the surface and in T, and lower it in the prices, with Σ‖T‖² = Σμ.

    Attributes:
        shape: of one draw's free numbers, of which there are `size`.
        period: the rounds between two steps of the users' multipliers; 0 is never.
        linear: U is a weighted sum of rates: its slopes give the right downlink powers, and streams may be dropped.
        fixed: there is nothing to search, and a round only moves the prices.
    """

    def __init__(self, links: Links, surface: Surface, objective: Objective) -> None:
        self.surface, self.objective, self.limits = surface, objective, limits_of(surface)
        self.shape = tuple(surface.start(to_double(links.direct.new_ones(1, links.elements))).shape[1:])
        self.size, self.fixed = math.prod(self.shape), False
        self.period = objective.period or PERIOD * (links.targets is not None)
        self.linear = objective.linear and links.targets is None

    def free(self, x: Tensor) -> Tensor:
        return x[:, : self.size].view(x.shape[0], *self.shape)

    def evaluate(
        self, links: Links, x: Tensor, channel: EffectiveChannel, gram: Tensor, multipliers: Multipliers
    ) -> Evaluation:
        """The dual at x, whose surface gives `channel` and Γ. BS 0 works it out."""
        sent = as_uplink(links, x[:, self.size :])
        gain = (multipliers.total / inner(sent, self.limits.cost(channel, sent)).clamp_min(NEGLIGIBLE**2)).sqrt()
        return self.at(links, x, channel, gain, Uplink.of(gram, sent * gain.view(-1, 1, 1, 1, 1)), multipliers)

    def repriced(self, links: Links, at: Evaluation, gram: Tensor, old: Multipliers, new: Multipliers) -> Evaluation:
        """The same point at new multipliers, whose Γ is `gram`."""
        growth = (new.total / old.total).sqrt()
        uplink = Uplink.of(gram, at.uplink.sent * growth.view(-1, 1, 1, 1, 1))
        return self.at(links, at.x, at.channel, at.gain * growth, uplink, new)

    def resent(self, links: Links, at: Evaluation, sent: Tensor, multipliers: Multipliers) -> Evaluation:
        """The same surface and prices with another T, given up to scale. It needs no message."""
        x = torch.cat([at.x[:, : self.size], as_parts(sent)], 1)
        return self.evaluate(links, x, at.channel, at.uplink.gram, multipliers)

    def at(
        self, links: Links, x: Tensor, channel: EffectiveChannel, gain: Tensor, uplink: Uplink, multipliers: Multipliers
    ) -> Evaluation:
        """The evaluation that goes with an uplink."""
        return Evaluation(x, channel, gain, uplink, *self.climb(links, uplink.rates, multipliers))

    def climb(self, links: Links, rates: Tensor, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
        """U (S) and its slopes (S,K), with the term of any rate targets."""
        value, slopes = self.objective.climb(rates, links.weights, multipliers.users)
        if multipliers.targets is None:
            return value, slopes
        more, steeper = multipliers.targets.term(rates, links.targets)
        return value + more, slopes + steeper

    def slopes(self, links: Links, rates: Tensor, multipliers: Multipliers) -> Tensor:
        """∂U/∂r_k by autograd."""

        def value(rates: Tensor) -> Tensor:
            return self.climb(links, rates, multipliers)[0]

        return differentiate(value, rates, None, f"the objective {self.objective.name}")[1]

    def first_multipliers(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Multipliers:
        total = ring.total(dual.prices.sum(1))
        return Multipliers(dual.prices, total, dual.emphasis, self.floor(links, channel, ring))

    def floor(self, links: Links, channel: EffectiveChannel, ring: Ring) -> Tensor:
        """Of the prices."""
        return self.limits.least_prices(links, channel.h)

    def as_lagrangian(self, links: Links, channel: EffectiveChannel, dual: Dual) -> tuple["DualProblem", Dual, Tensor]:
        """A problem whose `evaluate` solves for nothing, this optimum as a point of it, and its scale Σ r_k ∂U/∂r_k."""
        at = self._at_optimum(links, channel, dual)
        return self, dual, (at.slopes * at.uplink.rates).sum(1) + NEGLIGIBLE**2

    def _at_optimum(self, links: Links, channel: EffectiveChannel, dual: Dual) -> Evaluation:
        multipliers, x = (
            self.first_multipliers(links, channel, dual, Ring(1)),
            torch.cat([dual.surface, dual.uplink], 1),
        )
        return self.evaluate(links, x, channel, self.limits.gram(links, channel, multipliers.prices), multipliers)

    def with_targets(self, links: Links, at: Evaluation, multipliers: Multipliers, dual: Dual) -> Multipliers:
        """The multipliers of any rate targets, whose penalty takes its scale from a first evaluation."""
        if links.targets is None:
            return multipliers
        earlier = torch.zeros_like(links.targets) if dual.targets is None else dual.targets * (links.targets > 0)
        return multipliers._replace(targets=RateTargets.first(earlier, (at.slopes * at.uplink.rates).sum(1)))

    def spent(self, at: Evaluation, multipliers: Multipliers) -> Tensor:
        """Σλ, (S)."""
        return multipliers.total

    def notice(self, links: Links, at: Evaluation, multipliers: Multipliers, worth: Tensor) -> Any:
        """What BS 0 sends with X, for the price step. `worth` is ∂U/∂Σλ."""
        return multipliers.total

    def step_prices(
        self, multipliers: Multipliers, notice: Any, loads: Tensor, power: Tensor | float, ring: Ring
    ) -> Multipliers:
        """Each BS's step. The total is left for `summed`."""
        return multipliers._replace(prices=self.limits.step(multipliers, notice, loads, power))

    def summed(self, at: Evaluation, multipliers: Multipliers, total: Tensor, notice: Any, watts: Any) -> Multipliers:
        """The multipliers once BS 0 has Σμ and any watts of the candidate."""
        return multipliers._replace(total=total)

    def shifted(self, links: Links, at: Evaluation, multipliers: Multipliers) -> Multipliers:
        """After the step in the users' multipliers, which ends a period."""
        rates, targets = at.uplink.rates, multipliers.targets
        users = self.objective.shift(rates, links.weights, multipliers.users)
        return multipliers._replace(users=users, targets=targets and targets.stepped(rates, links.targets))

    def merit(self, links: Links, rates: Tensor, watts: Any) -> Tensor:
        """What decides between two designs (S). One that misses a target loses to any that does not."""
        value = self.objective.scored(self.objective.value(rates, links.weights), watts)
        if links.targets is None:
            return value
        lacking = shortfall(rates, links.targets)
        return torch.where(lacking <= SLACK, value, UNMET * lacking)

    def meets_targets(self, merit: Tensor) -> Tensor:
        return merit > UNMET * SLACK

    def bound(self, links: Links, at: Evaluation, multipliers: Multipliers, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """The dual's value, and an increase that was `predicted` for it, in the units of `merit`."""
        return at.value, predicted

    def dual(self, x: Tensor, prices: Tensor, multipliers: Multipliers) -> Dual:
        targets = multipliers.targets and multipliers.targets.multipliers
        return Dual(x[:, : self.size], x[:, self.size :], prices, multipliers.users, targets)

    def gradient(self, at: Evaluation, by_phi: Tensor, multipliers: Multipliers) -> Tensor:
        """Of the value in x, from that in φ."""
        slope, sent = at.uplink.slope(at.slopes), at.uplink.sent
        # T is scaled to spend a fixed power, so more of one stream is less of all.
        worth = (inner(slope, sent) / multipliers.total).view(-1, 1, 1, 1, 1)
        slope = torch.addcmul(slope, self.limits.cost(at.channel, sent), worth, value=-1)
        gradient = torch.view_as_real(slope).flatten(1) * (at.gain + at.gain).unsqueeze(1)
        return self._with_surface(at, by_phi, gradient)

    def _with_surface(self, at: Evaluation, by_phi: Tensor, by_uplink: Tensor) -> Tensor:
        if not self.size:
            return by_uplink
        return torch.cat([self.surface.slope(self.free(at.x), at.channel.phi, by_phi).flatten(1), by_uplink], 1)

    def metric(self, at: Evaluation, by_phi: Tensor, pace: float = _UPLINK_PACE) -> Tensor:
        """A guess at the diagonal of the inverse Hessian."""
        parts, per_stream = at.x[:, self.size :], math.log(2) / at.uplink.sent.shape[4]
        # A stream of rate r bends the objective by about ω (1 − 2^−r): in proportion when faint, and alike when loud.
        bend = (at.slopes * (-per_stream * at.uplink.rates).expm1()).sum(1, keepdim=True).abs() / per_stream
        bend = bend.clamp_min(NEGLIGIBLE**2)
        # A stream that is nearly off is far stiffer at high SNR, by the harm that it would do to the others.
        blocks = parts.view(*at.uplink.sent.shape, 2)
        harm = at.uplink.harm(at.slopes) / (blocks.square().sum((3, 5)) + NEGLIGIBLE**8)
        metric = harm[:, :, :, None, :, None].expand_as(blocks).flatten(1)
        metric = metric.maximum(self._evenness(at, blocks, bend, pace)).reciprocal()
        if not self.size:
            return metric
        stiffness = self.surface.stiffness(self.free(at.x), at.channel.phi, by_phi).flatten(1)
        return torch.cat([stiffness.add(bend, alpha=_LEAST_STIFFNESS).reciprocal(), metric], 1)

    def _evenness(self, at: Evaluation, blocks: Tensor, bend: Tensor, pace: float) -> Tensor:
        """The curvature that all parts of T have."""
        return bend / (pace * blocks.flatten(1).square().sum(1, keepdim=True))

    def reach(self, at: Evaluation) -> Tensor:
        """The most that each entry of x may move in one step."""
        parts = at.x[:, self.size :].view(*at.uplink.sent.shape, 2)
        amplitudes = torch.linalg.vector_norm(parts, dim=(3, 5), keepdim=True)
        reach = (_LEAST_REACH + _UPLINK_REACH * amplitudes).expand_as(parts).flatten(1)
        return torch.constant_pad_nd(reach, (self.size, 0), _SURFACE_REACH)


def as_uplink(links: Links, parts: Tensor) -> Tensor:
    """T from its real and imaginary parts (S,·)."""
    shape = parts.shape[0], links.direct.shape[1], links.users, -1, links.streams, 2
    return torch.complex(*parts.view(shape).unbind(5))


def as_parts(sent: Tensor) -> Tensor:
    """The real and imaginary parts of T, scaled so that a stream's amplitude is 1 in the mean square."""
    power = abs2(sent).sum(3).mean((1, 2, 3)) + NEGLIGIBLE**2
    return torch.stack([sent.real, sent.imag], 5).flatten(1) * power.rsqrt()[:, None]
