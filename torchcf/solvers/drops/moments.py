"""One drop in the solvers' units, and the means over its fading that the hardening bound needs."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import identity
from torchcf.model.links import Links
from torchcf.tensors import NEGLIGIBLE, abs2, to_double


class Drop(NamedTuple):
    """What a design for one drop sees, in double precision. Filters and precoders have the shape of `channels`."""

    channels: Tensor  # the estimates ĥ as columns, (B,R,Nt,K)
    errors: Tensor  # the covariance C of each estimate's error, in the mean over the drop, (B,K,Nt,Nt)
    served: Tensor  # (B,K). No BS serves a user of weight 0, nor one whom it never reaches
    weights: Tensor  # (K), and 0 for a user whom no BS serves

    @classmethod
    def of(cls, links: Links, phi: Tensor | None) -> "Drop":
        """From the links of the drop's realizations, and one setting (1,M) of its surface."""
        h = links.channel(None if phi is None else phi.to(links.direct).expand(len(links.direct), -1))
        channels = to_double(links.by_station(h)[:, 0].permute(1, 0, 3, 2).contiguous()).conj_physical()
        served = (channels != 0).any((1, 2)) & (links.weights[0] > 0)
        served = served if links.served is None else served & (links.served[0] > 0)
        white = torch.eye(links.antennas, dtype=channels.dtype, device=channels.device)
        if links.error is None:
            errors = 0 * white.expand(*served.shape, -1, -1)
        else:
            errors = links.error.mean(0) if links.error.stride(0) else links.error[0]
            errors = errors.T[..., None, None] * white if errors.ndim == 2 else errors
        return cls(channels, errors, served, to_double(links.weights[0]) * served.any(0))

    def whitener(self, powers: Tensor, prices: Tensor) -> Tensor:
        """N^-½ (B,Nt,Nt) for the uplink's noise N_b = μ_b I + Σ_k λ_k C_bk, with powers λ (K) or (B,K)."""
        white = identity(self.errors)
        noise = prices[:, None, None] * white + (powers[..., None, None] * self.errors).sum(1)
        return torch.linalg.solve_triangular(torch.linalg.cholesky(noise), white, upper=False)

    def whitened(self, whitener: Tensor, powers: Tensor) -> Tensor:
        """Y_b = N_b^-½ Ĥ_b T: the uplink as BS b hears it, over a noise of power 1."""
        return (whitener.unsqueeze(1) @ self.channels).mul_(powers.sqrt()[..., None, None, :])


def as_precoders(columns: Tensor) -> Tensor:
    """Columns (B,R,Nt,K) as the W (R,1,N,K) of a design."""
    return columns.transpose(0, 1).flatten(1, 2).unsqueeze(1)


def mean_powers(columns: Tensor) -> Tensor:
    """E‖v_bk‖², (B,K)."""
    return torch.view_as_real(columns).square().sum((1, 2)).sum(2) / columns.shape[1]


class Moments(NamedTuple):
    """The means that give the SINRs of some filters v under the hardening bound, in the uplink and in the downlink."""

    signal: Tensor  # |E h_k^H v_k|², (K)
    interference: Tensor  # [k,j]: E|h_k^H v_j|², the estimate's error included, less the signal on the diagonal
    power: Tensor  # E‖v_bk‖², (B,K)

    @classmethod
    def of(cls, drop: Drop, filters: Tensor) -> "Moments":
        gains = as_precoders(drop.channels)[:, 0].mH @ as_precoders(filters)[:, 0]
        mean = gains.diagonal(0, 1, 2).mean(0)
        own = filters.permute(0, 3, 2, 1).contiguous()
        covariances = own @ own.mH / own.shape[3]
        leaks = torch.einsum("bkmn,bjnm->kj", drop.errors, covariances).real
        interference = abs2(gains - torch.diag(mean)).mean(0) + leaks
        return cls(abs2(mean), interference, covariances.diagonal(0, 2, 3).real.sum(2))

    def uplink_noise(self, powers: Tensor, prices: Tensor) -> Tensor:
        """The interference and noise (K) in each filter, when users send `powers` and BSs hear the noise `prices`."""
        return powers @ self.interference + prices @ self.power + NEGLIGIBLE**4

    def uplink_sinr(self, powers: Tensor, prices: Tensor) -> Tensor:
        return powers * self.signal / self.uplink_noise(powers, prices)

    def downlink_sinr(self, powers: Tensor) -> Tensor:
        """The SINRs (K) when the precoders are the filters times the roots of `powers`."""
        return powers * self.signal / (self.interference @ powers + 1)
