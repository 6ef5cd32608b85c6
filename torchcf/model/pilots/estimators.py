"""The estimators that need no training. Each gives the estimate of A, and the variance of an entry of its error."""

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.model.pilots.observation import Observation, summed
from torchcf.tensors import abs2, to_double


class LeastSquares(nn.Module):
    """Of least norm, so the users of a sequence get equal shares of what is heard.

    With a subframe for each row of A and a sequence for each user, the stated error is exact. Otherwise it is a guess:
    that what was not measured is as strong as what was.
    """

    def forward(self, seen: Observation) -> tuple[Tensor, Tensor]:
        (subframes, rows), sharers = seen.probes.shape, seen.sharing.sum(2)[:, None]
        inverse = torch.linalg.pinv(to_double(seen.probes))
        estimate = (inverse.to(seen.received) @ seen.received) / sharers[..., None, None]
        from_noise = seen.noise * abs2(inverse).sum() / sharers.square()
        measured = (abs2(estimate).mean(4).sum(3) - from_noise).clamp_min(0)
        return estimate, from_noise + measured * (sharers * rows / min(subframes, rows) - 1)


class Known(nn.Module):
    """The linear estimate of least error, from each link's true mean and variance. Shared sequences contaminate it."""

    def forward(self, seen: Observation) -> tuple[Tensor, Tensor]:
        if seen.statistics is None:
            raise InputError(
                "the estimator known needs each link's mean and variance, which only a scenario has: "
                "use Scenario.draw with pilots, or choose ls, lmmse or mixture"
            )
        probes, mean, variance = to_double(seen.probes), *map(to_double, seen.statistics)
        surprise = to_double(seen.received) - summed(probes @ mean, seen.sharing)
        covariance = (probes * summed(variance, seen.sharing).unsqueeze(3)) @ probes.mH
        covariance = covariance + seen.noise * torch.eye(len(probes), dtype=variance.dtype, device=probes.device)
        cross = probes * variance.unsqueeze(3)
        gain = torch.linalg.solve_ex(covariance, cross).result
        error = variance.sum(3) - (cross.conj() * gain).real.sum((3, 4))
        return mean + gain.mH @ surprise, error.clamp_min(0)
