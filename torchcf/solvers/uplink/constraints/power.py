"""One class a kind of power limit: its price, its step and its repair of W. A BS needs only its own channels here.

Prices and loads are (S,P), with one for each limit of the BSs at hand. A load of 1 is at its limit.
"""

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times, identity
from torchcf.model.links import Links
from torchcf.model.surfaces import Active, Surface
from torchcf.solvers.uplink.duality import by_user, inner
from torchcf.solvers.uplink.state import EffectiveChannel, Multipliers
from torchcf.tensors import NEGLIGIBLE, abs2, multiply, to_double

_LOUDEST = 1e11
"""The most that a BS may add to Γ: beyond it, double precision loses the noise beside it."""
_FLOORS = 1e-9, 1e-3
"""A price at its floor wastes that share of the power. The higher one is met only at SNRs where that is nothing."""


class PowerLimits:
    """One limit for each BS, or for each antenna.

    Attributes:
        local: each BS can work out its own term of Γ, so the solver can run on a ring.
    """

    local = True

    def channel(self, links: Links, phi: Tensor) -> EffectiveChannel:
        return EffectiveChannel(phi, to_double(links.channel(phi)))

    def first_coefficients(self, links: Links, phi: Tensor) -> Tensor:
        """The start for a surface, from phases."""
        return phi

    def first_prices(self, links: Links, h: Tensor) -> Tensor:
        """μ_b = ‖H_b‖, which is exact for one user."""
        return (links.loads(h.mT) + NEGLIGIBLE**2).sqrt()

    def least_prices(self, links: Links, h: Tensor) -> Tensor:
        """Of a total near 1. The price of a BS that is best below full power sinks to this floor."""
        return (self.first_prices(links, h).square() / _LOUDEST).clamp(*_FLOORS)

    def gram(self, links: Links, channel: EffectiveChannel, prices: Tensor) -> Tensor:
        """These BSs' term of Γ."""
        h = channel.h
        cheap = h.view(*h.shape[:3], prices.shape[1], -1) * prices.reciprocal().view(h.shape[0], 1, 1, -1, 1)
        if links.served is None:
            return multiply(cheap.flatten(3), h.mH)
        own = links.by_station(cheap.flatten(3)) @ links.by_station(h).mH
        return (links.served.mT[:, None].to(own) @ own.flatten(3)).unflatten(3, own.shape[3:])

    def precoder(self, links: Links, channel: EffectiveChannel, prices: Tensor, beams: Tensor) -> Tensor:
        """W = diag(μ)^-1 H^H X."""
        return links.masked(links.scaled(multiply(channel.h.mH, beams), prices.reciprocal()))

    def loads(self, links: Links, channel: EffectiveChannel, w: Tensor) -> Tensor:
        return links.loads(w)

    def step(self, multipliers: Multipliers, scale: Tensor, loads: Tensor, power: Tensor | float) -> Tensor:
        """μ_b ← μ_b ‖W_b‖, which minimises a bound on the rate that touches it at the old prices.

        All are divided by `scale` (S). A `power` (S,1) of the loads below ½ shortens the step.
        """
        return (multipliers.prices * loads.pow(power) / scale.unsqueeze(1)).maximum(multipliers.floor)

    def filling(self, links: Links, channel: EffectiveChannel, w: Tensor, loads: Tensor) -> Tensor:
        """The factors, for `Links.scaled`, that take each BS to its own limit."""
        return loads.clamp_min(NEGLIGIBLE**2).rsqrt()

    def common(self, peak: Tensor) -> Tensor:
        """The one factor for all BSs that takes the highest load to its limit."""
        return peak.clamp_min(NEGLIGIBLE**2).rsqrt()

    def watts(self, links: Links, loads: Tensor, filling: Tensor) -> Tensor | None:
        """These BSs' term of a candidate's watts, if they count."""
        return None

    def cost(self, channel: EffectiveChannel, sent: Tensor) -> Tensor:
        """N T, where N is a user's noise in the downlink: Re⟨T, N T⟩ is the power that the uplink spends."""
        return sent

    def own_gradient(
        self, links: Links, channel: EffectiveChannel, prices: Tensor, w: Tensor, sent: Tensor
    ) -> Tensor | None:
        """What the coefficients cost beyond their effect on H, as a term of half the gradient in φ."""
        return None


