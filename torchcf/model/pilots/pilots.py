"""Pilots as a layer: from the true channels to channels that carry an estimate and its error."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.model.channels import Channels, Sizes, check_channels, joined
from torchcf.model.pilots.estimators import Known, LeastSquares
from torchcf.model.pilots.fitting import Draws, fit
from torchcf.model.pilots.observation import (
    Observation,
    Statistics,
    as_number,
    assigned,
    least_heard,
    real_antennas,
    stacked,
    statistics_of,
    summed,
    warn_of_foreign_covariance,
    with_stacked_estimate,
)
from torchcf.model.pilots.priors import MixturePrior
from torchcf.model.pilots.settings import PilotSettings
from torchcf.settings import Natural, checked
from torchcf.tensors import abs2, gaussian, generator, has_tangent, join, on_device, phasor, take, tree_map, uniform

_ESTIMATORS: dict[str, Callable[[], nn.Module]] = {
    "ls": LeastSquares,
    "known": Known,
    "lmmse": lambda: MixturePrior(1, None),
    "mixture": MixturePrior,
}
_PATTERN_STREAM, _NOISE_STREAM = 11, 12
"""The random streams of a seed for the patterns and the noise. A scenario uses the lower ones."""


class Pilots(nn.Module):
    r"""Uplink pilots, and the estimate that each BS makes of them alone. It is differentiable.

    The symbols are split into subframes of orthogonal sequences. In subframe t the surface holds the pattern ψ_t, and

    .. math:: y_t = \sum_{k \text{ of a sequence}} [1, \psi_t]\, A_{bk} + n

    where the first row of A is h^H, and the others are the cascaded channel diag(v^H) G.

    Args:
        length: the pilot symbols.
        power: of each user, in watts or as text such as "15 dBm". By default half of the BSs' mean limit.
        noise: at one antenna of a BS, likewise. By default the users' mean noise. Both defaults are each draw's own.
        sequences: by default one for each user, if the length allows. Where users outnumber them, each in turn takes
            the one that is least heard at its strongest BS.
        estimator: "ls", "known", "lmmse", "mixture", or a module of your own, as docs/pilots.md describes.
        patterns: "random" phases, or columns of a DFT once there are 1+M subframes. "learned" begins with those, and
            makes `angles` (T,M) a parameter that `fit` and `train` improve.
        seed: of the random patterns.

    Raises:
        InputError: if a setting is unknown or out of range.

    Example:
        >>> from torchcf import Scenario, solve
        >>> estimated = Pilots(length=200, estimator="ls")(Scenario().draw(8, seed=0), seed=1)
        >>> solve(estimated).sum_rate.shape  # It sees the estimate, and is scored on the truth.
        torch.Size([8])
    """

    calls: Tensor

    def __init__(
        self,
        length: int,
        *,
        power: Any = None,
        noise: Any = None,
        sequences: int | None = None,
        estimator: str | nn.Module = "mixture",
        patterns: str = "random",
        seed: int = 0,
    ) -> None:
        super().__init__()
        given = {"length": length, "power": power, "noise": noise, "sequences": sequences, "patterns": patterns}
        self.options = PilotSettings.of(given | {"estimator": _name(estimator)})
        self.seed = checked("seed", seed, Natural)
        with torch.inference_mode(False):  # A tensor of that mode could never be changed outside it.
            self.estimator = estimator if isinstance(estimator, nn.Module) else _ESTIMATORS[estimator]()
            # The first channels give the angles their sizes.
            self.angles = nn.Parameter(torch.empty(0, 0), requires_grad=patterns == "learned")
            self.register_buffer("calls", torch.zeros((), dtype=torch.int64))

    @property
    def settings(self) -> dict[str, Any]:
        """Its arguments."""
        return dataclasses.asdict(self.options) | {"seed": self.seed}

    def forward(self, channels: Channels, seed: int | None = None) -> Channels:
        """Send the pilots over some channels, and estimate them.

        Args:
            channels: the truth.
            seed: of the noise. With none, each call in training mode has new noise, and each in evaluation the same.

        Returns:
            The same channels with an estimate and its `estimate_error`, in place of any that they had.

        Raises:
            InputError: if the network is wide, the pilots' length does not suit its users, or the prior is not fitted
                to it.
        """
        check_channels(channels)
        if seed is None and self.training:
            self.calls += 1
        keys = (self.seed, int(self.calls) * self.training, 0) if seed is None else (checked("seed", seed, Natural),)
        return self._estimated(channels, None, *keys)

    def fit(
        self,
        source: Any,
        *,
        draws: int | None = None,
        steps: int = 120,
        seed: int = 0,
        progress: bool = False,
        logs: str | os.PathLike[str] | None = None,
        memory_limit: float = MEMORY_LIMIT,
    ) -> Self:
        """Fit the prior, unless it is fitted. Then train what has a gradient, on the squared error of the estimate.

        Args:
            source: a `Scenario`, which is drawn at seeds that no experiment has, or `Channels` to train on.
            draws: for the prior. By default all of the channels, or as many as give each BS 30,000 users.
            steps: of Adam, for learned patterns and for the parameters of an estimator of your own.
            seed: of the draws, the clusters and the noise.
            progress: show a bar.
            logs: a folder for TensorBoard.
            memory_limit: in GB. A larger fit is refused before it starts.

        Returns:
            These same pilots, fitted.

        Raises:
            InputError: if there are too few draws, the sizes do not fit, or the fit needs too much memory.
        """
        fit(
            self,
            Draws.of(source, draws, checked("seed", seed, Natural)),
            checked("steps", steps, Natural),
            progress,
            logs,
            memory_limit,
        )
        return self

    def _prepare(self, sizes: Sizes) -> int:
        """Refuse sizes that do not fit, and make the patterns if there are none. Return the number of sequences."""
        sequences, subframes = self.options.split(sizes.users)
        if isinstance(self.estimator, MixturePrior):
            self.estimator.check(sizes.stations, 1 + sizes.elements, sizes.antennas, sequences < sizes.users)
        if self.angles.shape != (shape := (subframes, sizes.elements)):
            if len(self.angles) and self.options.patterns == "learned":
                raise InputError(
                    f"the learned patterns are for (subframes, M) = {tuple(self.angles.shape)}, not {shape}"
                )
            with torch.inference_mode(False):
                self.angles.data = _first_angles(*shape, self.seed).to(self.angles)
        return sequences

    def _observed(self, channels: Channels, statistics: Statistics | None, *keys: int) -> tuple[Tensor, Observation]:
        """The true A, and what the BSs hear of it. Where the noise differs by draw, it is a tensor (S)."""
        matrices, sequences = stacked(channels), self._prepare(channels.sizes)
        (draws, stations, users, antennas, _), angles = channels.sizes, self.angles.to(matrices.real)
        probes = phasor(torch.nn.functional.pad(angles, (1, 0)))
        power = self.options.power or channels.power.mean(-1).double() / 2
        variance = (self.options.noise or channels.noise.mean(-1).double()) / (sequences * power)
        variance = as_number(variance) if isinstance(variance, Tensor) else variance

        chosen = assigned(matrices, statistics, sequences)
        if statistics is None and channels.realizations > 1:  # The sequences stay for the whole drop.
            chosen = least_heard(abs2(matrices.detach()).mean((0, 4)).sum(2)[None], sequences).expand(draws, -1)
        sharing, shape = chosen.unsqueeze(2) == chosen.unsqueeze(1), (draws, stations, users, len(probes), antennas)
        noise = gaussian(shape, generator(keys[0], _NOISE_STREAM, *keys[1:])).to(matrices)
        noise = noise * on_device(variance, noise).sqrt().to(noise.real).view(-1, 1, 1, 1, 1)
        received = summed(probes @ matrices, sharing) + noise.gather(2, chosen.view(draws, 1, -1, 1, 1).expand(shape))
        received = received * real_antennas(matrices)
        return matrices, Observation(
            received, probes, variance, sharing, statistics if type(self.estimator) is Known else None
        )

    def _answer(self, seen: Observation, *options: Any) -> tuple[Tensor, Tensor | None]:
        """The estimate of A and its error. An estimator takes one level of noise, so each level has its own call."""
        if not isinstance(seen.noise, Tensor) or not seen.noise.ndim:
            return self._checked_answer(seen, *options)
        groups = _draws_by_level(seen.noise)
        answers = [self._checked_answer(seen.of_draws(draws), *options) for draws in groups]
        return take(join(answers), torch.cat(groups).argsort())

    def _checked_answer(self, seen: Observation, *options: Any) -> tuple[Tensor, Tensor | None]:
        """Call the estimator on the device of its weights, and check that it returns an estimate of A."""
        device = next(itertools.chain(self.estimator.parameters(), self.estimator.buffers()), seen.received).device
        if type(self.estimator) is MixturePrior:  # It takes its own weights to the draws.
            device = seen.received.device
        answer = self.estimator(tree_map(lambda x: x.to(device), seen), *options)
        estimate, error = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
        shape = (*seen.received.shape[:3], seen.probes.shape[1], seen.received.shape[4])
        if not isinstance(estimate, Tensor) or estimate.shape != shape or not estimate.is_complex():
            found = (
                f"{estimate.dtype} {tuple(estimate.shape)}" if isinstance(estimate, Tensor) else type(estimate).__name__
            )
            name = type(self.estimator).__name__
            raise InputError(
                f"the estimator {name} returned {found}, but must return a complex (S,B,K,1+M,Nt) = {shape}"
            )
        return estimate.to(seen.received), tree_map(lambda x: x.to(seen.received.device), error)

    def _estimated(self, channels: Channels, statistics: Statistics | None, *keys: int) -> Channels:
        if channels.realizations > 1 and channels.drops > 1:
            return joined([self._estimated(drop, None, *keys, n) for n, drop in enumerate(channels._each_drop())])
        if statistics is None and type(self.estimator) is Known:
            warn_of_foreign_covariance(channels)
        truth, seen = self._observed(channels, statistics or statistics_of(channels), *keys)
        estimate, error = self._answer(seen)
        return with_stacked_estimate(channels, estimate * real_antennas(truth), error)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        if (angles := state_dict.get(f"{prefix}angles")) is not None and angles.shape != self.angles.shape:
            with torch.inference_mode(False):
                self.angles.data = self.angles.new_empty(angles.shape)
        super()._load_from_state_dict(state_dict, prefix, *more)


def _draws_by_level(noise: Tensor) -> list[Tensor]:
    """The indices of the draws that have the same noise (S). Each draw stands alone if its level has a gradient."""
    if noise.requires_grad or has_tangent(noise):
        return list(torch.arange(len(noise), device=noise.device).split(1))
    _, levels, counts = noise.unique(return_inverse=True, return_counts=True)
    return list(levels.argsort(stable=True).split(counts.tolist()))


def _name(estimator: Any) -> Any:
    """The name under which the settings keep an estimator. A user's own module has none, and gets the default."""
    if not isinstance(estimator, nn.Module):
        return estimator
    return {LeastSquares: "ls", Known: "known"}.get(type(estimator), "mixture")


def _first_angles(subframes: int, elements: int, seed: int) -> Tensor:
    """The patterns (T,M) in radians: columns of a DFT if there are enough subframes, and otherwise random."""
    if subframes > elements:
        turns = torch.arange(subframes, device="cpu").outer(torch.arange(1, elements + 1, device="cpu")) % subframes
        return turns.double() * (-2 * math.pi / subframes)
    return 2 * math.pi * uniform(subframes, elements, source=generator(seed, _PATTERN_STREAM))
