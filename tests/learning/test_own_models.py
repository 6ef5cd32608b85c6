"""`train(recipe, model=...)`. Warnings are errors here, so Lightning gives none."""

import json

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests import scorer
from tests.steps.test_own import Blend
from tests.support import drawn, gaussian, scalars, uneven
from torchcf import (
    MRT,
    GradientWarning,
    InputError,
    MMStep,
    QuasiNewton,
    Recipe,
    Relay,
    UnrolledUplink,
    compare,
    load_model,
    save_channels,
    train,
)
from torchcf.learning.data import Draws
from torchcf.learning.trainees import Trainee
from torchcf.model.designs import projected
from torchcf.model.surfaces import find_surface

SCENE = {"preset": "strong-irs", "users": 2, "elements": 4, "surface_sites": [[40, 50]], "surfaces": 1}
SCENE |= {"user_sites": [[45, 55], [46, 56]], "rician_factor": 100}


def recipe(out, **changes):
    sizes = {"steps": 6, "batch": 4, "validate_every": 3, "validation_draws": 8, "test_draws": 8}
    return Recipe(**{"scenario": SCENE, "out": str(out), "learning_rate": 0.1} | sizes | changes)


class Turns(nn.Module):
    def __init__(self):
        super().__init__()
        self.angles = nn.Parameter(torch.zeros(4))

    def forward(self, channels):
        theta = torch.exp(1j * self.angles).expand(len(channels), -1)
        return MRT()(channels, theta=theta).w, theta


def test_any_module_is_trained_stored_tested_and_compared(tmp_path):
    model = train(recipe(tmp_path), model=(given := Turns()))
    assert model is given and model.angles.abs().max() > 0.05
    assert_close(load_model(tmp_path / "model.safetensors", into=Turns()).angles, model.angles)
    with pytest.raises(InputError, match="into="):
        load_model(tmp_path / "model.safetensors")

    test = json.loads((tmp_path / "test.json").read_text())
    gap = test["sum_rates"]["learned"]["mean"] - test["sum_rates"]["quasi-newton"]["mean"]
    assert test["gains"]["quasi-newton"]["mean"] == pytest.approx(gap, abs=1e-4)
    tags = scalars(tmp_path / "learned")
    assert min(tags) == "0_learning_curve/sum_rate" and len(set(tags[min(tags)])) > 1

    table, _ = compare(SCENE, {"Mine": model}, draws=3)
    channels = drawn(3, dtype=torch.complex64, **SCENE)
    assert table[0]["mean"] == pytest.approx(MRT()(channels, theta=model(channels)[1]).sum_rate.mean().item(), rel=1e-4)


@pytest.mark.slow
def test_a_solver_with_a_step_of_ones_own_resumes_to_the_same_weights(tmp_path):
    def solver():
        return Relay(rounds=2, tolerance=0, theta_step=Blend(MMStep(), 0.2))

    trained = train(recipe(tmp_path), model=solver())
    assert trained.theta_step.share != 0.2
    with pytest.warns(UserWarning, match="finished run of 6 steps"):
        assert_close(train(recipe(tmp_path), model=solver()).state_dict(), trained.state_dict())
    with pytest.raises(InputError, match="another model"):
        train(recipe(tmp_path), model=Turns())


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (lambda channels: None, {}, "nn.Module"),
        (Turns().requires_grad_(False), {}, "nothing to learn"),
        (Turns(), {"model": "general"}, "remove them"),
        (Turns(), {"processes": 2}, "torchrun"),
    ],
)
def test_what_cannot_be_trained_is_named(tmp_path, model, changes, message):
    with pytest.raises(InputError, match=message):
        train(recipe(tmp_path, **changes), model=model)


@pytest.mark.slow
def test_the_uplink_learns_its_depth(tmp_path):
    costly = recipe(
        tmp_path, method="uplink", solver={"hidden": 4, "rounds": 3}, round_cost=5, steps=12, learning_rate=0.3
    )
    assert train(costly).rounds < 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_general_uplink_adapts_to_a_file_of_estimates(tmp_path):
    save_channels(file := tmp_path / "c.npz", drawn(96, csi_error=0.2, users=8, antennas=1, power="30 dBm"))
    train(recipe(tmp_path, method="uplink", model="general", channels=str(file), learning_rate=0.003, batch=16))
    assert json.loads((tmp_path / "test.json").read_text())["gains"]["before-training"]["mean"] > 0


