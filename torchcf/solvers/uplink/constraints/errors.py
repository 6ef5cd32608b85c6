"""The known error of an estimate, counted as interference.

What leaks to user k through that error, Σ_bj w_bj^H C_bk w_bj, is held under a level s_k, which the user hears as
noise. The multiplier κ_k of that limit adds κ_k C_bk to the noise of BS b. At the optimum κ = λ, and s is the leak.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Constraint, Outcome, Variables
from torchcf.solvers.uplink.duality import inner
from torchcf.solvers.uplink.noise import Noise
from torchcf.solvers.uplink.state import EffectiveChannel, Precoder, StepContext
from torchcf.tensors import NEGLIGIBLE, abs2

_MOST_CORRECTION = 4.0
"""The largest factor by which a step rescales κ or s to the power that the BSs may send. Far from the optimum that
power is a difference of large numbers, and cannot be trusted.
"""


class Leaks(NamedTuple):
    """The state of the constraint on what leaks through the error. Each tensor is (S,F,K)."""

    powers: Tensor  # κ
    levels: Tensor  # s
    former: Tensor  # κ before its last step


def error_noise(links: Links, powers: Tensor) -> Tensor:
    """Σ_k κ_k C_bk, as `Noise` holds it."""
    assert links.error is not None
    if links.error.ndim == 3:
        return powers @ links.error
    return torch.einsum("sfk,sbkmn->sfbmn", powers.to(links.error), links.error)


def leak(links: Links, w: Tensor) -> Tensor:
    """These BSs' term of what each antenna of a user hears of W through the error, (S,F,K)."""
    assert links.error is not None
    if links.error.ndim == 3:
        return abs2(w).reshape(*w.shape[:2], links.error.shape[2], -1).sum(3) @ links.error.mT
    own = w.unflatten(2, (links.stations, -1))
    return torch.einsum("sbkmn,sfbnm->sfk", links.error, own @ own.mH).real


class EstimateError(Constraint[Leaks]):
    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Leaks:
        """A cold run takes the estimate as true for its first pass."""
        draws, subcarriers = links.direct.shape[:2]
        if dual.errors is None:
            return Leaks(*[dual.uplink.new_zeros(draws, subcarriers, links.users)] * 3)
        powers, levels = dual.errors.view(draws, 2, subcarriers, -1).unbind(1)
        return Leaks(ring.broadcast(powers), levels, powers)

    def stored(self, state: Leaks, dual: Dual) -> Dual:
        return dual._replace(errors=torch.cat([state.powers, state.levels], 1).flatten(1))

    def rescaled(self, state: Leaks, factor: Tensor) -> Leaks:
        return state._replace(powers=state.powers * factor.view(-1, 1, 1))

    def station_noise(self, state: Leaks, links: Links, channel: EffectiveChannel, noise: Noise) -> Noise:
        return noise._replace(error=error_noise(links, state.powers))

    def user_noise(self, state: Leaks, channel: EffectiveChannel) -> Tensor:
        return _white(state.levels, channel.h)

    def budget(self, state: Leaks) -> Tensor:
        return (state.powers * state.levels).sum((1, 2))

    def message(self, state: Leaks, now: StepContext) -> Tensor:
        """The new κ, which is λ, scaled as if κ had followed λ already. Unscaled, a strong error converges slowly."""
        assert now.user_noise is not None
        signals, others = now.at.uplink.signals, now.user_noise - self.user_noise(state, now.at.channel)
        scale = _bounded(now.at.spent - self.budget(state), inner(signals, signals + others @ signals))
        return abs2(signals).sum((3, 4)) * (scale / now.divisor).view(-1, 1, 1)

    def step(
        self, state: Leaks, message: Tensor, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[Leaks, None]:
        return Leaks(message, state.levels, state.powers), None

    def finish(self, state: Leaks, message: Any, report: None, usage: Tensor, now: StepContext) -> Leaks:
        """Set the levels s to the leaks, scaled to the power that the BSs may send."""
        allowed, used = (now.at.spent - (state.former * x).sum((1, 2)) for x in (state.levels, usage[:, 0]))
        return state._replace(levels=usage[:, 0] * _bounded(allowed, used).view(-1, 1, 1))

    def usage(self, links: Links, channel: EffectiveChannel, precoder: Precoder) -> Tensor:
        return torch.stack([leak(links, w) for w in (precoder.w, links.scaled(precoder.w, precoder.limit_factors))], 1)

    def with_noise_and_watts(self, usage: Tensor, outcome: Outcome) -> Outcome:
        heard = _white(usage.transpose(0, 1) * outcome.factor.square()[..., None, None], outcome.a)
        return outcome._replace(noise=heard if outcome.noise is None else heard + outcome.noise)

    def variables(self, state: Leaks, power_price: Tensor, size: Tensor) -> Variables:
        """κ and s as free numbers. The dual is bilinear in them, so their product sets their scales, not a
        curvature.
        """
        noise, usual = 1 + state.levels.flatten(1), size / (power_price * state.powers[0].numel())
        inverse_curvature = torch.cat([(usual / noise).square(), noise.square()], 1) / (usual * power_price)
        return Variables(torch.cat([state.powers, state.levels], 1).flatten(1), 0, inverse_curvature)

    def from_variables(self, state: Leaks, point: Tensor, size: Tensor) -> Leaks:
        powers, levels = point.view(len(point), 2, *state.powers.shape[1:]).unbind(1)
        return Leaks(powers, levels, powers)


def _white(levels: Tensor, rows: Tensor) -> Tensor:
    """Levels (…,K) as covariances, for users that have the rows (…,R,·)."""
    return levels[..., None, None] * torch.eye(rows.shape[-2] // levels.shape[-1], dtype=rows.dtype, device=rows.device)


def _bounded(wanted: Tensor, present: Tensor) -> Tensor:
    return (wanted / present.clamp_min(NEGLIGIBLE**2)).clamp(1 / _MOST_CORRECTION, _MOST_CORRECTION)
