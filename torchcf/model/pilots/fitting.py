"""Fitting a prior, and training patterns on the squared error of the estimate. Neither needs a solver."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchcf.errors import InputError
from torchcf.limits import check_memory
from torchcf.model.channels import Channels, Sizes
from torchcf.model.pilots.observation import Statistics, check_narrow, stacked
from torchcf.model.pilots.priors import FEWEST_SAMPLES, MixturePrior
from torchcf.settings import Count, checked
from torchcf.tensors import abs2, generator, unheard_of_seed

_SAMPLES = 30_000
"""The default number of training channels for one prior. Each of its 512 Gaussians then has about 60."""
_BATCH = 192
"""The training channels in one step of Adam. With 512 Gaussians, so many take about half a second."""
_MOST_NUMBERS = 2**22
"""The most entries of A that are drawn at once. It bounds the memory that drawing takes to some 100 MB."""
_PATTERN_RATE, _WEIGHT_RATE = 0.3, 1e-3
"""The first learning rates of the patterns, whose angles have radians to travel, and of a user's network."""


class Draws(NamedTuple):
    """Training draws: fresh ones of a scenario, or some of given channels."""

    source: Any
    sizes: Sizes  # of the channels, with the number of draws that the prior is fitted to
    pooled: bool  # true if the BSs stand at random, so that one prior serves them all
    seed: int

    @classmethod
    def of(cls, source: Any, draws: int | None, seed: int) -> "Draws":
        draws = checked("draws", draws, Count | None)
        if isinstance(source, Channels):
            check_narrow(source)
            source = source._apart()[:draws]
            return cls(source, source.sizes, False, seed)
        if not hasattr(source, "_truth"):
            raise InputError(f"pilots are fitted to a Scenario or to Channels, not to {type(source).__name__}")
        check_narrow(example := source._truth(1, 0)[0])
        pooled = source.station_area is not None and source.station_sites is None
        each = example.sizes.users * (example.sizes.stations if pooled else 1)
        return cls(source, example.sizes._replace(draws=draws or math.ceil(_SAMPLES / each)), pooled, seed)

    def batch(self, draws: int, *keys: int) -> tuple[Channels, Statistics | None]:
        if not isinstance(self.source, Channels):
            return self.source._truth(draws, unheard_of_seed(self.seed, *keys), statistics=True)
        return self.source[
            torch.randperm(len(self.source), generator=generator(self.seed, *keys), device="cpu")[:draws]
        ], None

    def matrices(self, bar: Any) -> Tensor:
        """All of A for the prior, (B,n,1+M,Nt) in single precision."""
        draws, stations, users, antennas, elements = self.sizes
        size, whole = max(_MOST_NUMBERS // (stations * users * (1 + elements) * antennas), 1), None
        for first in range(0, draws, size):
            count = min(size, draws - first)
            if isinstance(self.source, Channels):
                part = stacked(self.source[first : first + count]).detach()
            else:
                part = stacked(self.source._truth(count, unheard_of_seed(self.seed, 0, first))[0])
            if whole is None:
                whole = part.new_empty(stations, draws, *part.shape[2:], dtype=torch.complex64)
            whole[:, first : first + count] = part.transpose(0, 1)
            bar.update(count / draws)
        assert whole is not None
        return whole.view(1 if self.pooled else stations, -1, 1 + elements, antennas)


def check_fit(pilots: Any, draws: Draws, memory_limit: float) -> None:
    """Refuse a fit before any of its work."""
    count, stations, users, antennas, elements = draws.sizes
    pilots._prepare(draws.sizes)
    if pilots.options.patterns == "learned" and not elements:
        raise InputError("patterns are those of a surface, and these channels have none: leave out patterns=learned")
    if isinstance(pilots.estimator, MixturePrior) and not pilots.estimator.fitted:
        each = users * (stations if draws.pooled else 1)
        if count * each < FEWEST_SAMPLES:
            needed = math.ceil(FEWEST_SAMPLES / each)
            raise InputError(
                f"{count} training draws are too few for a prior: it needs {needed}, and gains from thousands"
            )
        # All of A and three working copies of one BS's part, in single precision.
        check_memory(
            "fitting this prior", count * (stations * users + 3 * each) * (1 + elements) * antennas / 2, memory_limit
        )


def fit(
    pilots: Any, draws: Draws, steps: int, progress: bool, logs: str | os.PathLike[str] | None, memory_limit: float
) -> None:
    check_fit(pilots, draws, memory_limit)
    with torch.inference_mode(False), torch.enable_grad(), _logging(logs) as log:
        if isinstance(prior := pilots.estimator, MixturePrior) and not prior.fitted:
            priors = 1 if draws.pooled else draws.sizes.stations
            with tqdm(
                desc="prior", total=1 + priors, disable=not progress, bar_format="{l_bar}{bar}| {elapsed}"
            ) as bar:
                prior.fit(draws.matrices(bar), draws.seed, lambda: bar.update(min(1, 1 + priors - bar.n)))
        steps = steps if any(x.requires_grad for x in pilots.parameters()) else 0
        if steps:
            _descend(pilots, draws, steps, progress, log)
        if logs is not None:
            with torch.no_grad():
                log(_relative_error(pilots, draws, steps), steps)


def _descend(pilots: Any, draws: Draws, steps: int, progress: bool, log: Any) -> None:
    groups: Any = [{"params": [pilots.angles], "lr": _PATTERN_RATE}, {"params": list(pilots.estimator.parameters())}]
    optimizer = torch.optim.Adam(groups, _WEIGHT_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in tqdm(range(steps), "patterns", disable=not progress, unit="step", mininterval=1):
        optimizer.zero_grad()
        error = _relative_error(pilots, draws, step)
        error.log().backward()
        optimizer.step()
        schedule.step()
        log(error, step)
    optimizer.zero_grad()


def _relative_error(pilots: Any, draws: Draws, step: int) -> Tensor:
    """The squared error of the estimate over the channel's power, on one batch.

    It is that of the cascaded rows, which the surface adds up coherently. The direct row counts too if there is no
    surface, or if the estimator is a user's own with weights to learn.
    """
    sizes = draws.sizes
    channels, statistics = draws.batch(math.ceil(_BATCH / (sizes.stations * sizes.users)), 1, step)
    truth, seen = pilots._observed(channels, statistics, draws.seed, 1, step)
    estimate = (pilots._answer(seen, False) if type(pilots.estimator) is MixturePrior else pilots._answer(seen))[0]
    errors, powers = (abs2(x).sum((0, 1, 2, 4)) for x in (estimate - truth, truth))
    parts = [slice(1, None)] if sizes.elements else []
    parts += [slice(1)] if not parts or (list(pilots.estimator.parameters()) and powers[0] > 0) else []
    return torch.stack([errors[rows].sum() / powers[rows].sum() for rows in parts]).mean()


@contextmanager
def _logging(folder: str | os.PathLike[str] | None) -> Iterator[Any]:
    with ExitStack() as stack:
        if folder is None:
            yield lambda *_: None
            return
        from torch.utils.tensorboard import SummaryWriter  # It is slow to load.

        writer = stack.enter_context(SummaryWriter(os.fspath(folder)))
        yield lambda error, step: writer.add_scalar(
            "pilots/squared_error_db", 10 * math.log10(error.item() + 1e-30), step
        )
