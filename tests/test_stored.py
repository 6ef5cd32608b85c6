"""Files of each released format open whole. Add to tests/stored; never rewrite what is there."""

import shutil

import numpy as np
import pytest
from torch.testing import assert_close

from tests.support import ROOT, assert_sound
from torchcf import Recipe, load_channels, load_model, load_solution
from torchcf.experiments.paper.study import Study
from torchcf.files.config import read_config

V1 = ROOT / "tests" / "stored" / "v1"


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_channels_and_results(suffix):
    channels, solution = load_channels(V1 / f"channels.{suffix}"), load_solution(V1 / f"result.{suffix}")
    assert channels.sizes == (2, 2, 3, 2, 4)
    assert channels.power.tolist() == pytest.approx([1e-3, 2e-3])
    assert channels.served.sum() == 6
    with np.load(V1 / "channels.npz") as raw:
        np.testing.assert_array_equal(channels.estimate.bs_irs, raw["bs_irs_estimate"])
    assert_sound(channels, solution)
    assert_close(solution.trace.sum_rate[:, 3], solution.sum_rate)
    assert_close(solution.trace.symbols[:, 3], solution.symbols)
    assert solution.settings["rho"] == [0.01, 0.1]


@pytest.mark.parametrize("name", ["model.safetensors", "last.ckpt"])
def test_models_give_the_rates_that_they_gave_when_stored(name):
    rates = load_model(V1 / name)(load_channels(V1 / "channels.npz")).sum_rate
    assert rates.tolist() == pytest.approx([4.193602, 3.889568], abs=1e-5)


def test_a_training_run_resumes(cli):
    shutil.copytree(V1, "run")
    cli("train --config run/recipe.yaml --steps 22 --out run")
    assert Recipe.from_file("run/recipe.yaml").steps == 22


def test_configs(cli):
    cli("draw --draws 2 --seed 0 --out drawn.npz --scenario", V1 / "scenario.yaml")
    drawn, stored = load_channels("drawn.npz"), load_channels(V1 / "channels.npz")
    assert_close(vars(drawn.estimate), vars(stored.estimate), rtol=1e-9, atol=0)
    cli("solve drawn.npz --out result.npz --config", V1 / "tuned.yaml")
    assert read_config(V1 / "tuned.yaml").items() <= load_solution("result.npz").settings.items()
    assert Study(**read_config(V1 / "study.yaml")).wide_powers == (-20, 0, 20)
