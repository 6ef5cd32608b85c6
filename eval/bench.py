"""What all cases of the benchmark share. A case yields what it timed, and then how that compares with its target."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch

import torchcf
from eval.timing import Timing, peak_memory, race


class Row(NamedTuple):
    work: str
    timing: Timing


class Verdict(NamedTuple):
    target: str
    measured: str
    met: bool | None  # None: not measured


Findings = Iterator[Row | Verdict]


@dataclass(frozen=True)
class Bench:
    """`quick` shrinks the work, to check that it runs; its verdicts mean nothing."""

    device: torch.device
    repeats: int
    seed: int
    quick: bool
    against: str | None = None  # a commit

    def scaled(self, count: int) -> int:
        return max(count // 50, 2) if self.quick else count

    def draw(self, draws: int, preset: str = "strong-irs", **changes: Any) -> torchcf.Channels:
        scenario = torchcf.Scenario.preset(preset, **changes)
        return scenario.draw(draws, self.seed, dtype=torch.complex128, device=self.device)

    def large_network(self) -> torchcf.Channels:
        sizes = {"stations": self.scaled(64), "users": self.scaled(32), "elements": self.scaled(256)}
        return self.draw(1, "strong-irs", antennas=4, surfaces=16, **sizes)


def mean_rate(channels: torchcf.Channels, **options: Any) -> float:
    return torchcf.solve(channels, **options).sum_rate.mean().item()


def tenfold(bench: Bench, name: str, pair: list[torchcf.Channels], **options: Any) -> Findings:
    """Ten rounds on two networks, of which the second is ten times the first in one size."""
    options |= {"rounds": bench.scaled(10), "tolerance": 0}
    small, large = race(min(bench.repeats, 3), *(partial(mean_rate, part, **options) for part in pair))
    yield Row(f"{name}: {options['rounds']} rounds, small", small)
    yield Row(f"{name}: large", large)
    (less, more), time = (peak_memory(part, options) for part in pair), large.median / small.median
    memory = more.added / less.added if less and more else 0
    measured = f"time {time:.1f}×" + (f", memory {memory:.1f}×" if memory else "")
    yield Verdict(f"{name}: at most 12×", measured, max(time, memory) <= 12)
