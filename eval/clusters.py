"""The cases of the benchmark for networks of real size: user-centric clusters, floors on received power, and priors."""

import importlib.util
from functools import partial
from typing import Any

import numpy as np

import torchcf
from eval import release
from eval.bench import Bench, Findings, Row, Verdict, mean_rate
from eval.timing import race

NETWORKS: dict[str, dict[str, Any]] = {
    "100 × 4": {},
    "400 × 1": {"stations": 400, "antennas": 1, "serving": 30},
    "64 × 2": {"stations": 64, "antennas": 2, "users": 20, "serving": 5},
    "100 × 4, with four surfaces": {"surfaces": 4, "elements": 64},
}
"""Changes to the preset `cell-free`, by access points × antennas."""

_SOONER = {"100 × 4": 30, "400 × 1": 30, "64 × 2": 15}


def _network(bench: Bench, draws: int, **changes: Any) -> torchcf.Channels:
    tiny = {"stations": 8, "users": 3, "serving": 2} if bench.quick else {}
    return bench.draw(draws, "cell-free", **changes | tiny)


def against_mmse(bench: Bench) -> Findings:
    methods = ("quasi-newton", "uplink", "mmse")
    for name, changes in NETWORKS.items():
        channels = _network(bench, 4, **changes)
        timings = race(min(bench.repeats, 3), *(partial(mean_rate, channels, method=method) for method in methods))
        for method, timing in zip(methods, timings, strict=True):
            yield Row(f"{name}: `{method}`, a draw of {len(channels)}", timing.per(len(channels)))
        gain = (timings[0].rate or 0) / (timings[2].rate or 1) - 1
        yield Verdict(f"{name}: above `mmse`", f"{gain:+.1%}", gain > 0)


def more_access_points(bench: Bench) -> Findings:
    pair = [_network(bench, 1, stations=stations) for stations in (100, 1000)]
    lengths = (2, 2 + bench.scaled(10))
    works = (partial(mean_rate, channels, rounds=rounds, tolerance=0) for channels in pair for rounds in lengths)
    timings = race(bench.repeats, *works)
    # The difference between a short and a long run leaves out the start.
    small, large = ((timings[n + 1].median - timings[n].median) / (lengths[1] - lengths[0]) for n in (0, 2))
    measured = f"{1e3 * small:.1f} ms and {1e3 * large:.1f} ms: {large / small:.1f}×"
    yield Verdict("a round from 100 to 1,000 access points: at most 12×", measured, large <= 12 * small)


def against_release(bench: Bench) -> Findings:
    with release.started(bench.against or "") as earlier:
        if not earlier:
            yield Verdict("clusters against an earlier commit", "needs `--against COMMIT`, and git", None)
            return
        for name, factor in _SOONER.items():
            channels = _network(bench, 1, **NETWORKS[name])
            works = partial(earlier.rate, earlier.load(channels)), partial(mean_rate, channels)
            theirs, ours = race(min(bench.repeats, 3), *works)
            yield Row(f"{name}: {bench.against}, one draw", theirs)
            yield Row(f"{name}: now", ours)
            gain = theirs.median / ours.median
            yield Verdict(f"{name}: ≥ {factor}× sooner than c3f975f", f"{gain:.0f}× {bench.against}", gain >= factor)


def one_floor(bench: Bench) -> Findings:
    """The last receiver is a sensing target. Its floor is half of what the weakest draw could send it directly,
    and ten times that with a surface."""
    # Eight antennas in all: the relaxation's time grows so fast with them that 32 take minutes.
    scene: dict[str, Any] = {"stations": 2, "antennas": 4, "users": 5, "weights": [1, 1, 1, 1, 0], "power": "20 dBm"}
    with_surface = bench.draw(bench.scaled(256), **scene)
    channels = with_surface.replace(bs_irs=None, irs_ue=None)
    most = (channels.direct[:, :, -1].norm(dim=2) * channels.power.sqrt()).sum(1).square()
    floor = most.min().item() / 2
    problems: dict[str, tuple[torchcf.Channels, dict[str, Any]]] = {
        "sum-rate with a surface": (with_surface, {"min_received": 10 * floor}),
        "sum-rate": (channels, {"min_received": floor}),
        "least power": (channels, {"min_received": floor, "objective": "least-power", "min_sinr": [3, 3, 3, 3, 0]}),
    }
    for name, (network, options) in problems.items():
        works = (partial(mean_rate, network, **options | change) for change in ({"min_received": None}, {}))
        free, held = race(min(bench.repeats, 3), *works)
        yield Row(f"{name} of {len(channels)} draws, with no floor", free)
        yield Row(f"{name}, with one floor", held)
        cost = held.median / free.median
        yield Verdict(f"{name} with one floor: at most 5× that without", f"{cost:.1f}×", cost <= 5)
    if not importlib.util.find_spec("cvxpy"):
        yield Verdict("one floor against its relaxation", "needs `pip install '.[benchmark]'`", None)
        return
    from eval.cone import Relaxation

    first, options = channels[:4].to("cpu"), problems["least power"][1]
    relaxed = Relaxation(first, np.array(options["min_sinr"]), [np.inf] * 5, [0] * 4 + [floor], own_beams=True)
    (rival,) = race(1, lambda: 1e3 * float(np.mean([relaxed.watts(s) for s in range(len(first))])))
    ours = 1e3 * torchcf.solve(first, **options).w.abs().square().sum().item() / len(first)
    yield Row(f"the semidefinite relaxation: a draw of the first {len(first)}, in mW", rival.per(len(first)))
    gain, gap = rival.per(len(first)).median / held.per(len(channels)).median, ours / (rival.rate or 1) - 1
    measured = f"{gain:.0f}× as fast; the watts differ by {gap:.0e}"
    yield Verdict("least power with one floor: the relaxation's, and sooner", measured, gain >= 1 and abs(gap) < 1e-3)


def prior_growth(bench: Bench) -> Findings:
    def fit(draws: int, rows: int) -> None:
        scenario = torchcf.Scenario.preset("jiang", pilots=None, elements=10 * rows, element_rows=rows)
        prior = torchcf.MixturePrior(components=bench.scaled(128))
        torchcf.Pilots(3, estimator=prior).fit(scenario, draws=bench.scaled(draws), seed=bench.seed)

    sizes = {"2,000 draws of 40 elements": (2000, 4), "the draws": (20_000, 4), "the elements": (2000, 40)}
    small, *large = race(1, *(partial(fit, *size) for size in sizes.values()))
    yield Row("a mixture of 128 components, fitted to 2,000 draws of 40 elements", small)
    for name, timing in zip(list(sizes)[1:], large, strict=True):
        cost = timing.median / small.median
        yield Verdict(f"a prior from ten times {name}: at most 12×", f"{cost:.1f}×", cost <= 12)
