"""What the tutorials say that they show."""

import re
import runpy
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / name))


def test_own_layers_learn(run):
    names = run("09_own_layer.py")
    steps = {row["method"]: row["mean"] for row in names["steps"]}
    networks = {row["method"]: row["mean"] for row in names["networks"] if row["elements"] == 32}
    assert steps["My step"] > steps["Three MM steps"]
    assert 1.1 * networks["Local RZF"] < networks["My network"] < networks["Quasi-Newton"]
    assert {path.name for path in Path().iterdir()} == {"own_step.png", "own_network.png"}


def test_own_layers_are_short_and_use_public_names():
    text = (ROOT / "examples/09_own_layer.py").read_text("utf-8")
    assert re.findall(r"^(?:from|import) torchcf\S*", text, re.M) == ["import torchcf"]
    assert [len(part.splitlines()) < 40 for part in text.split('"""')[2].split("# %%")] == [True, True]


def test_gradients_place_the_stations_and_train_a_denoiser(run):
    names = run("10_gradients.py")
    errors, gains = names["errors"], names["gains"].mean(1) / names["rates"][0].mean()
    assert names["after"] > 1.2 * names["before"]
    assert errors["Squared error"] < min(errors["No denoiser"], errors["Rate"])
    assert gains[1] > 0
    assert abs(gains).max() < 0.01
    assert {path.name for path in Path().iterdir()} == {"placement.png", "denoiser.png"}


def test_the_means_of_least_power_leave_no_draw_out(run):
    assert {row["infeasible"] for row in run("07_least_power.py")["table"]} == {0}
