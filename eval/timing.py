"""Measuring time and memory."""

import multiprocessing
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch

import torchcf
from torchcf.defaults import DROP_METHODS


class Timing(NamedTuple):
    """Seconds of each repeat, and the mean sum-rate that they gave."""

    seconds: list[float]
    rate: float | None = None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def per(self, count: int) -> "Timing":
        return Timing([seconds / count for seconds in self.seconds], self.rate)

    def __str__(self) -> str:
        scale, unit = (1, "s") if self.median >= 1 else (1e3, "ms")
        middle, low, high = (
            f"{float(f'{scale * x:.3g}'):g}" for x in (self.median, min(self.seconds), max(self.seconds))
        )
        return f"{middle} {unit}" + (f" ({low}–{high})" if len(self.seconds) > 1 else "")


def stopwatch(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def race(repeats: int, *works: Callable[[], float | None]) -> list[Timing]:
    """Time each work after one warm-up. They take turns, so that a busy spell of the machine hits all alike.

    A work returns its mean rate as a number, which also makes the host wait for the device.
    """
    timings = [Timing([], work()) for work in works]
    for _ in range(repeats):
        for work, timing in zip(works, timings, strict=True):
            timing.seconds.append(stopwatch(work))
    return timings


def differentiated(channels: torchcf.Channels, output: str, **options: Any) -> float:
    """Solve, and take the gradient of the first user's or element's `output` in all three links."""
    links = {name: getattr(channels, name).detach().requires_grad_() for name in ("direct", "bs_irs", "irs_ue")}
    solution = torchcf.solve(channels.replace(**links), **options)
    getattr(solution, output).reshape(len(channels), -1)[:, 0].real.sum().backward()
    return solution.sum_rate.mean().item()


class Memory(NamedTuple):
    """Peak bytes of one solve."""

    added: int  # by the channels and the solve
    whole: int  # with Python and torch


def peak_memory(channels: torchcf.Channels, options: dict[str, Any], output: str | None = None) -> Memory | None:
    """Solve in a fresh process, and differentiate any `output`. None where there is no /proc to read the peak from."""
    if not Path("/proc/self/status").exists():
        return None
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        torchcf.save_channels(path := f"{folder}/channels.npz", channels)
        return pool.submit(_measure, path, channels.direct.device, options, output).result()


def _measure(path: str, device: torch.device, options: dict[str, Any], output: str | None) -> Memory:
    def resident(field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    def work(channels: torchcf.Channels) -> object:
        return differentiated(channels, output, **options) if output else torchcf.solve(channels, **options)

    realizations = 100 if options.get("method") in DROP_METHODS else 1
    work(torchcf.Scenario(side="alternate", realizations=realizations).draw(2, seed=0, device=device))
    before = resident("VmRSS")
    work(torchcf.load_channels(path, device=device))
    if device.type == "cuda":
        return Memory(torch.cuda.max_memory_allocated(device), torch.cuda.max_memory_reserved(device))
    return Memory(max(resident("VmHWM") - before, 1), resident("VmHWM"))
