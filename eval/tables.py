"""Remake the manual's tables of rates: learned solvers, known results, and few-bit phases."""

import argparse
import dataclasses
import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcf
from eval import known
from eval.exhaustive import exhaustive_rates, rounded_rates
from eval.markdown import table
from torchcf.errors import InputError
from torchcf.learning.store import find_solver
from torchcf.limits import find_device
from torchcf.settings import Count, checked
from torchcf.solvers.uplink.unrolled.updates import CLOSING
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
_CROWDED: dict[str, dict[str, Any]] = {
    "K = 12, Nt = 2, 20 dBm": {"users": 12, "antennas": 2, "power": "20 dBm"},
    "B = 1, K = 8, Nt = 4, no IRS, 40 dBm": {
        "stations": 1,
        "users": 8,
        "antennas": 4,
        "surfaces": 0,
        "power": "40 dBm",
    },
}
_UNLIKE: dict[str, Any] = {
    "stations": 2, "users": 16, "antennas": 16, "antenna_rows": 4, "element_rows": 4, "radius": 5,
    "rician_factor": 100, "direct_gain_db": -45, "power": "25 dBm",
}  # fmt: skip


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


def uplink(draws: int, device: torch.device) -> str:
    """The general uplink against its untrained iteration, and against `quasi-newton` for no less backhaul."""
    rows, model = [], torchcf.load_model("general", "uplink")
    for label, changes in (_SHIFTS | _MORE_SHIFTS | _CROWDED).items():
        test = torchcf.Scenario.preset("strong-irs", **changes).draw(draws, _TEST_SEED, device=device)
        learned, untrained = model(test), torchcf.solve(test, "uplink").sum_rate
        sent = torchcf.QuasiNewton(rounds=30, tolerance=0)(test[:1], trace=True).trace.symbols[0]
        rounds = max(int((sent < learned.symbols[0]).sum()), 1) if sent[-1] else _ROUNDS + CLOSING
        rivals = untrained, torchcf.solve(test, rounds=rounds).sum_rate
        gains = (f"{_mean(100 * (learned.sum_rate - x) / x.mean()):+.2f} %" for x in rivals)
        share = learned.sum_rate.mean() / torchcf.solve(test).sum_rate.mean()
        rows.append([label, f"{learned.sum_rate.mean():.2f}", *gains, rounds, f"{100 * share:.1f} %"])
    return table(["Channels", "`uplink`", "Over untrained", "Over `quasi-newton`", "In rounds", "Of converged"], rows)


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


def adapted(draws: int, device: torch.device) -> str:
    """What the default recipe gains on a file of 300 draws, from a scene unlike the general models' training."""
    scenario, rows = torchcf.Scenario.preset("strong-irs", **_UNLIKE), []
    test = scenario.draw(draws, _TEST_SEED, device=device)
    for method in ("uplink", *_LEARNED):
        with tempfile.TemporaryDirectory() as out:
            torchcf.save_channels(file := f"{out}/channels.npz", scenario.draw(300, _TUNING_SEED))
            recipe, started = torchcf.Recipe(model="general", channels=file, out=out, device=str(device)), time.time()
            model = torchcf.train(dataclasses.replace(recipe, method=method))  # type: ignore[arg-type]
            minutes = (time.time() - started) / 60
        before, after = (solver(test).sum_rate for solver in (torchcf.load_model("general", method), model))
        gain = _mean(100 * (after - before) / before.mean())
        rows.append([f"`{method}`", f"{before.mean():.2f}", f"{after.mean():.2f}", f"{gain:+.1f} %", f"{minutes:.1f}"])
    return table(["", "General", "Adapted", "Gain", "Minutes"], rows)


def known_results(_: int, device: torch.device) -> str:
    """Our methods on the channel files with known results, and the default beside each file's peer."""

    def solved(name: str, **options: Any) -> str:
        channels = torchcf.load_channels(known.FOLDER / f"{name}.npz", dtype=torch.complex128, device=device)
        solution = find_solver(**options | known.options_of(name))(channels)
        mean = solution.objective[solution.feasible].mean().item()
        return f"{mean * (math.log(2) if name == 'guo2020' else 1):#.5g}"

    narrow = ["paper", "strong_irs", "street_canyon", "loud", "crowded", "thin", "overloaded", "lai2026", "guo2020"]
    methods: list[dict[str, Any]] = [{}, {"rounds": 12}, {"starts": 8}, *({"bits": n} for n in (3, 2, 1))]
    methods += [
        {"method": name} | more for name in ("relay", "admm") for more in ({"rounds": 30}, {"model": "general"})
    ]
    methods += [{"method": "uplink"}, {"method": "uplink", "model": "general"}]
    rows = [[str(x), *(solved(name, **x) for name in narrow)] for x in [*methods, {"method": "centralized"}]]
    beside = []
    for name in known.cases("wide") + known.cases("surfaces") + known.cases("power"):
        values = dict(np.load(path)) if (path := known.FOLDER / f"{name}.peer.npz").exists() else {}
        peer = f"{values['value'][values.get('feasible', ...)].mean():#.5g}" if values else ""
        beside.append([name, peer, solved(name), solved(name, starts=8)])
    return f"{table(['Options', *narrow], rows)}\n{table(['Case', 'Peer', 'Ours', '8 starts'], beside)}"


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
        "uplink": uplink,
        "adapted": adapted,
        "known": known_results,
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
