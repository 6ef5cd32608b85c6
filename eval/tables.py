"""Remake the manual's tables of rates: learned solvers, what their network adds, and few-bit phases."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchcf
from eval.exhaustive import exhaustive_rates, rounded_rates
from eval.markdown import table
from torchcf.errors import InputError
from torchcf.limits import find_device
from torchcf.settings import Count, checked
from torchcf.statistics import Estimate, estimate

_TUNING_SEED, _TEST_SEED = 1000, 1001
_ROUNDS, _LEARNED = 6, ("admm", "relay")
_SHIFTS: dict[str, dict[str, Any]] = {
    "`strong-irs`": {},
    "`paper`": {"irs_ue_gain_db": -32},
    "no IRS": {"surfaces": 0},
    "−20 dBm": {"power": "-20 dBm"},
    "50 dBm": {"power": "50 dBm"},
    "B = 16": {"stations": 16},
    "K = 2": {"users": 2},
    "K = 8, Nt = 2": {"users": 8, "antennas": 2},
    "masks, own v, no direct path": {"serving": 2, "irs_ue_per_station": True, "direct_gain_db": -200},
    "shadowed, blocked, weighted": {"shadowing_db": 10, "blockage": 0.2, "weights": (2, 1, 1, 0.5)},
}
_MORE_SHIFTS: dict[str, dict[str, Any]] = {
    **{f"{dbm} dBm": {"power": f"{dbm} dBm"} for dbm in (-10, 10, 30)},
    **{f"B = {count}": {"stations": count} for count in (2, 8)},
    **{f"N = {count}": {"elements": count} for count in (4, 64)},
    "K = 8": {"users": 8},
    "no IRS, 30 dBm": {"surfaces": 0, "power": "30 dBm"},
}


def _mean(rates: Tensor) -> Estimate:
    return estimate(rates.numpy(force=True))


def learning(draws: int, device: torch.device, shifts: dict[str, dict[str, Any]] | None = None) -> str:
    """The general models against classical solvers that are tuned anew for each row, on other draws."""

    def row(label: str, scenario: torchcf.Scenario) -> Iterator[str]:
        print(label, file=sys.stderr)
        tuning = scenario.draw(max(draws // 8, 2), _TUNING_SEED, device=device)
        test = scenario.draw(draws, _TEST_SEED, device=device)
        yield label
        for method in _LEARNED:
            learned = torchcf.load_model("general", method)(test).sum_rate
            tuned = torchcf.solve(test, **torchcf.tune(tuning, method, rounds=_ROUNDS)).sum_rate
            yield from (f"{learned.mean():.2f}", f"{_mean(100 * (learned - tuned) / tuned.mean()):+.2f} %")
        yield f"{torchcf.QuasiNewton()(test).sum_rate.mean():.2f}"

    scenarios = {label: torchcf.Scenario.preset("strong-irs", **x) for label, x in (shifts or _SHIFTS).items()}
    columns = [name for method in _LEARNED for name in (f"`{method}`", "Over tuned")]
    return table(["Channels", *columns, "`quasi-newton`"], [list(row(*case)) for case in scenarios.items()])


def network(draws: int, device: torch.device) -> str:
    """What the network adds. Train the recipes fixed-admm and fixed-relay first."""
    shifts = {
        "0 dBm": {},
        **{label: _MORE_SHIFTS[label] for label in ("-10 dBm", "30 dBm", "B = 8", "K = 8", "N = 64")},
    }
    tests = [torchcf.Scenario.preset("strong-irs", **x).draw(draws, _TEST_SEED, device=device) for x in shifts.values()]
    rows = []
    for method in _LEARNED:
        whole, fixed = (torchcf.load_model(x, method) for x in ("strong-irs", f"runs/fixed-{method}/model.safetensors"))
        rows.append([f"`{method}`", *(f"{_mean(whole(x).sum_rate - fixed(x).sum_rate):+.3f}" for x in tests)])
    return table(["", *shifts], rows)


def few_bits(draws: int, device: torch.device) -> str:
    """A tiny network with a loud IRS, so that the phases matter."""
    rows = []
    for bits, elements in ((1, 8), (2, 4), (3, 3)):
        tiny = {"stations": 2, "users": 2, "antennas": 2, "surfaces": 1, "elements": elements, "irs_ue_gain_db": 10}
        channels = torchcf.Scenario.preset("strong-irs", **tiny).draw(max(draws // 8, 2), _TEST_SEED, device=device)
        best = exhaustive_rates(channels, bits)
        found = [torchcf.QuasiNewton(bits=bits, starts=starts)(channels).sum_rate for starts in (1, 8)]
        gaps = (f"{_mean(100 * (best - x) / best.mean()):.2f} %" for x in (rounded_rates(channels, bits), *found))
        rows.append([bits, elements, f"{_mean(best):.2f}", *gaps])
    return table(["Bits", "M", "Exhaustive", "Gap of one rounding", "Gap of `quasi-newton`", "With 8 starts"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    tables: dict[str, Callable[[int, torch.device], str]] = {
        "learning": learning,
        "more": partial(learning, shifts=_MORE_SHIFTS),
        "network": network,
        "bits": few_bits,
    }
    parser = argparse.ArgumentParser(prog="python -m eval.tables", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--draws", default=512, help="default %(default)s; tuning and bits take an eighth as many")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    try:
        print(tables[options.table](checked("draws", options.draws, Count), find_device(options.device)))
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
