"""Caps and floors on the power R_i that a receiver gets.

In the uplink a cap c_i with the multiplier ν_i is a sender of noise with the power ν_i / c_i, and a floor is one of
negative power. Both are rows of Γ, so BS 0 finds ν with no message.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times, identity
from torchcf.model.links import Links
from torchcf.model.rates import received_power
from torchcf.model.received import ReceivedLimits
from torchcf.numerics.complementarity import Probe, solved
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.aim import Aim
from torchcf.solvers.uplink.constraints.base import Constraint, Outcome, Variables
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, StepContext
from torchcf.tensors import NEGLIGIBLE, may_stop

_MOST = 1e7
"""The most that ν may be, as a multiple of the budget. Where caps alone hold the power down, the prices fall towards
0 beside ν, and the ratio would grow without end.
"""
_RIDGE = 1e-13
"""A relative addition to the diagonal of Γ, so that a singular Γ has a Cholesky factor too."""
_WIDEST = 1e30
"""A limit that is further from the noise than this factor, either way, is taken as that far, so nothing overflows."""


def with_limits(links: Links, limits: ReceivedLimits) -> Links:
    """The links with the caps, and any floors, over each receiver's noise."""
    caps, floors = limits.watts(links.weights)

    def scaled(watts: Tensor) -> Tensor:
        present = (watts > 0) & watts.isfinite()  # The others have no gradient.
        return (watts.where(present, 1) / links.noise).clamp(1 / _WIDEST, _WIDEST).where(present, watts.detach())

    has_floors = ReceivedLimits(min_received=limits.min_received).present
    return links._replace(caps=scaled(caps), floors=scaled(floors) if has_floors else None)


class Senders(NamedTuple):
    """The state of the caps and floors, each of which is a sender of noise in the uplink."""

    multipliers: Tensor  # ν of each limit, (S,L)
    inverse_limits: Tensor  # 1 / c, or 0 where a draw lacks the limit, (S,L)
    jacobian: Tensor  # of the limits' surplus in ν, (S,L,L)
    aim: Aim


class _Context(NamedTuple):
    """What the search for ν needs in order to evaluate another ν."""

    links: Links
    at: Evaluation  # at the last ν that was tried
    root: Tensor  # of Γ
    gains: Tensor  # Γ_ii of each limit's receiver, (S,L)