@pytest.mark.parametrize(
    "name",
    [
        "passive",
        "lossy",
        "active,power=2,noise=0.1",
        "star",
        "star,coupled",
        "beyond-diagonal,group=2",
        "beyond-diagonal,symmetric=false",
    ],
)
def test_any_design_is_projected_onto_its_surface_and_a_feasible_one_stays(name):
    channels, surface = uneven(elements=4).replace(side=[0, 1, 1]), find_surface(name)
    good = QuasiNewton(surface=surface, rounds=2)(channels)
    assert_close(projected(channels, good.w, good.phi, surface), (good.w, good.phi))
    w, phi = projected(channels, 9 * good.w, 9 * gaussian(*good.phi.shape), surface)
    assert max(scorer.excesses(channels, w, phi, surface.settings).values()) < 1e-9


def test_a_wrapper_is_scored_on_the_surface_of_the_solver_inside_it():
    wrapper, channels = nn.Sequential(solver := QuasiNewton(surface="lossy", rounds=3)), drawn(2, **SCENE)
    assert_close(Trainee(wrapper, Recipe()).rates(channels), solver(channels).sum_rate)
    assert not compare(channels, {"Mine": wrapper}).table[0]["broken"]
    with pytest.raises(InputError, match="for the surface lossy"):
        compare(channels, {"Mine": lambda seen: solver(seen)})


class Normed(Turns):
    def __init__(self):
        super().__init__()
        self.frozen, self.live = nn.BatchNorm1d(1).requires_grad_(False), nn.BatchNorm1d(1)

    def forward(self, channels):
        for norm in (self.frozen, self.live):
            norm(channels.direct.abs().flatten()[:, None] + 5)
        return super().forward(channels)


def test_only_training_steps_move_batch_statistics_and_only_of_parts_that_learn(tmp_path):
    compare(SCENE, {"Mine": (model := Normed())}, draws=2)
    assert model.training and model.live.num_batches_tracked == 0
    train(recipe(tmp_path, steps=3), model=model)
    assert model.frozen.num_batches_tracked == 0 and 0 <= model.live.num_batches_tracked <= 3
    assert torch.load(tmp_path / "last.ckpt")["state_dict"]["model.live.num_batches_tracked"] == 3


def turning(factor):
    class Turns(nn.Module):
        def __init__(self):
            super().__init__()
            self.angles = nn.Parameter(torch.ones(4))

        def forward(self, channels):
            theta = torch.exp(factor * self.angles).expand(len(channels), -1)
            return MRT()(channels, theta=theta).w, theta

    return Turns()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Turns, lambda: turning(1j)),
        (lambda: turning(1j), lambda: turning(-2j)),
        (lambda: UnrolledUplink(rounds=1, hidden=2), lambda: UnrolledUplink(rounds=1, hidden=2, surface="lossy")),
    ],
    ids=["other code", "the same code round another number", "other settings"],
)
@pytest.mark.slow
def test_a_folder_with_another_models_run_is_named_and_the_model_keeps_its_weights(tmp_path, first, second):
    train(recipe(tmp_path, steps=2), model=first())
    with pytest.raises(InputError, match=f"{tmp_path} holds a run with another model"):
        train(recipe(tmp_path, steps=2), model=(other := second()))
    assert_close(other.state_dict(), second().state_dict())
    with pytest.raises(InputError, match="module of your own"):
        train(Recipe.from_file(tmp_path / "recipe.yaml"))


class Brittle(Turns):
    def forward(self, channels):
        """In about half of the draws, the angles go through a root of 0."""
        spare = (self.angles.square().sum() + 1) * (channels.direct[:, 0, 0, :1].real > 0)
        theta = torch.exp(1j * (self.angles + 1e-9 * spare.sqrt()))
        return MRT()(channels, theta=theta).w, theta


@pytest.mark.slow
def test_draws_whose_gradient_is_not_finite_are_counted_and_the_others_still_teach(tmp_path):
    with pytest.warns(GradientWarning, match="not finite"):
        model = train(run := recipe(tmp_path, batch=8), model=Brittle())
    expected = [int((Draws(run).batch(step, 0).direct[:, 0, 0, 0].real <= 0).sum()) for step in range(6)]
    assert scalars(tmp_path / "learned")["train/non_finite_draws"] == expected
    assert json.loads((tmp_path / "test.json").read_text())["non_finite_draws"] == sum(expected)
    assert model.angles.abs().max() > 0.05
