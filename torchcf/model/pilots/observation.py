"""What the BSs hear of the pilots.

A passive surface sends none, so a BS can learn of a user only the (1+M)×Nt matrix A, whose first row is h^H and whose
other rows are the cascaded channel diag(v^H) G. In subframe t the surface holds the pattern ψ_t, and after despreading
the BS has y_t = Σ [1, ψ_t] A + n, summed over the users who share a sequence.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.tensors import abs2, has_tangent, repeated, take, to_double, tree_map

_FEWEST_TO_CHECK, _MOST_DEVIATIONS = 20, 3.0
"""The realizations that a check of a covariance needs, and the standard errors by which the median link may differ."""


class Statistics(NamedTuple):
    """The first two moments of each entry of A, given the positions. The draws of one drop share one entry of S.

    A cascaded row is v_m^* G_m. Where v fades and G is on its line of sight, the whole row swings along that line. So
    `aligned`, a part of `variance`, is fully correlated across the antennas. The rest of it is white.
    """

    mean: Tensor  # (S,B,K,1+M,Nt)
    variance: Tensor  # the same for all antennas, (S,B,K,1+M)
    aligned: Tensor | None = None  # (S,B,K,1+M), or None where no row has such a part
    sight: Tensor | None = None  # the line of sight of each row, with entries of modulus 1, (S,B,1+M,Nt)
    covariance: Tensor | None = None  # E[h h^H] of the direct link where it is not white, (S,B,K,Nt,Nt)

    @property
    def gains(self) -> Tensor:
        """The mean power gain (S,B,K) of an antenna, over the fading and over random phases."""
        return (self.variance + abs2(self.mean).mean(4)).sum(3)


def statistics_of(channels: Channels) -> Statistics | None:
    """The statistics that channels carry: those of links with no mean and no surface, from their `covariance`."""
    if channels.covariance is None or channels.sizes.elements:
        return None
    covariance = channels.covariance.reshape(-1, *channels.covariance.shape[-4:])
    variance = covariance.diagonal(0, 3, 4).real.mean(3, keepdim=True)
    return Statistics(torch.zeros_like(covariance[:, :, :, :1]), variance, covariance=covariance)


def warn_of_foreign_covariance(drop: Channels) -> None:
    """Warn if a drop's realizations have another covariance than it states, as with other units or a conjugate."""
    if drop.covariance is None or drop.realizations < _FEWEST_TO_CHECK or drop.direct.is_meta:
        return
    h, stated = to_double(drop.direct.detach()), to_double(drop.covariance.detach())
    sample = torch.einsum("sbkm,sbkn->bkmn", h, h.conj()) / len(h)
    # The sample covariance of R Gaussian vectors is off by about its trace over √R.
    chance = sample.diagonal(0, -2, -1).real.sum(-1) / len(h) ** 0.5
    if (torch.linalg.matrix_norm(sample - stated) / chance).nanmedian() > _MOST_DEVIATIONS:
        warnings.warn(
            "covariance is not that of these realizations, so the estimate and its stated error are wrong: "
            "it must be E[h h^H] of direct, in the same units and with the same conjugate",
            stacklevel=2,
        )


class Observation(NamedTuple):
    """All that an estimator is given, in the channels' own units."""

    received: Tensor  # y of each user's sequence, (S,B,K,T,Nt)
    probes: Tensor  # the rows [1, ψ_t], (T,1+M)
    noise: Any  # the variance of an entry of n: a float or, where it has a gradient, a tensor with no axes
    sharing: Tensor  # true where two users have one sequence, and on the diagonal, (S,K,K)
    statistics: Statistics | None = None  # for the estimator `known` alone

    def of_draws(self, draws: Tensor) -> "Observation":
        """The part for some draws that share one level of noise, where `noise` is a tensor (S)."""
        statistics = tree_map(lambda x: repeated(x, len(self.received)), self.statistics)
        received, sharing, statistics = take((self.received, self.sharing, statistics), draws)
        noise = self.noise[draws[0]]
        return Observation(received, self.probes, as_number(noise), sharing, statistics)


