"""The cases of the benchmark for `quasi-newton`: against an earlier commit, on wide networks, on other surfaces."""

import cProfile
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch

import torchcf
from eval import known, release
from eval.bench import Bench, Findings, Row, Verdict, mean_rate, tenfold
from eval.timing import Timing, race

_SURFACES = ("lossy", "active,power=0.1mW,noise=-84dBm", "star", "star,coupled", "beyond-diagonal,group=4")


def _rounds_to(goal: float, trace: Sequence[float]) -> int:
    """The fewest rounds that reach `goal`, or all of them."""
    return next((max(n, 1) for n, rate in enumerate(trace) if rate >= goal), len(trace) - 1)


def _trace(channels: torchcf.Channels, **options: Any) -> list[float]:
    return torchcf.QuasiNewton(**options)(channels, trace=True).trace.sum_rate.mean(0).tolist()


def against_release(bench: Bench) -> Findings:
    with release.started(bench.against) if bench.against else nullcontext() as old:
        if old is None:
            yield Verdict("against an earlier commit", "needs git, and --against with a commit that it has", None)
            return
        batch = bench.draw(bench.scaled(256))
        singles, large = [batch[s] for s in range(min(8, len(batch)))], bench.large_network()
        few = bench.scaled(32)
        wide = bench.draw(bench.scaled(8), subcarriers=8, user_antennas=2, power="20 dBm")
        works: dict[str, tuple[list[torchcf.Channels], dict[str, Any]]] = {
            f"the default solve of {len(batch)} draws": ([batch], {}),
            "the default solve of one draw": (singles, {}),
            "12 rounds": ([batch], {"rounds": 12}),
            "the large network": ([large], {}),
            "more users than antennas": ([bench.draw(few, users=12, antennas=2, power="20 dBm")], {}),
            "a wide network": ([wide], {}),
            "`min-rate`": ([batch[:few]], {"objective": "min-rate"}),
            "`beyond-diagonal`": ([batch[:few]], {"surface": "beyond-diagonal,group=4"}),
            "two bits": ([batch[:few]], {"bits": 2}),
            "`relay`": ([batch], {"method": "relay", "rounds": 10}),
            "`admm`": ([batch], {"method": "admm", "rounds": 10}),
        }
        for name, (parts, options) in list(works.items())[: 2 if bench.quick else None]:
            sides = (
                partial(_mean, old.rate, list(map(old.load, parts)), options),
                partial(_mean, mean_rate, parts, options),
            )
            then, now = (timing.per(len(parts)) for timing in race(bench.repeats, *sides))
            yield Row(f"{name}: {bench.against}", then)
            yield Row(f"{name}: now", now)
            gain = then.median / now.median
            yield Verdict(f"{name}: at most 10 % slower than {bench.against}", f"{gain:.2f}× as fast", 1.1 * gain >= 1)


def calls_of(channels: torchcf.Channels, **options: Any) -> int:
    """The calls of Python functions that a solve by `quasi-newton` makes."""
    (profile := cProfile.Profile(builtins=False)).runcall(torchcf.QuasiNewton(**options), channels)
    return sum(entry.callcount for entry in profile.getstats())


def calls_a_round(count: Callable[..., int]) -> float:
    """What 20 more rounds add to the `count` of a solve, after one that warms up. No draw stops early."""
    _, short, long = (count(rounds=rounds, tolerance=1e-300) for rounds in (2, 10, 30))
    return (long - short) / 20


def python_calls(bench: Bench) -> Findings:
    """The time of a small solve goes into Python's calls. Unlike that time, their count is the same in every run."""
    with release.started(bench.against) if bench.against else nullcontext() as old:
        for channels in (bench.draw(1), bench.draw(8)):
            name, now = f"Python calls in a round, S = {len(channels)}", calls_a_round(partial(calls_of, channels))
            if old is None:
                yield Verdict(name, f"{now:.0f}; --against gives those of a commit", None)
                continue
            then = calls_a_round(partial(old.calls, old.load(channels)))
            target = f"{name}: at most 1.25× those of {bench.against}"
            yield Verdict(target, f"{now:.0f} and {then:.0f}: {now / then:.2f}×", now <= 1.25 * then)


def _mean(rate: Callable[..., float], parts: Sequence[Any], options: dict[str, Any]) -> float:
    return float(np.mean([rate(part, **options) for part in parts]))


def round_against_products(bench: Bench) -> Findings:
    """A round cannot avoid two products with G: one for H, and one for the gradient in φ."""
    channels = bench.large_network()
    v, g, rounds = channels.irs_ue[0].contiguous(), channels.bs_irs[0].transpose(0, 1).flatten(1), bench.scaled(40)

    def products() -> None:
        for _ in range(rounds):
            ((v @ g) @ g.mT)[0, 0].item()

    runs = (partial(mean_rate, channels, rounds=count, tolerance=0) for count in (1, rounds + 1))
    bare, short, long = race(bench.repeats, products, *runs)
    one = Timing([seconds - short.median for seconds in long.seconds]).per(rounds)
    yield Row("the large network: its two products", bare.per(rounds))
    yield Row("the large network: one round", one)
    ratio = one.median / bare.per(rounds).median
    yield Verdict("the large network: a round at most 3× its two products", f"{ratio:.1f}×", ratio <= 3)


def wide_networks(bench: Bench) -> Findings:
    sizes: dict[str, Any] = {"user_antennas": 2, "surfaces": 4, "elements": bench.scaled(64), "power": "20 dBm"}
    count = bench.scaled(64)
    pair = [bench.draw(bench.scaled(4), subcarriers=n, **sizes) for n in (count, 10 * count)]
    yield from tenfold(bench, f"F from {count} to {10 * count}", pair)
    channels = pair[0][0]
    trace = _trace(channels)
    rounds = _rounds_to(0.99 * trace[-1], trace)
    (timing,) = race(bench.repeats, partial(mean_rate, channels, rounds=rounds))
    name = f"one draw with F = {count}, Nr = 2, M = {channels.sizes.elements}"
    yield Row(f"{name}: {rounds} rounds to 99 % of {trace[-1]:.3f}", timing)
    yield Verdict(f"{name}: 99 % within 1 s", f"{timing.median:.2f} s", timing.median < 1)


def surfaces(bench: Bench) -> Findings:
    count = bench.scaled(256)
    pair = [bench.draw(bench.scaled(32), surfaces=4, elements=n, side="alternate") for n in (count, 10 * count)]
    for surface in _SURFACES[: 1 if bench.quick else None]:
        yield from tenfold(bench, f"`{surface}`, M from {4 * count:,} to {40 * count:,}", pair, surface=surface)

    target, slowest = "each known case of another surface or objective: under 0.1 s a draw", 0.0
    if not known.FOLDER.is_dir():
        yield Verdict(target, "needs the folder in TORCHCF_CHANNELS", None)
        return
    cases = [(name, name, known.options_of(name)) for name in known.cases("surfaces")]
    for label, name, options in cases + [(f"strong_irs, {x}", "strong_irs", x) for x in known.ON_STRONG_IRS]:
        channels = torchcf.load_channels(known.FOLDER / f"{name}.npz", dtype=torch.complex128, device=bench.device)
        (timing,) = race(min(bench.repeats, 3), partial(mean_rate, channels, **options))
        yield Row(f"{label}, a draw of {len(channels)}", timing.per(len(channels)))
        slowest = max(slowest, timing.median / len(channels))
    yield Verdict(target, f"{slowest:.3f} s at most", slowest < 0.1)
