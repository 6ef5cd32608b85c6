"""The benchmark's cases for drops. As a module, it prints how `team` scores on unseen realizations."""

from functools import partial
from typing import Any

import torch

import torchcf
from eval.bench import Bench, Findings, Row, Verdict, mean_rate
from eval.markdown import table
from eval.timing import peak_memory, race


def _drop(bench: Bench, realizations: int, **changes: Any) -> torchcf.Channels:
    tiny = {"stations": 4, "users": 3, "pilots": {"length": 2}, "realizations": 100} if bench.quick else {}
    return bench.draw(1, "demir", **{"realizations": realizations} | changes | tiny)


def against_each_realization(bench: Bench) -> Findings:
    channels = _drop(bench, 200)
    each = {"rounds": 2} if bench.quick else {}
    team, rival = race(1, partial(mean_rate, channels, method="team"), partial(mean_rate, channels, **each))
    yield Row(f"`team` with `next`, one drop of {len(channels)} realizations of `demir`", team)
    yield Row("`quasi-newton` on the same realizations", rival)
    share = team.median / rival.median
    yield Verdict("`next`: at most a fifth of the time of `quasi-newton`", f"{share:.2f}", share <= 0.2)


def growth(bench: Bench) -> Findings:
    pairs = {
        "realizations from 100 to 1,000": [_drop(bench, count, stations=25) for count in (100, 1000)],
        "access points from 25 to 250": [_drop(bench, 100, stations=count) for count in (25, 250)],
    }
    for name, pair in pairs.items():
        small, large = race(1, *(partial(mean_rate, part, method="team") for part in pair))
        yield Row(f"`next`, {name}: small", small)
        yield Row(f"`next`, {name}: large", large)
        less, more = (None if bench.quick else peak_memory(part, {"method": "team"}) for part in pair)
        time, memory = large.median / small.median, more.added / less.added if less and more else 0
        measured = f"time {time:.1f}×" + (f", memory {memory:.1f}×" if memory else "")
        yield Verdict(f"`next`, {name}: at most 12×", measured, max(time, memory) <= 12)


def on_unseen_realizations(drops: int = 2) -> str:
    """The mean sum of hardening bounds on the 100 realizations of each fit, and on 100 others of the same drop."""
    scenario, rows = torchcf.Scenario.preset("demir", realizations=200), []
    halves = [scenario.draw(1, seed, dtype=torch.complex128).replace(realizations=100) for seed in range(drops)]
    for sharing in ("none", "next", "all"):
        sums = torch.zeros(2, dtype=torch.float64)
        for drop in halves:
            fitted = torchcf.solve(drop[:100], "team", sharing=sharing)
            unseen = torchcf.solve(drop[100:], "team", sharing=sharing, warm=fitted, rounds=0)
            sums += torch.cat([x.hardening_rates for x in (fitted, unseen) if x.hardening_rates is not None]).sum(1)
        rows.append([f"`{sharing}`", *(f"{x:.1f}" for x in sums / drops), f"{100 * (1 - sums[1] / sums[0]):.1f} %"])
    return table(["Sharing", "Fitted", "Unseen", "Loss"], rows)


if __name__ == "__main__":
    print(on_unseen_realizations())
