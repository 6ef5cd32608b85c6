"""Estimators that are the posterior mean under a prior, which is fitted to training draws."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchcf.errors import InputError
from torchcf.model.pilots.clustering import clustered, principal_directions, residual_variances
from torchcf.model.pilots.observation import Observation, real_antennas
from torchcf.model.pilots.posterior import Components, Posterior
from torchcf.settings import Count, Natural, checked
from torchcf.tensors import abs2, generator, to_double

FEWEST_SAMPLES = 100
"""The fewest training channels of one BS. With fewer, even a mean and a few directions would be mostly chance."""
_SAMPLES_A_DIRECTION = 8
"""The training channels for each principal direction. With fewer, it is mostly noise, and the error is understated."""
_LONGEST_FULL_RANK, _REDUCED_RANK = 1024, 256
"""`lmmse` keeps the whole covariance if A has at most 1,024 entries. Beyond that, 256 directions bound its cost."""


class MixturePrior(nn.Module):
    """The estimator `mixture`: the posterior mean under a Gaussian mixture, which is fitted for each BS.

    Each Gaussian has a covariance of low rank plus a diagonal. A user's position has two or three numbers, so its
    channel lies near a thin curved sheet, which one Gaussian cannot follow. All users are pooled. One prior serves
    every length, power and pattern of the pilots.

    Args:
        components: the most Gaussians. Each needs some 24 training channels, so a small set gives fewer.
        rank: of each covariance's low-rank part. None is the whole covariance, and with one component that is `lmmse`.

    Raises:
        InputError: if an argument is out of range.

    Example:
        >>> from torchcf import Pilots, Scenario
        >>> scenario = Scenario(stations=1, surfaces=1)
        >>> pilots = Pilots(length=8, estimator=MixturePrior(components=8)).fit(scenario, draws=100)
        >>> pilots(scenario.draw(5, seed=0), seed=0).estimate_error.shape
        torch.Size([5, 1, 4])
    """

    weights: Tensor
    shapes: Tensor
    rests: Tensor

    def __init__(self, components: int = 512, rank: int | None = 2) -> None:
        super().__init__()
        self.components, self.rank = checked("components", components, Count), checked("rank", rank, Natural | None)
        for name in Components._fields:  # They lead with the BSs. Complex ones are stored as real pairs.
            self.register_buffer(name, torch.empty(0))

    @property
    def fitted(self) -> bool:
        return bool(len(self.weights))

    @torch.inference_mode(False)
    @torch.no_grad()
    def fit(self, matrices: Tensor, seed: int = 0, progress: Callable[[], object] | None = None) -> None:
        """Fit to channels A (B,n,1+M,Nt). With B = 1, one prior serves every BS. `progress` is called for each BS."""
        fits = []
        for station, samples in enumerate(matrices):
            real = real_antennas(samples).flatten()
            with torch.autocast(samples.device.type, enabled=False):  # Half precision would move the clusters.
                found = self._components(samples if real.all() else samples[..., real], generator(seed, station))
            fits.append(found._replace(shapes=_filled(found.shapes, real)))
            if progress:
                progress()
        most = max(fit.shapes.shape[1] for fit in fits)  # A BS with fewer antennas may have fewer directions.
        fits = [fit._replace(shapes=pad(fit.shapes, (0, 0, 0, 0, 0, most - fit.shapes.shape[1]))) for fit in fits]
        weights, shapes, rests = (nn.utils.rnn.pad_sequence(list(parts), True) for parts in zip(*fits, strict=True))
        self.weights, self.shapes, self.rests = weights, torch.view_as_real(shapes), rests

    def check(self, stations: int, rows: int, antennas: int, shared: bool) -> None:
        """Refuse shared sequences, and channels of other sizes than the prior was fitted to."""
        if shared:
            raise InputError(
                "a fitted prior pools the users, so it cannot tell apart those who share a sequence: "
                "give each user a sequence, or use the estimator ls or, in a scenario or with a `covariance`, known"
            )
        if not self.fitted:
            return
        own, (own_rows, own_antennas) = len(self.shapes), self.shapes.shape[3:5]
        if own not in (1, stations) or (own_rows, own_antennas) != (rows, antennas):
            raise InputError(
                f"the prior is for B = {own} BSs, Nt = {own_antennas} antennas and M = {own_rows - 1} elements, "
                f"but the channels have B = {stations}, Nt = {antennas} and M = {rows - 1}: fit another"
            )

    def forward(self, seen: Observation, with_error: bool = True) -> tuple[Tensor, Tensor | None]:
        """Estimate the channels from the received pilots.

        Args:
            seen: what the BSs have received, with the patterns and the noise variance.
            with_error: false skips the error, which saves time in training.

        Returns:
            The estimate of A (S,B,K,1+M,Nt), and the variance (S,B,K) of an entry of its error, or None.

        Raises:
            InputError: if the prior has not been fitted.
        """
        if not self.fitted:
            raise InputError("the prior has not been fitted: call Pilots.fit, or give --train")
        received, probes = to_double(seen.received), to_double(seen.probes)
        means, errors = [], []
        for station, own in enumerate(received.split(1, 1) if len(self.shapes) > 1 else [received]):
            weights, shapes, rests = (
                to_double(x[station]).to(own.device) for x in (self.weights, self.shapes, self.rests)
            )
            shapes = torch.view_as_complex(shapes)
            real = real_antennas(shapes.flatten(0, 1)).flatten()
            posterior = Posterior(Components(weights, shapes[..., real], rests), probes, seen.noise)
            mean, error = posterior(own.flatten(0, 2)[..., real], with_error)
            means.append(_filled(mean, real).unflatten(0, own.shape[:3]).to(seen.received))
            errors += [] if error is None else [error.view(own.shape[:3]) / real.sum()]
        return torch.cat(means, 1), torch.cat(errors, 1) if errors else None

    def _components(self, samples: Tensor, source: torch.Generator) -> Components:
        count, rows, antennas = samples.shape
        # A strong direct row would decide the clusters alone. So it is scaled to the power of the other rows.
        powers = torch.stack([abs2(part).mean((0, 2)) for part in samples.split(1024)]).mean(0).double()
        powers[1:] = powers[1:].mean()
        scale = powers.where(powers > 0, 1).sqrt().to(samples.real).unsqueeze(1)

        length = rows * antennas
        rank = (
            (length if length <= _LONGEST_FULL_RANK else _REDUCED_RANK) if self.rank is None else min(self.rank, length)
        )
        rank = min(rank, count // _SAMPLES_A_DIRECTION)
        usual = _SAMPLES_A_DIRECTION * (rank + 1)
        flat = (samples / scale).flatten(1)
        found = []
        for members in clustered(flat, max(min(self.components, count // usual), 1), usual // 2, source):
            centred = flat[members]
            mean = centred.mean(0, keepdim=True)
            directions = principal_directions(centred.sub_(mean), rank, source)
            rest = residual_variances(centred, directions).view(rows, antennas).mean(1)
            rest[1:] = rest[1:].mean()
            shapes = torch.cat([mean, directions]).view(-1, rows, antennas) * scale
            found.append((rest.new_tensor(len(members) / count), shapes, rest * scale[:, 0].square()))
        return Components(*map(torch.stack, zip(*found, strict=True)))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        """Give the buffers the sizes of the fit that is being loaded."""
        for name in Components._fields:
            if prefix + name in state_dict:
                with torch.inference_mode(False):
                    setattr(self, name, torch.empty_like(state_dict[prefix + name], device=self.weights.device))
        super()._load_from_state_dict(state_dict, prefix, *more)


def _filled(values: Tensor, real: Tensor) -> Tensor:
    """Values for the `real` antennas (Nt) alone, with zeros for the others."""
    return values.new_zeros(*values.shape[:-1], len(real)).index_copy(-1, real.nonzero()[:, 0], values)
