"""Files of each released format open whole. Add to tests/stored; never rewrite what is there."""

import shutil

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import ROOT, assert_sound
from torchcf import Recipe, load_channels, load_model, load_solution, solve
from torchcf.experiments.paper.study import Study
from torchcf.files.config import read_config

V1, V2, V3, V4, V5 = (ROOT / "tests" / "stored" / f"v{release}" for release in range(1, 6))
"""The files of the releases 0.1 to 0.5."""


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


@pytest.mark.parametrize("release", [V1, V3], ids=lambda path: path.name)
@pytest.mark.slow
def test_a_training_run_resumes(cli, release):
    shutil.copytree(release, "run")
    cli("train --config run/recipe.yaml --steps 22 --out run")
    assert Recipe.from_file("run/recipe.yaml").steps == 22
    # The run goes on with the model that it began with.
    assert not load_model("run/model.safetensors").invariant


def test_configs(cli):
    cli("draw --draws 2 --seed 0 --out drawn.npz --scenario", V1 / "scenario.yaml")
    drawn, stored = load_channels("drawn.npz"), load_channels(V1 / "channels.npz")
    assert_close(vars(drawn.estimate), vars(stored.estimate), rtol=1e-9, atol=0)
    cli("solve drawn.npz --out result.npz --config", V1 / "tuned.yaml")
    assert read_config(V1 / "tuned.yaml").items() <= load_solution("result.npz").settings.items()
    assert Study(**read_config(V1 / "study.yaml")).wide_powers == (-20, 0, 20)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_wide_channels_and_results_of_another_surface(suffix):
    channels, solution = load_channels(V2 / f"channels.{suffix}"), load_solution(V2 / f"result.{suffix}")
    assert (channels.direct.shape, channels.streams, channels.side.tolist()) == ((2, 2, 2, 2, 2, 2), 1, [[0, 1]] * 2)
    assert_close(channels.antenna_power, torch.full((2, 2), 5e-4, dtype=torch.float64))
    assert_sound(channels, solution)
    assert_close(solution.objective, (solution.rates / channels.weights).amin(1))
    again = solve(channels, warm=solution, **read_config(V2 / "solve.yaml"))
    assert (again.objective >= solution.objective - 1e-9).all()


def test_the_configs_and_the_model_of_version_2(cli):
    cli("draw --draws 2 --out drawn.npz --scenario", V2 / "scenario.yaml")
    assert_close(vars(load_channels("drawn.npz")), vars(load_channels(V2 / "channels.npz")), rtol=1e-9, atol=0)
    printed = cli("compare --jobs 1 --config", V2 / "comparison.yaml").out
    assert f"stored        {load_solution(V2 / 'result.npz').objective.mean():.4f}" in printed
    rates = load_model(V2 / "general.safetensors")(load_channels(V1 / "channels.npz")).sum_rate
    assert rates.tolist() == pytest.approx([4.180560, 3.888256], abs=1e-5)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_levels_by_draw_and_a_result_with_targets(suffix):
    channels, solution = load_channels(V3 / f"channels.{suffix}"), load_solution(V3 / f"result.{suffix}")
    assert channels.power.tolist() == [[1e-3, 2e-3], [1e-2, 1e-2], [1e-7, 1e-7]]
    assert channels.weights.tolist() == [[1, 2], [2, 1], [1, 1]]
    assert (channels.noise / channels.noise[0]).tolist() == [[1, 1], [1, 2], [1, 1]]
    assert (solution.feasible.tolist(), solution.proved_infeasible.tolist()) == ([True, True, False], [False] * 3)
    assert_close(solution.transmit_power, solution.w.abs().square().sum((1, 2, 3)))
    assert_close(solution.objective, solution.sum_rate / (solution.transmit_power / 0.9 + 5e-3))
    again = solve(channels, warm=solution, **read_config(V3 / "solve.yaml"))
    assert (again.objective >= solution.objective * (1 - 1e-9))[:2].all()


@pytest.mark.parametrize("name", ["model.safetensors", "last.ckpt"])
def test_an_unrolled_uplink_gives_the_rates_that_it_gave_when_stored(name):
    rates = load_model(V3 / name)(load_channels(V3 / "channels.npz")).sum_rate
    assert rates.tolist() == pytest.approx([7.403708, 12.459164, 0.000794], abs=1e-5)


def test_a_users_own_weights_and_a_comparison_with_a_scenario_for_a_curve(cli):
    module = torch.nn.Module()
    module.angles = torch.nn.Parameter(torch.zeros(48))
    assert_close(load_model(V3 / "own.safetensors", into=module).angles, torch.arange(48.0), rtol=0, atol=0.03)
    printed = cli("compare --jobs 1 --config", V3 / "comparison.yaml").out
    assert "Known      3.9527" in printed and "Estimated  3.8632" in printed


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.slow
def test_a_cascaded_estimate_with_its_error_and_a_result_with_a_cap(suffix):
    channels, solution = load_channels(V4 / f"channels.{suffix}"), load_solution(V4 / f"result.{suffix}")
    assert (channels.estimate.cascaded.shape, channels.estimate_error.shape) == ((2, 2, 2, 4, 2), (2, 2, 2))
    again = solve(channels, **read_config(V4 / "solve.yaml"))
    assert_close(solution.received_power, again.received_power, rtol=0.01, atol=0)
    assert_close(solution.sum_rate, again.sum_rate, rtol=0.01, atol=0)


def test_stored_pilots_give_the_estimate_that_they_gave(cli):
    cli("draw --draws 2 --seed 0 --out drawn.npz --scenario", V4 / "scenario.yaml")
    cli("estimate drawn.npz --out estimated.npz --model", V4 / "pilots.safetensors")
    estimated, stored = load_channels("estimated.npz"), load_channels(V4 / "channels.npz")
    assert_close(estimated.estimate.cascaded, stored.estimate.cascaded, rtol=1e-4, atol=0)
    assert_close(estimated.estimate_error, stored.estimate_error, rtol=1e-4, atol=0)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_drops_and_the_fit_of_a_team(suffix):
    channels, solution = load_channels(V5 / f"channels.{suffix}"), load_solution(V5 / f"result.{suffix}")
    assert (channels.realizations, channels.prelog, channels.covariance.shape) == (20, 0.99, (2, 3, 3, 2, 2))
    again = solve(channels, warm=solution, rounds=0, **read_config(V5 / "solve.yaml"))
    assert_close((again.w, again.hardening_rates), (solution.w, solution.hardening_rates))
    assert load_solution(V5 / "tuned.npz").variables.shape == (1, 2)


def test_the_configs_of_drops(cli):
    cli("draw --draws 2 --out drawn.npz --scenario", V5 / "scenario.yaml")
    assert_close(vars(load_channels("drawn.npz")), vars(load_channels(V5 / "channels.npz")), rtol=1e-6, atol=0)
    printed = cli("compare --jobs 1 --config", V5 / "comparison.yaml").out
    assert "stored  8.9071" in printed and "book    10.8040" in printed
