"""What the tutorials say that they show. `.ci/run` runs the slow ones when it builds the site."""

import itertools
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import ROOT
from torchcf import QuasiNewton

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / name))


def test_the_first_network_beats_mmse_within_its_limit(run):
    names = run("01_cell_free.py")
    best, mmse = (solution.sum_rate for solution in names["solutions"].values())
    assert (best > 1.03 * mmse).all() and names["watts"].max() <= 0.2 * (1 + 1e-5)


@pytest.mark.exhaustive
def test_each_step_from_pilots_gains(run):
    rates = list(run("02_pilots.py")["rates"].values())
    assert all(later > 1.03 * earlier for earlier, later in itertools.pairwise(rates))


@pytest.mark.exhaustive
def test_one_setting_keeps_most_of_the_gain_only_with_a_line_of_sight(run):
    each, once, random = map(np.array, run("03_statistical_csi.py")["rates"].values())
    kept = (once - random) / (each - random)
    assert kept[0] < 0.5 and 0.85 < kept[-1] < 1


@pytest.mark.exhaustive
def test_the_beam_has_its_lobe_on_the_target_and_its_null_on_the_protected_receiver(run):
    names = run("04_sensing.py")
    angles, pattern, rates = names["angles"], names["pattern_dbm"], [x.sum_rate.mean() for x in names["solutions"]]
    assert all(x.feasible.all() for x in names["solutions"]) and rates == sorted(rates, reverse=True)
    assert abs(angles[pattern.argmax()] - 20) < 1 and pattern[angles == -35] < -94.99


@pytest.mark.exhaustive
def test_own_layers_learn(run):
    names = run("09_own_layer.py")
    gain = names["gains"]["My step"]
    networks = {row["method"]: row["mean"] for row in names["networks"] if row["elements"] == 32}
    assert gain.mean() > 3 * gain.std() / len(gain) ** 0.5
    assert 1.1 * networks["Local RZF"] < networks["My network"] < networks["Quasi-Newton"]
    assert {path.name for path in Path().iterdir()} == {"own_step.png", "own_network.png"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_tutorials_use_public_names(path):
    assert re.findall(r"^(?:from|import) torchcf\S*", path.read_text("utf-8"), re.M) == ["import torchcf"]


@pytest.mark.exhaustive
def test_gradients_place_the_stations(run):
    names = run("10_gradients.py")
    assert names["after"] > 1.2 * names["before"]


@pytest.mark.exhaustive
def test_the_means_of_least_power_leave_no_draw_out(run):
    assert {row["infeasible"] for row in run("07_least_power.py")["table"]} == {0}


def test_the_dual_uplink_from_nothing_is_the_engines(run):
    names = run("13_dual_uplink.py")
    channels, theta, rate = names["channels"], torch.exp(-1j * names["angles"].detach()), names["downlink_rates"][-1]
    assert names["uplink_rates"][-1] == pytest.approx(rate, rel=1e-6) and rate > 0.99 * names["engine"]
    assert QuasiNewton()(channels, theta=theta).sum_rate.item() == pytest.approx(rate, rel=1e-5)


@pytest.mark.exhaustive
def test_more_sharing_gains_on_drops_and_so_does_one_setting_of_a_surface(run):
    names = run("11_drops.py")
    local, _, alone, one_pass, shared = (row["mean"] for row in names["table"])
    without, random, once = (row["mean"] for row in names["surfaces"])
    assert local < alone < one_pass < shared and without < random < once