class CostlyLimits(PowerLimits):
    """Where power has a cost, a repair only ever turns a BS down."""

    def filling(self, links: Links, channel: EffectiveChannel, w: Tensor, loads: Tensor) -> Tensor:
        return loads.clamp_min(1).rsqrt()

    def common(self, peak: Tensor) -> Tensor:
        return peak.clamp_min(1).rsqrt()

    def watts(self, links: Links, loads: Tensor, filling: Tensor) -> Tensor:
        return torch.stack([links.watts(loads), links.watts(loads * filling.square())], 1)


class AmplifierLimits(PowerLimits):
    """The limits of the BSs and, last, that of an active surface: ‖A W‖² ≤ 1 with A = Φ G / √(its spare power).

    Its price ν adds ν A^H A to diag(μ). That couples the BSs, so all of them must be at hand.
    """

    local = False

    def __init__(self, surface: Active) -> None:
        self.surface = surface

    def channel(self, links: Links, phi: Tensor) -> EffectiveChannel:
        """A surface whose noise takes all its power gives NaN, so that no step to there is accepted."""
        spare = self.surface.power * (1 - self.surface.own_load(links, to_double(phi)))[:, None]
        spare = spare.where(spare > 0, torch.nan)
        lit = to_double(links.bs_irs) * (phi * spare.rsqrt())[:, None, :, None]
        noise = to_double(self.surface.heard(links, phi))
        return super().channel(links, phi)._replace(noise=noise, spare=spare, coupling=multiply(lit.mH, lit))

    def first_coefficients(self, links: Links, phi: Tensor) -> Tensor:
        """One gain for all elements: that at which unsteered BSs, and twice the noise, would just fill the limit."""
        antennas = 1 if links.antenna_limits else links.antennas
        lit = abs2(links.bs_irs).sum((2, 3)).mean(1) / antennas
        return phi * (lit / self.surface.power + 2 * self.surface.own_load(links, phi)).rsqrt()[:, None]

    def first_prices(self, links: Links, h: Tensor) -> Tensor:
        prices = super().first_prices(links, h)
        return torch.cat([prices, prices.sum(1, keepdim=True)], 1)

    def gram(self, links: Links, channel: EffectiveChannel, prices: Tensor) -> Tensor:
        return (channel.h if links.served is None else channel.h.unsqueeze(2)) @ self._whitened(links, channel, prices)

    def precoder(self, links: Links, channel: EffectiveChannel, prices: Tensor, beams: Tensor) -> Tensor:
        return by_user(self._whitened(links, channel, prices), beams)

    def loads(self, links: Links, channel: EffectiveChannel, w: Tensor) -> Tensor:
        return torch.cat([links.loads(w), _load(channel, w)], 1)

    def filling(self, links: Links, channel: EffectiveChannel, w: Tensor, loads: Tensor) -> Tensor:
        factors = super().filling(links, channel, w, loads[:, :-1])
        return factors * _load(channel, links.scaled(w, factors)).clamp_min(1).rsqrt()

    def cost(self, channel: EffectiveChannel, sent: Tensor) -> Tensor:
        return sent + channel.noise @ sent

    def own_gradient(self, links: Links, channel: EffectiveChannel, prices: Tensor, w: Tensor, sent: Tensor) -> Tensor:
        """`w` and `sent` are scaled to spend the same power. Gain then costs ν ‖A W‖², and noise at the users."""
        noise, lit = self.surface.noise, self.surface.incident(links, w)
        amplified = (lit + _load(channel, w) * (noise * links.direct.shape[1])) * (prices[:, -1:] / channel.spare)
        heard = abs2(blocks_times(sent.mH, to_double(links.irs_ue))).sum((1, 2))
        return -channel.phi.conj() * (amplified + noise * heard)

    def _whitened(self, links: Links, channel: EffectiveChannel, prices: Tensor) -> Tensor:
        """(diag(μ) + ν A^H A)^-1 H^H. With a mask, for each user on the antennas that serve it."""
        heard, coupling = channel.h.mH, channel.coupling * prices[:, -1, None, None, None]
        base = links.scaled(identity(coupling).expand_as(coupling), prices[:, :-1])
        if links.served is not None:
            on = links.masked(heard.new_ones(*heard.shape[:3], links.users)).mT.unsqueeze(4)
            coupling, base, heard = coupling.unsqueeze(2) * on * on.mT, base.unsqueeze(2), heard.unsqueeze(2) * on
        return torch.linalg.solve_ex(coupling + base, heard).result


def _load(channel: EffectiveChannel, w: Tensor) -> Tensor:
    """‖A W‖², (S,1)."""
    return inner(multiply(channel.coupling, w), w).abs()[:, None]


def limits_of(surface: Surface) -> PowerLimits:
    return AmplifierLimits(surface) if isinstance(surface, Active) else PowerLimits()