def as_number(noise: Tensor) -> Any:
    """A level of noise as a float, unless it differs by draw or has a derivative."""
    return noise if noise.ndim or noise.requires_grad or has_tangent(noise) else noise.item()


def check_narrow(channels: Channels) -> None:
    if channels.wide:
        raise InputError("pilots take narrow networks: one subcarrier, one antenna a user, and a limit for each BS")


def stacked(channels: Channels) -> Tensor:
    """The matrices A (S,B,K,1+M,Nt) of some channels."""
    check_narrow(channels)
    cascaded = channels.cascaded
    if cascaded is None:
        v = channels.irs_ue if channels.irs_ue.ndim == 4 else channels.irs_ue.unsqueeze(1)
        cascaded = v.conj().unsqueeze(4) * channels.bs_irs.unsqueeze(2)
    return torch.cat([channels.direct.conj().unsqueeze(3), cascaded], 3)


def real_antennas(matrices: Tensor) -> Tensor:
    """False (…,1,1,Nt) for an antenna of A (…,K,·,Nt) that only fills the array of a BS with fewer antennas.

    Such an antenna is zero for all users, beside one that is not. A BS whose links are all blocked keeps its antennas.
    """
    used = (matrices != 0).any((-3, -2), keepdim=True)
    return used | ~used.any(-1, keepdim=True)


def with_stacked_estimate(channels: Channels, estimate: Tensor, error: Tensor | None) -> Channels:
    """The channels with an estimate of A, and with the variance (S,B,K) of an entry of its error [1, φ] ΔA."""
    cascaded = estimate[:, :, :, 1:] if channels.sizes.elements else None
    seen = Channels(estimate[:, :, :, 0].conj_physical(), cascaded=cascaded, power=1, noise=1)
    return channels.replace(estimate=seen, estimate_error=error)


def assigned(matrices: Tensor, statistics: Statistics | None, sequences: int) -> Tensor:
    """Each user's sequence (S,K), from the links' mean gains or, where those are not known, from the draw's own."""
    gains = abs2(matrices).mean(4).sum(3) if statistics is None else statistics.gains
    return least_heard(gains.detach(), sequences).expand(len(matrices), -1)


def least_heard(gains: Tensor, sequences: int) -> Tensor:
    """The sequences (S,K) when each user in turn takes the one that is least heard at its strongest BS."""
    draws, _, users = gains.shape
    chosen = torch.arange(min(sequences, users), device=gains.device).expand(draws, -1)
    heard = gains.gather(1, gains.argmax(1).unsqueeze(2).expand(-1, -1, users))  # [k,j]: user j at the BS of user k
    for user in range(sequences, users):
        levels = gains.new_zeros(draws, sequences).scatter_add(1, chosen, heard[:, user, :user])
        chosen = torch.cat([chosen, levels.argmin(1, keepdim=True)], 1)
    return chosen


def clusters_of_pilots(gains: Tensor, sequences: int) -> Tensor:
    """The mask (S,B,K) in which each BS serves the strongest user of each sequence, and each user has its best BS."""
    chosen, users = least_heard(gains, sequences), torch.arange(gains.shape[2], device=gains.device)
    sharing = chosen.unsqueeze(2) == chosen.unsqueeze(1)
    strongest = (gains.unsqueeze(2) * sharing.unsqueeze(1)).argmax(3) == users
    return (strongest | (gains == gains.amax(1, keepdim=True))) & (gains > 0)


def summed(values: Tensor, sharing: Tensor) -> Tensor:
    """Values (S,B,K,…), each added up over the users who share that user's sequence."""
    return (sharing.unsqueeze(1).to(values.dtype) @ values.flatten(3)).view(values.shape)
