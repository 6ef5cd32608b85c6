"""The power limit of an active surface: ‖A W‖² ≤ 1, with A = Φ G / √(its power less its own noise)."""

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times
from torchcf.model.links import Links
from torchcf.model.surfaces import Active
from torchcf.solvers.uplink.constraints.joint import JointLimit
from torchcf.solvers.uplink.constraints.power import Prices
from torchcf.solvers.uplink.duality import inner
from torchcf.solvers.uplink.noise import Noise
from torchcf.solvers.uplink.state import Amplified, EffectiveChannel, Evaluation
from torchcf.tensors import abs2, multiply, to_double


class AmplifierLimit(JointLimit):
    def __init__(self, surface: Active) -> None:
        self.surface = surface

    def channel(self, links: Links, channel: EffectiveChannel) -> EffectiveChannel:
        """The channel with what the surface amplifies. If its noise takes all its power this is NaN, which no step
        accepts.
        """
        spare = self.surface.power * (1 - self.surface.own_load(links, to_double(channel.phi)))[:, None]
        spare = spare.where(spare > 0, torch.nan)
        lit = to_double(links.bs_irs) * (channel.phi * spare.rsqrt())[:, None, :, None]
        noise = to_double(self.surface.heard(links, channel.phi))
        return channel._replace(amplified=Amplified(noise, spare, multiply(lit.mH, lit)))

    def load(self, links: Links, channel: EffectiveChannel, w: Tensor) -> Tensor:
        return inner(multiply(_amplified(channel).coupling, w), w).abs()[:, None]

    def station_noise(self, state: Prices, links: Links, channel: EffectiveChannel, noise: Noise) -> Noise:
        return noise._replace(dense=_amplified(channel).coupling * state.prices[..., None, None])

    def user_noise(self, state: Prices, channel: EffectiveChannel) -> Tensor:
        return _amplified(channel).noise

    def surface_gradient(self, state: Prices, links: Links, at: Evaluation, w: Tensor) -> Tensor:
        """The cost of more gain, which uses more of the surface's power and sends the users more noise."""
        noise, channel = self.surface.noise, at.channel
        lit = self.surface.incident(links, w) + self.load(links, channel, w) * (noise * links.direct.shape[1])
        heard = abs2(blocks_times(at.uplink.signals.mH, to_double(links.irs_ue))).sum((1, 2))
        return -channel.phi.conj() * (lit * (state.prices / _amplified(channel).spare) + noise * heard)


def _amplified(channel: EffectiveChannel) -> Amplified:
    assert channel.amplified is not None
    return channel.amplified
