"""The cases of the benchmark that cover all methods, and the commands."""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import torchcf
from eval import reference
from eval.bench import Bench, Findings, Row, Verdict, mean_rate, tenfold
from eval.timing import Timing, peak_memory, race, stopwatch
from torchcf.solvers.registry import make_solver

_METHODS = ("admm", "relay", "quasi-newton")


def against_reference(bench: Bench) -> Findings:
    many, rounds = bench.draw(bench.scaled(1000), "paper"), bench.scaled(30)
    few = many[: bench.scaled(16)]
    draws = [reference.arrays(few.to("cpu"), s) for s in range(len(few))]
    batched = partial(mean_rate, method="admm", rounds=rounds, tolerance=0)

    def literal() -> float:
        return float(np.mean([list(reference.admm(*draw, rounds=rounds))[-1][2] for draw in draws]))

    def singly() -> float:
        return float(np.mean([batched(few[s]) for s in range(len(few))]))

    works = literal, singly, partial(batched, many), partial(batched, many.to(dtype=torch.complex64))
    counts = len(few), len(few), len(many), len(many)
    slow, one, double, single = (t.per(n) for t, n in zip(race(bench.repeats, *works), counts, strict=True))
    yield Row(f"NumPy reference, {rounds} rounds, a draw of the first {len(few)}", slow)
    yield Row("`admm`, the same draws one at a time", one)
    yield Row(f"`admm`, a draw of {len(many):,}", double)
    yield Row("the same in complex64", single)
    for name, timing, same in (("complex128", double, 1e-6), ("complex64", single, 1e-3)):
        gap, gain = abs(batched(few.to(dtype=getattr(torch, name))) - (slow.rate or 0)), slow.median / timing.median
        target = f"`admm` in a batch, {name}: ≥ 30× the reference, at the same rate"
        yield Verdict(target, f"{gain:.0f}×; rates differ by {gap:.0e}", gain >= 30 and gap < same)
    gain = slow.median / one.median
    yield Verdict("`admm`, one draw: no slower than the reference", f"{gain:.2f}× as fast", gain >= 1)


def to_the_best_rate(bench: Bench) -> Findings:
    channels = bench.draw(bench.scaled(256))
    best = torchcf.QuasiNewton(starts=bench.scaled(16))(channels).sum_rate.numpy(force=True)

    def timed(name: str, trace: NDArray[Any], run: Callable[[int], float]) -> Row:
        """`run` with the fewest rounds at which `trace` reaches 99 % of the best rate of its draws."""
        reached = np.flatnonzero(trace.mean(0) >= 0.99 * best[: len(trace)].mean())
        rounds = max(int(reached[0]), 1) if len(reached) else trace.shape[1] - 1
        (timing,) = race(min(bench.repeats, 3) if rounds > 100 else bench.repeats, partial(run, rounds))
        note = "to 99 %" if len(reached) else "is its cap, short of 99 %"
        return Row(f"{name}: {rounds} rounds {note}, a draw of {len(trace)}", timing.per(len(trace)))

    def library(method: str, cap: int, **options: Any) -> Row:
        solver = partial(make_solver, method, tolerance=0, **options)
        trace = solver(rounds=bench.scaled(cap))(channels, trace=True).trace.sum_rate.numpy(force=True)
        name = " ".join([f"`{method}`", *(f"{key}={value}" for key, value in options.items())])
        return timed(name, trace, lambda rounds: solver(rounds=rounds)(channels).sum_rate.mean().item())

    yield (ours := library("quasi-newton", 60))
    yield library("relay", 60)
    rivals = [library("centralized", 800, start="rzf", mm_steps=steps) for steps in (5, 20)]
    yield from rivals
    gain = min(row.timing.median for row in rivals) / ours.timing.median
    yield Verdict("to 99 % of the best rate: `quasi-newton` ≥ 20× `centralized`", f"{gain:.0f}×", gain >= 20)

    target = "and ≥ 100× pymanopt, a draw"
    if not importlib.util.find_spec("pymanopt"):
        yield Verdict(target, "needs `pip install '.[benchmark]'`", None)
        return
    from eval.manifold import Draw

    draws = [Draw(channels[s].to("cpu")) for s in range(bench.scaled(32))]
    trace = np.stack([draw.solve(bench.scaled(1000), trace=True) for draw in draws])
    yield (rival := timed("pymanopt CG", trace, lambda rounds: float(np.mean([d.solve(rounds) for d in draws]))))
    gain = rival.timing.median / ours.timing.median
    yield Verdict(target, f"{gain:.0f}×", gain >= 100)


