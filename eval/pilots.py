"""The manual's further figures on pilots. The rate against their length is the study examples/pilots.yaml."""

import argparse
import copy
import itertools
import math
import tempfile
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

import torchcf
from eval.markdown import table
from torchcf import Channels, Pilots, Scenario
from torchcf.statistics import estimate

JIANG = Scenario.preset("jiang", pilots=None)
LEVELS = {"power": "15 dBm", "noise": "-100 dBm"}


def _rate(channels: Channels, method: str = "quasi-newton") -> Tensor:
    with torch.no_grad():
        return torchcf.solve(channels, method).sum_rate


def _shown(rates: Tensor) -> str:
    return f"{estimate(rates.numpy()):.2f}"


def _turned(draws: int, seed: int) -> Channels:
    """Each user's channel has a random phase, as it gets from its length in a real network."""
    channels, source = JIANG.draw(draws, seed), torch.Generator().manual_seed(seed)
    turns = torch.exp(2j * math.pi * torch.rand(draws, channels.sizes.users, 1, generator=source))
    return channels.replace(direct=channels.direct * turns[:, None], irs_ue=channels.irs_ue * turns)


def random_phases(draws: int) -> str:
    prior, channels = Pilots(3).fit(_turned(10_000, 1)).estimator, _turned(draws, 0)
    rates = {n: _rate(Pilots(n, estimator=prior, **LEVELS)(channels, 0)) for n in (9, 15, 30)}  # type: ignore[arg-type]
    return table(["Pilot symbols", *map(str, rates)], [["`mixture`, turned", *map(_shown, rates.values())]])


def other_scenes(draws: int) -> str:
    shared = Scenario.preset("cell-free", pilots={"length": 10, "estimator": "known"}).draw(max(draws // 100, 2), 0)
    rows = [
        ["`cell-free`, 10 pilots, `known`", method, _shown(_rate(shared, method))]
        for method in ("quasi-newton", "uplink", "mmse")
    ]
    scene = Scenario.preset(
        "strong-irs", surfaces=1, elements=64, element_rows=8, surface_sites=[[50, 50, 10]], rician_factor=10
    )
    for name in ("ls", "lmmse", "mixture", "known", None):
        channels = scene.replace(pilots=name and {"length": 64, "estimator": name}).draw(max(draws // 8, 2), 0)
        rows.append(
            [
                f"four BSs and a surface, {f'64 pilots, `{name}`' if name else 'perfect CSI'}",
                "quasi-newton",
                _shown(_rate(channels)),
            ]
        )
    return table(["Scene", "Method", "Sum-rate"], rows)


def on_the_rate(draws: int) -> str:
    """Patterns that were learned on the squared error, and then further on the rate, through the solver."""
    by_error, channels = Pilots(6, patterns="learned", **LEVELS).fit(JIANG), JIANG.draw(draws, 0)  # type: ignore[arg-type]
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcf.GradientWarning)
        scenario = {"preset": "jiang", "pilots": None}
        recipe = torchcf.Recipe(
            scenario=scenario, steps=100, batch=128, learning_rate=0.03, test_draws=8, validation_draws=512, out=out
        )
        by_rate = torchcf.train(recipe, model=copy.deepcopy(by_error))
    with torch.no_grad():
        before, after = (_rate(pilots(channels, 0)) for pilots in (by_error, by_rate))
    return table(["Squared error", "Then the rate", "Gain"], [list(map(_shown, (before, after, after - before)))])


def targets_on_the_truth(draws: int) -> str:
    """How often least power, which sees an estimate, meets its targets of 1 bit/s/Hz on the true channels."""
    scenario, rows = Scenario.preset("strong-irs", surfaces=0, power="20 dBm", csi_error=0.1, csi_error_known=True), []
    channels = scenario.draw(max(draws // 8, 2), 0, dtype=torch.complex128)
    for target, robust in itertools.product((1, 1.25, 1.5), (False, True)):
        solution = torchcf.solve(channels, objective="least-power", min_rates=target, robust=robust)
        met = solution.rates >= 1
        shares = (f"{share.double().mean():.0%}" for share in (met, met.all(1)))
        milliwatts = 1e3 * solution.w.abs().square().sum() / len(channels)
        rows.append([target, "known" if robust else "unknown", *shares, f"{milliwatts:.3f}"])
    return table(["Asked for", "Error", "Users met", "Draws met", "mW"], rows)


TABLES = {"turned": random_phases, "scenes": other_scenes, "rate": on_the_rate, "targets": targets_on_the_truth}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m eval.pilots", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--draws", type=int, default=4000, help="default %(default)s; large scenes take fewer")
    options = parser.parse_args(arguments)
    print(TABLES[options.table](options.draws))


if __name__ == "__main__":
    main()