class ReceivedPower(Constraint[Senders]):
    """R_i ≤ c_i or R_i ≥ c_i, for each of L limits.

    Attributes:
        places: of the limits that any draw has, among all K caps and then all K floors.
        signs: 1 for a cap, and −1 for a floor.
        rows: those of their receivers in Γ, each of which has its `limit_of_row`.
    """

    def __init__(self, links: Links) -> None:
        limits, rows = _all_limits(links).detach(), links.direct.shape[2] // links.users
        present = ((limits > 0) & limits.isfinite()).any(0)
        present[0] |= ~present.any()  # These draws may be a chunk with no limit, but the search needs a place.
        self.places = torch.arange(len(present), device=present.device) if present.is_meta else present.nonzero()[:, 0]
        self.signs, self.receivers = 1 - 2.0 * (self.places >= links.users).double(), self.places % links.users
        self.caps_alone = links.floors is None
        # Caps are cheap to meet once the surface serves the users, and lead to a worse optimum if they come first.
        self.deferred = self.caps_alone
        self.rows = (self.receivers.unsqueeze(1) * rows + torch.arange(rows, device=present.device)).flatten()
        self.limit_of_row = torch.arange(len(self.rows), device=present.device) // rows

    def _inverse_limits(self, links: Links) -> Tensor:
        limits = _all_limits(links)[:, self.places]
        present = (limits > 0) & limits.isfinite()
        return present / limits.where(present, 1)

    def _powers(self, state: Senders) -> Tensor:
        """The power ±ν/c with which each of the `rows` sends in the uplink."""
        return (state.multipliers * state.inverse_limits * self.signs)[:, self.limit_of_row]

    def _shares(self, links: Links, a: Tensor, inverse_limits: Tensor) -> Tensor:
        """The received powers over their limits, R_i / c_i, for a = H W, (…,S,L)."""
        return received_power(a, links.users)[..., self.receivers] * inverse_limits

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Senders:
        inverse = self._inverse_limits(links)
        zeros = torch.zeros_like(inverse, dtype=torch.float64)
        multipliers = zeros if dual.received is None else dual.received[:, self.places] * (inverse > 0)
        return Senders(
            multipliers, inverse, torch.diag_embed(zeros), Aim.first(zeros[:, :1], dual.received is not None)
        )

    def stored(self, state: Senders, dual: Dual) -> Dual:
        draws, users = dual.emphasis.shape
        every_limit = dual.emphasis.new_zeros(draws, 2 * users)
        return dual._replace(received=every_limit.index_copy(1, self.places, state.multipliers))

    def rescaled(self, state: Senders, factor: Tensor) -> Senders:
        return state._replace(
            multipliers=state.multipliers * factor.unsqueeze(1), jacobian=state.jacobian / factor.view(-1, 1, 1)
        )

    def senders(self, state: Senders, links: Links, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Γ with these senders, (I + Γ Z)^-1 Γ, where Z holds their powers; and the extra budget Σ ±ν."""
        heard = gram[..., self.rows, :]
        powers = self._powers(state).view(len(gram), *[1] * (gram.ndim - 3), -1, 1)
        own = heard[..., self.rows] * powers.mT
        rows = torch.linalg.solve_ex(own + identity(own), heard).result
        # Their own rows are taken from the solve. As a difference they would lose their digits beside a loud sender,
        # whose power then multiplies that error in `corrected_beams`.
        gram = (gram - heard.mH @ (powers * rows)).index_copy(-2, self.rows, rows)
        return gram, (state.multipliers * self.signs * state.aim.shares(self.signs)).sum(1)

    def corrected_beams(self, state: Senders, links: Links, beams: Tensor, a: Tensor) -> Tensor:
        return beams.index_add(2, self.rows, a[:, :, self.rows] * -self._powers(state)[:, None, :, None])

    def climb(
        self, state: Senders, links: Links, rates: Tensor, value: Tensor, slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """U less the cost of lowering the floors. A lower level then gains nothing, and the surface turns to them."""
        return value + (state.aim.level_cost * state.aim.level.log())[:, 0], slopes

    def balanced(self, state: Senders, links: Links, at: Evaluation, evaluate: Callable[..., Evaluation]) -> Evaluation:
        """The evaluation at the ν for which every limit is met, and is met exactly if its ν is positive."""
        gains = at.gram.diagonal(0, -2, -1).real
        root = torch.linalg.cholesky_ex(at.gram + torch.diag_embed(_RIDGE * gains + NEGLIGIBLE)).L
        gains = gains[..., self.rows].unflatten(-1, (len(self.places), -1)).flatten(1, -3).sum(3).amax(1)
        light = at._replace(channel=at.channel._replace(phi=at.value))  # The search copies it, and needs no surface.
        context = _Context(links.without_irs(), light, root, gains)
        tried = partial(self._tried, evaluate)
        within = state.multipliers <= _MOST * at.multipliers.budget.unsqueeze(1)  # The prices may have fallen beside ν.
        unchanged = may_stop((self._levelled(state, at).aim.level == state.aim.level) & within)
        here = self._probe(context) if unchanged else tried(context, state.multipliers)
        here, jacobian = solved(tried, here, state.jacobian, state.aim.tolerance[:, 0])
        found = here.context.at
        states = tuple(x._replace(jacobian=jacobian) if isinstance(x, Senders) else x for x in found.multipliers.states)
        return found._replace(channel=at.channel, multipliers=found.multipliers._replace(states=states))

    def _levelled(self, state: Senders, at: Evaluation) -> Senders:
        return state._replace(aim=state.aim.levelled(self.signs, state.multipliers, at.multipliers.budget))

    def _tried(self, evaluate: Callable[..., Evaluation], context: _Context, multipliers: Tensor) -> Probe:
        at = context.at
        multipliers = multipliers.minimum(_MOST * at.multipliers.budget.unsqueeze(1))
        state = self._levelled(_senders_of(at)._replace(multipliers=multipliers), at)
        return self._probe(context._replace(at=evaluate(context.links, at, state)))

    def _probe(self, context: _Context) -> Probe:
        """How far each limit is from binding, in a form that is nearly linear in ν, for Newton's method.

        This surplus is √(c/R) − 1 for a cap, and 1 − c/R for a floor. It is NaN where the floors' negative powers leave
        the uplink's covariance no longer positive definite.
        """
        links, at, root, gains = context
        uplink, state = at.uplink, _senders_of(at)
        shares = self._shares(links, uplink.scaled_beams(uplink.beams(at.slopes)[0], at.spent)[1], state.inverse_limits)
        aims, loudness = state.aim.shares(self.signs), gains * state.inverse_limits
        ratios = aims / (shares + NEGLIGIBLE)
        surplus = torch.where(self.signs > 0, ratios.sqrt() - 1, 1 - ratios)
        surplus, slope = (x.where(loudness > 0, 1) for x in (surplus, self.signs * (aims - shares)))

        # What the BSs of each user hear, with all senders, must be positive definite.
        signals = blocks_times((uplink.signals if root.ndim == 4 else uplink.signals.unsqueeze(2)).mH, root)
        own, powers = root[..., self.rows, :], self._powers(state).view(len(root), *[1] * (root.ndim - 3), -1, 1)
        failed = torch.linalg.cholesky_ex(identity(root) + signals.mH @ signals + own.mH @ (own * powers)).info > 0
        failed = failed if root.ndim == 4 else failed & (uplink.signals != 0).flatten(3).any(3)
        valid = ~failed.flatten(1).any(1) & (at.value + uplink.rates.sum(1)).isfinite()
        scale = state.multipliers + loudness.reciprocal().minimum(at.multipliers.budget.unsqueeze(1))
        return Probe(state.multipliers, surplus.where(valid.unsqueeze(1), torch.nan), slope, scale, context)

    def finish(self, state: Senders, message: Any, report: Any, usage: Any, now: StepContext) -> Senders:
        predicted = 0 * now.power_price if now.predicted is None else now.predicted
        rise = (predicted.abs() / (now.power_price * now.at.multipliers.budget)).nan_to_num(0)
        found = (x.unsqueeze(1) for x in (self._missed(state, now), rise, now.power_price))
        state = state._replace(aim=state.aim.after(self.signs, state.multipliers, *found))
        return self.rescaled(state, torch.ones_like(now.power_price) / now.divisor)

    def _missed(self, state: Senders, now: StepContext) -> Tensor:
        """The share (S) by which the better form of this round's design is off a limit that binds."""
        assert now.candidate is not None
        if now.links.targets is None and self.caps_alone:  # Less power repairs any design.
            return torch.zeros_like(now.power_price)
        common = now.candidate.peak.clamp_min(1).rsqrt().view(-1, 1, 1, 1)
        forms = torch.stack([now.candidate.a * common, now.candidate.a_at_limits])
        off = self._shares(now.links, forms, state.inverse_limits) / state.aim.shares(self.signs) - 1
        return (off.abs() * (state.multipliers > 0)).amax(2).amin(0).nan_to_num(1)

    def provisional(self, state: Senders) -> Tensor:
        return state.aim.provisional()

    def repaired(self, links: Links, usage: Any, outcome: Outcome) -> Outcome:
        """Scale W up as far as the floors need and the power limits allow, and down as far as the caps need."""
        inverse = self._inverse_limits(links)
        shares = self._shares(links, outcome.a, inverse)
        most = (shares * (self.signs > 0)).amax(2).maximum(outcome.peak).clamp_min(NEGLIGIBLE**2).rsqrt()
        least = shares.where((inverse > 0) & (self.signs < 0), torch.inf).amin(2).rsqrt()
        return outcome._replace(factor=outcome.factor.maximum(least).minimum(most))

    def violation(self, links: Links, a: Tensor, rates: Tensor) -> Tensor:
        inverse = self._inverse_limits(links)
        return (self.signs * (self._shares(links, a, inverse) - 1) * (inverse > 0)).nan_to_num(1).amax(2).clamp_min(0)

    def variables(self, state: Senders, power_price: Tensor, size: Tensor) -> Variables:
        return Variables(state.multipliers.sqrt(), 1, 1 / (4 * power_price))

    def from_variables(self, state: Senders, point: Tensor, size: Tensor) -> Senders:
        return state._replace(multipliers=point.square())


def _senders_of(at: Evaluation) -> Senders:
    return next(state for state in at.multipliers.states if isinstance(state, Senders))


def _all_limits(links: Links) -> Tensor:
    assert links.caps is not None
    return torch.cat([links.caps, torch.zeros_like(links.caps) if links.floors is None else links.floors], 1)
