"""The textbook's precoder for cell-free networks. It is one evaluation of the uplink, with nothing optimised."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.model.absent import count_absent
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.surfaces.base import quantize
from torchcf.solvers.base import Solver
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Ring, strongest_directions
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink.base import footprint
from torchcf.solvers.uplink.constraints.errors import error_noise
from torchcf.solvers.uplink.duality import Uplink
from torchcf.solvers.uplink.noise import Noise, with_clusters
from torchcf.steps.local import START_STEPS, unit_columns
from torchcf.tensors import NEGLIGIBLE, abs2, to_double

USER_POWER = 0.5
"""Over a BS's limit: the 100 mW and 200 mW of Demir, Björnson and Sanguinetti's book."""


@dataclass(eq=False, kw_only=True)
class MMSE(Solver):
    r"""A centralized baseline: each cluster's MMSE precoder, with equal powers that are scaled to the limits.

    .. math:: w_k \propto \Big(\sum_j p\, (\hat h_j \hat h_j^H + C_j) + \delta^2 I\Big)^{-1} \hat h_k

    The vectors are those of the antennas that serve user k, C is any `estimate_error`, and p is half a BS's limit. A
    surface takes the phases that raise the total channel gain.

    Args:
        robust: false leaves C out.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> MMSE()(Scenario.preset("cell-free").draw(1, seed=0)).w.shape
        torch.Size([1, 100, 40, 4])
    """

    name: ClassVar[str] = "mmse"
    takes_wide: ClassVar[bool] = True

    robust: bool = True

    def _absent(self, channels: Channels, ring: Ring) -> Tensor | None:
        """Under antenna limits, a BS's limit is that of the antennas that it has."""
        if channels.antenna_power is None:
            return None
        return count_absent(channels, channels.weights >= 0, self.irs, ring.pooled)

    def _design(self, links: Links, run: Run) -> Design:
        links, subcarriers = with_clusters(links), links.direct.shape[1]
        phi = quantize(links.wiring.cold_start(links, run.ring, START_STEPS), self.bits).to(links.direct)
        h, wanted = to_double(links.channel(phi)), (links.weights > 0)[:, None, :, None, None]
        antennas = links.network_antennas(links.stations) / links.stations if links.antenna_limits else 1
        power = USER_POWER * antennas / (subcarriers * links.streams)
        signals = strongest_directions(links, h, run.ring) * wanted * power**0.5
        error = None if links.error is None else error_noise(links, abs2(signals).sum((3, 4)))
        noise = Noise(torch.ones_like(links.budgets, dtype=torch.float64), error)
        beams, _ = Uplink.of(noise.gram(links, h), signals).beams(torch.ones_like(links.weights, dtype=torch.float64))
        w = unit_columns(links.wanted(noise.precoder(links, h, beams)))
        w = w * (links.loads(w).amax(1) + NEGLIGIBLE).rsqrt().view(-1, 1, 1, 1)
        return Design.of(w.to(links.direct), phi.conj_physical())

    def _footprint(self, channels: Channels) -> int:
        return footprint(channels, coupled=False, copies=1)
