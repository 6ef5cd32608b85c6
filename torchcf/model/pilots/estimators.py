"""The estimators that need no training. Each gives the estimate of A, and the variance of an entry of its error."""

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.model.blocks import identity
from torchcf.model.pilots.observation import Observation, Statistics, real_antennas, summed
from torchcf.tensors import abs2, to_double, tree_map


class LeastSquares(nn.Module):
    """The least-squares estimate of least norm, in which the users of a sequence get equal shares of what is heard.

    With a subframe for each row of A and a sequence for each user, the stated error is exact. Otherwise it is a guess:
    that what was not measured is as strong as what was.
    """

    def forward(self, observation: Observation) -> tuple[Tensor, Tensor]:
        (subframes, rows), users_on_sequence = observation.probes.shape, observation.sharing.sum(2)[:, None]
        inverse = torch.linalg.pinv(to_double(observation.probes))
        estimate = (inverse.to(observation.received) @ observation.received) / users_on_sequence[..., None, None]
        from_noise = observation.noise * abs2(inverse).sum() / users_on_sequence.square()
        measured = (abs2(estimate).sum((3, 4)) / real_antennas(estimate).sum((3, 4)) - from_noise).clamp_min(0)
        return estimate, from_noise + measured * (users_on_sequence * rows / min(subframes, rows) - 1)


class Known(nn.Module):
    """The linear MMSE estimate, from each link's true mean and variance. Shared sequences contaminate it."""

    def forward(self, observation: Observation) -> tuple[Tensor, Tensor]:
        if observation.statistics is None:
            raise InputError(
                "the estimator known needs each link's mean and covariance, which only a scenario has, or channels "
                "with a `covariance` and no surface: give those, or choose ls, lmmse or mixture"
            )
        observation = observation._replace(
            sharing=observation.sharing[: len(observation.statistics.mean)]
        )  # A drop is worked out once.
        assert observation.statistics is not None
        if observation.statistics.covariance is not None:
            return _across_antennas(observation, observation.statistics)
        probes, mean, variance = to_double(observation.probes), *map(to_double, observation.statistics[:2])
        innovation = to_double(observation.received) - summed(probes @ mean, observation.sharing)
        covariance = (probes * summed(variance, observation.sharing).unsqueeze(3)) @ probes.mH
        covariance = covariance + observation.noise * torch.eye(len(probes), dtype=variance.dtype, device=probes.device)
        cross = probes * variance.unsqueeze(3)
        gain = torch.linalg.solve_ex(covariance, cross).result
        error = (variance.sum(3) - (cross.conj() * gain).real.sum((3, 4))).clamp_min(0)
        return mean + gain.mH @ innovation, _with_aligned_part(error, gain, observation)


def _with_aligned_part(variance: Tensor, gain: Tensor, observation: Observation) -> Tensor:
    """The error's covariance (S,B,K,Nt,Nt) from its `variance`, where some rows of A swing along a line of sight.

    The estimate is L y with L = `gain`^H, so its error is (I − L Ψ) A of the user, less L Ψ A of those who share its
    sequence, less L n. Each row of A adds its own covariance, times the energy of its column of those matrices.
    """
    assert observation.statistics is not None
    if observation.statistics.aligned is None or observation.statistics.sight is None:
        return variance
    probes, aligned, sight = map(
        to_double, (observation.probes, observation.statistics.aligned, observation.statistics.sight)
    )
    passed = (probes.conj() * (gain @ gain.mH @ probes)).real.sum(3)  # the energy of each column of L Ψ
    kept = (gain.conj() * probes).real.sum(3)  # its diagonal
    left = (1 - 2 * kept) * aligned + passed * summed(aligned, observation.sharing)
    along = torch.einsum("sbkm,sbmij->sbkij", left.to(sight), sight.conj().unsqueeze(4) * sight.unsqueeze(3))
    return along + (variance - left.sum(3)).clamp_min(0)[..., None, None] * identity(along)


def _across_antennas(observation: Observation, statistics: Statistics) -> tuple[Tensor, Tensor]:
    """`Known` under correlated fading, where the antennas inform each other. The error is a covariance.

    With C_m the covariance of row m of A, the T·Nt numbers that are heard have Σ = Σ_m Ψ_m Ψ_m^H ⊗ C_m + noise·I,
    summed over the users of the sequence. Row m's estimate is C_m (Ψ_m^H ⊗ I) Σ^-1 y.
    """
    probes, mean, rows = to_double(observation.probes), to_double(statistics.mean), _row_covariances(statistics)
    heard = torch.einsum("tum,sbkmij->sbktiuj", probes.unsqueeze(1) * probes.conj(), summed(rows, observation.sharing))
    matrix = heard.flatten(5).flatten(3, 4)
    inverse = torch.linalg.inv_ex(matrix + observation.noise * identity(matrix)).inverse.reshape(heard.shape)
    innovation = to_double(observation.received) - summed(probes @ mean, observation.sharing)
    whitened = probes.mH @ torch.einsum("sbktiuj,sbkuj->sbkti", inverse, innovation)
    known = torch.einsum("tum,sbktiuj->sbkmij", probes.conj().unsqueeze(1) * probes, inverse)
    error = (rows - rows @ known @ rows).sum(3).conj()  # A row of A is the conjugate of a channel.
    return mean + torch.einsum("sbkmij,sbkmj->sbkmi", rows, whitened), (error + error.mH) / 2


def _row_covariances(statistics: Statistics) -> Tensor:
    """E[a a^H] (S,B,K,1+M,Nt,Nt) for each row a of A, less its mean."""
    _, variance, aligned, sight, covariance = tree_map(to_double, statistics)
    assert covariance is not None
    rows = variance[..., None, None] * identity(covariance)
    if aligned is not None and sight is not None:
        along = sight.unsqueeze(4) * sight.conj().unsqueeze(3) - identity(covariance)
        rows = rows + aligned[..., None, None] * along.unsqueeze(2)
    return torch.cat([covariance.conj().unsqueeze(3), rows[:, :, :, 1:]], 3)
