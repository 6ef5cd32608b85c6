import dataclasses
import functools
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.pairs import exhaustive
from tests.support import ROOT, assert_sound, drawn, forked, scalars, torchrun
from torchcf import InputError, Recipe, Scenario, load_model, load_solution, save_channels, train
from torchcf.files.config import write_config
from torchcf.learning.data import Draws
from torchcf.steps import cascade

TINY = {
    "solver": {"rounds": 2, "mm_steps": 3, "hidden": 8},
    "scenario": {"preset": "strong-irs", "stations": 2, "elements": 4},
    "steps": 12, "batch": 16, "validate_every": 4, "validation_draws": 32, "test_draws": 16, "learning_rate": 0.03,
}  # fmt: skip


def tiny(out, **changes):
    return Recipe(**TINY | changes, out=out)


@pytest.mark.parametrize("method", ["admm", exhaustive("relay")])
@pytest.mark.slow
def test_brief_training_raises_the_validation_rate(tmp_path, method):
    recipe = tiny(tmp_path, method=method)
    model, logged = train(recipe), scalars(tmp_path / "learned")
    rates = logged["validation/sum_rate"]
    assert rates[-1] > rates[0] + 0.05
    assert len(logged["train/sum_rate"]) == len(logged["train/residual"]) == 12
    assert len(logged["by_layer/sum_rate"]) == len(logged["by_layer/residual"]) == 2
    assert len([tag for tag in logged if not tag.endswith("/rho")]) <= 12
    assert logged[min(logged)] == rates  # The first card is the learning curve.
    assert not list(tmp_path.glob("events.*"))  # TensorBoard would call that run ".".

    # Curves that belong on one chart share a tag, each in a run of its own.
    classical, layers = scalars(tmp_path / "classical"), [scalars(tmp_path / f"layers/{n}") for n in (1, 2)]
    assert classical.keys() <= logged.keys()
    assert len(classical["validation/sum_rate"]) == len(rates)
    assert classical["validation/sum_rate"][0] <= rates[0] + 0.5
    assert layers[1]["layers/sum_rate"] == rates != layers[0]["layers/sum_rate"]
    assert method == "relay" or layers[0]["layers/rho_factor"][-1] != layers[0]["layers/rho_factor"][0] == 1

    (validation,), (test,) = Draws(recipe).validation, Draws(recipe).test
    assert model(validation).sum_rate.mean().item() == pytest.approx(max(rates), abs=1e-4)
    assert_close(load_model(tmp_path / "last.ckpt")(test).w, model(test).w)
    assert_sound(other := drawn(users=6, antennas=2), model(other))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_interrupted_run_resumes_to_the_same_model(tmp_path, monkeypatch):
    whole, batch = train(tiny(tmp_path / "whole")), Draws.batch
    with monkeypatch.context() as patch:
        patch.setattr(Draws, "batch", lambda self, step, rank: batch(self, step, rank) if step < 9 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(tiny(tmp_path / "cut"))
    steps = []
    monkeypatch.setattr(Draws, "batch", lambda self, step, rank: steps.append(step) or batch(self, step, rank))
    assert_close(train(tiny(tmp_path / "cut")).state_dict(), whole.state_dict())
    assert steps == [8, 9, 10, 11]
    with pytest.raises(InputError, match="another seed"):
        train(tiny(tmp_path / "cut", seed=1))


def test_training_stops_early_when_validation_does_not_improve(tmp_path):
    train(tiny(tmp_path, learning_rate=1e-30, steps=100, validate_every=1, patience=2))
    assert len(scalars(tmp_path / "learned")["train/sum_rate"]) <= 3


@pytest.mark.slow
def test_costs_drop_rounds_and_steps_and_the_model_skips_them(tmp_path, monkeypatch):
    solver = {"rounds": 4, "mm_steps": 4, "hidden": 0}
    model = train(tiny(tmp_path, solver=solver, round_cost=3, mm_cost=1, learning_rate=0.08, checkpoint=True))
    assert model.rounds < 4
    assert max(model.policy.steps) < 4

    calls, force = [], cascade.Dense.force

    def counted(self, target):
        apply = force(self, target)
        return lambda *arguments: calls.append(1) or apply(*arguments)

    monkeypatch.setattr(cascade.Dense, "force", counted)
    assert model(drawn(stations=2)).rounds.max() == model.rounds
    assert len(calls) == 2 * sum(model.policy.steps)


def test_training_validation_and_test_draws_never_overlap(tmp_path):
    save_channels(tmp_path / "c.npz", drawn(30))
    for draws in (Draws(tiny(tmp_path)), Draws(tiny(tmp_path, channels=tmp_path / "c.npz"))):
        training = {x for step in range(20) for x in draws.batch(step, 0).direct[:, 0, 0, 0].tolist()}
        parts = training, *(set(part.direct[:, 0, 0, 0].tolist()) for part in (*draws.validation, *draws.test))
        assert len(set.union(*parts)) == sum(map(len, parts))
        assert not torch.equal(draws.batch(0, 0).direct, draws.batch(0, 1).direct)


def test_a_model_trained_on_a_file_with_estimation_error_serves_solve(cli):
    save_channels("c.mat", drawn(12, elements=4))
    write_config("mine.yaml", TINY | {"method": "relay", "csi_error": 0.1}, "")
    assert "classical" in cli("train --config mine.yaml --channels c.mat --steps 2").out
    assert json.loads(Path("runs/mine/test.json").read_text())["draws"] == 2
    cli("solve c.mat --out r.npz --model runs/mine/last.ckpt")
    assert load_solution("r.npz").settings.items() >= {"method": "relay", "rounds": 2}.items()


@pytest.mark.slow
@pytest.mark.parametrize("launch", [functools.partial(forked, nodes=2), exhaustive(forked), exhaustive(torchrun)])
def test_two_processes_train_one_model_on_different_draws(tmp_path, launch):
    write_config(tmp_path / "tiny.yaml", TINY | {"steps": 4}, "")
    assert launch(2, "-m", "train", "--config", "tiny.yaml", cwd=tmp_path).count("Wrote") == 1
    recipe = tiny(tmp_path / "alone", steps=4)
    untrained = type(train(recipe))(**recipe.solver)
    rates = [untrained(Draws(recipe).batch(0, rank)).sum_rate.mean().item() for rank in range(2)]
    assert abs(rates[0] - rates[1]) > 0.01
    assert scalars(tmp_path / "runs/tiny/learned")["train/sum_rate"][0] == pytest.approx(sum(rates) / 2, abs=1e-3)


@pytest.mark.parametrize("path", sorted(ROOT.glob("train/*.yaml")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_recipe_gives_batches(path):
    recipe = dataclasses.replace(Recipe.from_file(path), validation_draws=1, test_draws=1)
    assert len(Draws(recipe).batch(0, 0)) == recipe.batch


@pytest.mark.slow
def test_a_family_is_validated_on_scenes_of_its_own(tmp_path):
    recipe = tiny(tmp_path, vary={"users": [2, 3], "surfaces": [0, 1]}, scenes=8, solver={"rounds": 2, "general": True})
    assert len({scene.sizes for scene in Draws(recipe).validation}) > 2
    train(recipe)
    objective = scalars(tmp_path / "learned")["validation/objective"]
    assert max(objective) > objective[0] + 0.5


def test_training_can_start_from_a_shipped_model(cli):
    save_channels("c.npz", channels := drawn(18, stations=2, elements=4))
    assert "before-training" in cli("train --channels c.npz --method relay --model general --steps 2").out
    (validation,) = Draws(Recipe(channels="c.npz")).validation
    shipped = load_model("general", "relay")
    assert scalars("runs/train/learned")["validation/sum_rate"][0] == pytest.approx(
        shipped(validation).sum_rate.mean().item()
    )
    assert load_model("runs/train/model.safetensors")(channels).settings == shipped.settings | {"invariant": True}


@pytest.mark.slow
def test_a_new_patience_counts_and_a_stopped_run_stays_stopped(tmp_path):
    def steps(patience):
        train(tiny(tmp_path, learning_rate=1e-30, steps=100, validate_every=1, patience=patience))
        return torch.load(tmp_path / "last.ckpt")["global_step"]

    assert steps(2) == 2
    with pytest.warns(UserWarning, match="finished run"):
        assert steps(2) == 2
    assert steps(5) == 5


@pytest.mark.slow
def test_a_runs_own_recipe_resumes_it_from_any_folder(cli, monkeypatch):
    Path("data").mkdir()
    save_channels("data/c.npz", drawn(12, stations=2, elements=4))
    solver = {"rounds": 2, "mm_steps": 1, "rho": (0.1, 0.2), "graph": ((0, 1),)}
    train(tiny("runs/a", solver=solver, channels="data/c.npz", steps=1))
    train(tiny("runs/b", scenario=Scenario(weights=(1, 2, 3, 4)), vary={"antennas": list(np.arange(1, 3))}, steps=1))
    monkeypatch.chdir("data")
    for run in "ab":
        cli(f"train --config ../runs/{run}/recipe.yaml --steps 2")
        assert torch.load(f"../runs/{run}/last.ckpt")["global_step"] == 2
    assert not Path("runs").exists()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_trains_whatever_the_grad_mode_and_the_slurm_allocation(tmp_path, monkeypatch, mode):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    with mode():
        assert train(tiny(tmp_path, steps=4)).policy.table.any()


def test_one_device_for_two_processes_is_refused(cli):
    assert "use --device cuda" in cli("train --device cuda:1 --processes 2", status=2).err


def test_training_goes_on_past_draws_whose_surface_is_blocked(tmp_path):
    scenario = {"preset": "strong-irs", "stations": 1, "users": 1, "surfaces": 1, "elements": 4, "blockage": 0.6}
    recipe = tiny(tmp_path, scenario=scenario, steps=3, batch=1, validation_draws=16, seed=0)
    draws = Draws(recipe)
    for channels in (draws.validation[0][:2], draws.batch(1, 0)):
        assert not (channels.irs_ue @ channels.bs_irs[:, 0]).any()
    train(recipe)
    assert len(scalars(tmp_path / "learned")["train/sum_rate"]) == 3