def growth(bench: Bench) -> Findings:
    elements, draws = bench.scaled(256), bench.scaled(1000)
    pairs = {
        f"M from {4 * elements:,} to {40 * elements:,}": [
            bench.draw(bench.scaled(32), surfaces=4, elements=n) for n in (elements, 10 * elements)
        ],
        f"draws from {draws:,} to {10 * draws:,}": [bench.draw(n) for n in (draws, 10 * draws)],
    }
    for name, pair in pairs.items():
        for method in _METHODS[: 1 if bench.quick else None]:
            yield from tenfold(bench, f"`{method}`, {name}", pair, method=method)


def more_stations(bench: Bench) -> Findings:
    pair, rounds = [bench.draw(bench.scaled(100), stations=count) for count in (4, 40)], bench.scaled(20)
    for method, limit in (("admm", 15), ("relay", 12)):
        # The time of a round is what more rounds add, which leaves the start-up out.
        runs = [partial(mean_rate, x, method=method, rounds=n, tolerance=0) for x in pair for n in (1, rounds + 1)]
        timings, medians = race(bench.repeats, *runs), []
        for part, short, long in zip(pair, timings[::2], timings[1::2], strict=True):
            timing = Timing([seconds - short.median for seconds in long.seconds], long.rate).per(rounds)
            medians.append(timing.median)
            yield Row(f"`{method}`, one round, {len(part)} draws, B = {part.sizes.stations}", timing)
        ratio = medians[1] / medians[0]
        yield Verdict(f"`{method}`, B from 4 to 40: a round at most {limit}×", f"{ratio:.1f}×", ratio <= limit)


def one_large_network(bench: Bench) -> Findings:
    channels = bench.large_network()
    name = "B = {1}, K = {2}, Nt = {3}, M = {4:,}".format(*channels.sizes)
    for options in ({"method": "quasi-newton"}, {"method": "relay", "rounds": 30, "tolerance": 0}):
        (timing,) = race(min(bench.repeats, 3), partial(mean_rate, channels, **options))
        yield Row(f"`{options['method']}`, {name}", timing)
        size = memory.whole / 1e9 if (memory := peak_memory(channels, options)) else 0
        measured = f"{timing.median:.1f} s" + (f", {size:.2f} GB" if size else "")
        yield Verdict(f"`{options['method']}`, {name}: under 60 s and 2 GB", measured, timing.median < 60 and size < 2)


def commands(bench: Bench) -> Findings:
    def command(*arguments: str) -> None:
        subprocess.run([sys.executable, "-m", "torchcf", *arguments], check=True, capture_output=True)

    def reproduce() -> None:
        with tempfile.TemporaryDirectory() as out:
            command("reproduce", "--out", out, "--device", str(bench.device), *["--quick"] * bench.quick)

    (timing,) = race(bench.repeats, partial(command, "--help"))
    yield Row("`torchcf --help`", timing)
    yield Verdict("`torchcf --help`: under 0.5 s", f"{timing.median:.2f} s", timing.median < 0.5)
    timing = Timing([stopwatch(reproduce)])
    yield Row("`python -m eval.reproduce`, once", timing)
    yield Verdict("`python -m eval.reproduce`: under 5 minutes", f"{timing.median:.0f} s", timing.median < 300)

    def compare() -> None:
        curves = [f"--method={name}" for name in ("quasi-newton", "relay", "admm", "random-phases", "no-irs")]
        powers = ",".join(f"{dbm}dBm" for dbm in range(-10, 25, 5))
        with tempfile.TemporaryDirectory() as out:
            where = "--out", out, "--device", str(bench.device), "--draws", str(bench.scaled(100))
            command("compare", "--scenario", "strong-irs", *curves, "--vary", f"power={powers}", *where)

    timing = Timing([stopwatch(compare)])
    yield Row("`torchcf compare`: five curves, seven powers, 100 draws, once", timing)
    yield Verdict("`torchcf compare`: under a minute", f"{timing.median:.0f} s", timing.median < 60)
