"""The small-scale fading of a scenario: from where things stand to channels, and to their statistics."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcf.model.blocks import identity
from torchcf.model.geometry import local_scattering
from torchcf.model.layout import Hop, Layout
from torchcf.model.pilots.observation import Statistics
from torchcf.tensors import gaussian, generator

if TYPE_CHECKING:
    from torchcf.model.scenario import Scenario

_WHITE_SHARE = 1e-10
"""The share of white fading beside correlated fading. It lets a correlation matrix of low rank have a Cholesky root."""


class Fading:
    """The fading of a scenario around one layout."""

    def __init__(self, scenario: "Scenario", layout: Layout) -> None:
        self.scenario, self.layout, self.correlation = scenario, layout, None
        if scenario.angular_spread is not None:
            array = scenario.antennas, scenario.antenna_rows, scenario.spacing
            correlation = local_scattering(layout.direction, math.radians(scenario.angular_spread), *array)
            self.correlation = correlation + _WHITE_SHARE * (identity(correlation) - correlation)

    @property
    def covariance(self) -> Tensor:
        """E[h h^H] of each direct link, (S,B,K,Nt,Nt)."""
        white = torch.eye(self.scenario.antennas, dtype=torch.complex128)
        correlation = white if self.correlation is None else self.correlation
        return self.layout.amplitude.square()[..., None, None] * correlation

    def links(self, draws: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """The links h, G and v, as a wide network has them. The layout is that of each draw, or of all."""
        amplitude, antennas = self.layout.amplitude, (self.scenario.user_antennas, self.scenario.antennas)
        fading = self._rayleigh((draws, *amplitude.shape[1:], *antennas), generator(seed, 2), 1)
        if self.correlation is not None:
            fading = torch.einsum("sbkmn,sfbkrn->sfbkrm", torch.linalg.cholesky(self.correlation), fading)
        bs_irs = self._rician(self.layout.bs_irs, draws, generator(seed, 3), -1).flatten(3, 4)
        irs_ue = self._rician(self.layout.irs_ue, draws, generator(seed, 4), 1).flatten(-3, -2).mT
        return amplitude[:, None, :, :, None, None] * fading, bs_irs, irs_ue

    def statistics(self) -> Statistics:
        """The statistics of a narrow network's direct and cascaded links."""
        scenario, layout = self.scenario, self.layout
        steady = scenario.rician_factor / (1 + scenario.rician_factor)  # The share of a hop's power that is in sight.
        (g, g_size), (v, v_size) = (
            ((size[..., None, None] * sight).flatten(-3, -2), size.repeat_interleave(scenario.elements, -1))
            for size, sight in (layout.bs_irs, layout.irs_ue)
        )
        v, v_size = (v, v_size) if scenario.irs_ue_per_station else (v.unsqueeze(1), v_size.unsqueeze(1))
        mean, variance = steady * v.conj() * g.unsqueeze(2), (1 - steady**2) * (v_size * g_size.unsqueeze(2)).square()
        found = Statistics(
            pad(mean, (0, 0, 1, 0)),
            torch.cat([layout.amplitude.square().unsqueeze(3), variance], 3),
            covariance=None if self.correlation is None else self.covariance,
        )
        if not (scenario.surfaces and steady and scenario.antennas > 1):
            return found
        aligned, sight = variance * steady / (1 + steady), layout.bs_irs.sight.flatten(-3, -2)
        return found._replace(aligned=pad(aligned, (1, 0)), sight=pad(sight, (0, 0, 1, 0)))

    def _rician(self, hop: Hop, draws: int, source: torch.Generator, sign: int) -> Tensor:
        """(S,F,…). The line of sight comes with no delay, so it is the same on every subcarrier."""
        factor, scattered = self.scenario.rician_factor, self._rayleigh((draws, *hop.sight.shape[1:]), source, sign)
        mixed = math.sqrt(factor) * hop.sight[:, None] + scattered
        return hop.amplitude[:, None, ..., None, None] / math.sqrt(1 + factor) * mixed

    def _rayleigh(self, shape: tuple[int, ...], source: torch.Generator, sign: int) -> Tensor:
        """Rayleigh fading of power 1, with F after the draw axis. `sign` is −1, or 1 for a link stored conjugated."""
        scenario, count = self.scenario, self.scenario.subcarriers
        if count == 1:
            return gaussian(shape, source)[:, None]
        delays, levels = torch.tensor(scenario.delay_profile, dtype=torch.float64).T
        offsets = torch.arange(count, dtype=torch.float64) - (count - 1) / 2
        turns = sign * 2 * math.pi * scenario.bandwidth / count * offsets[:, None] * delays
        response = torch.polar((levels * math.log(10) / 10).softmax(0).sqrt().expand_as(turns), turns)
        return torch.einsum("ft,ts...->sf...", response, gaussian((len(delays), *shape), source))
