"""The two steps of fitting a mixture of Gaussians. Each costs in proportion to the samples and to their length."""

import torch
from torch import Tensor

from torchcf.tensors import abs2, eigh, gaussian

_LLOYD_STEPS = 15
"""The iterations of k-means. Later ones would only move the borders between neighbouring clusters."""
_POWER_STEPS, _OVERSAMPLING = 3, 6
"""The steps of the randomized subspace iteration, and its directions beyond those wanted. Both are the usual values."""
_BLOCK = 4096
"""The number of samples whose distances to all centres are held in memory at once."""


def clustered(samples: Tensor, count: int, fewest: int, source: torch.Generator) -> list[Tensor]:
    """The indices in each of at most `count` clusters of `fewest` samples (n,d) or more, by k-means.

    Samples are compared by direction and by the logarithm of their size, since path loss spans many decades.
    """
    if count == 1:
        return [torch.arange(len(samples), device=samples.device)]
    sizes = torch.linalg.vector_norm(samples, dim=1, keepdim=True)
    sizes = sizes.maximum(1e-6 * sizes.mean())  # A blocked link is 0.
    points = torch.cat([torch.view_as_real(samples).flatten(1), sizes], 1).div_(sizes).float()
    points[:, -1:] = sizes.log()

    def nearest(centres: Tensor) -> Tensor:
        halves = centres.square().sum(1) / 2
        return torch.cat([(part @ centres.T - halves).argmax(1) for part in points.split(_BLOCK)])

    centres = points[torch.randperm(len(points), generator=source, device="cpu")[:count].to(points.device)]
    for _ in range(_LLOYD_STEPS):
        labels = nearest(centres)
        members = labels.bincount(minlength=len(centres))
        kept = members >= min(fewest, int(members.max()))
        centres = (torch.zeros_like(centres).index_add_(0, labels, points) / members.unsqueeze(1))[kept]
    labels = nearest(centres)
    groups = labels.argsort(stable=True).split(labels.bincount().tolist())
    return [group for group in groups if len(group) > 1]


def principal_directions(centred: Tensor, rank: int, source: torch.Generator) -> Tensor:
    """Rows U (rank,d) for which U^T conj(U) is the best approximation of that rank to the covariance of (n,d)."""
    count, length = centred.shape
    if 2 * (rank + _OVERSAMPLING) >= length:
        basis = torch.eye(length, dtype=centred.dtype, device=centred.device)
    else:
        basis = gaussian((length, rank + _OVERSAMPLING), source).to(centred)
        for _ in range(_POWER_STEPS):
            basis = torch.linalg.qr(centred.mH @ (centred @ basis)).Q
        centred = centred @ basis
    values, vectors = eigh((centred.mH @ centred).to(torch.complex128) / (count - 1))
    leading = slice(len(values) - rank, None)
    return (vectors[:, leading] * values[leading].clamp_min(0).sqrt()).mH.to(basis) @ basis.mH


def residual_variances(centred: Tensor, directions: Tensor) -> Tensor:
    """The variance (d) of each entry that the `directions` do not explain.

    The directions were fitted to these same samples, so the variance is corrected for the degrees of freedom they took.
    """
    count, rank = len(centred), len(directions)
    rest = abs2(centred).sum(0) / (count - 1) - abs2(directions).sum(0)
    return rest.clamp_min(0) * (count - 1) / max(count - 1 - rank, 1)
