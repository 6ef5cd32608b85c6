"""`torchcf estimate`, and pilots in `compare` and `train`."""

import csv
import json
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.model.test_pilots import LEVELS, SCENE, Shrunk
from tests.pairs import exhaustive
from torchcf import MixturePrior, Pilots, QuasiNewton, Recipe, compare, load_channels, save_channels, train

PILOTS = "--pilots length=6,power=15dBm,noise=-95dBm"


@pytest.fixture
def files(cli):
    save_channels("test.npz", SCENE.draw(20, seed=0))
    save_channels("train.npz", SCENE.draw(100, seed=1))


def test_it_writes_the_same_channels_with_an_estimate_and_can_keep_its_fit(cli, files):
    assert "cascaded -" in cli(f"estimate test.npz {PILOTS} --train train.npz --save p.safetensors --out a.npz").out
    cli("estimate test.npz --model p.safetensors --out b.mat")
    cli("estimate test.npz --model p.safetensors --pilots length=18 --out longer.npz")
    first, again, longer = map(load_channels, ("a.npz", "b.mat", "longer.npz"))
    assert_close(first.bs_irs, load_channels("test.npz").bs_irs.to(first.bs_irs))
    assert torch.equal(first.estimate.cascaded, again.estimate.cascaded)
    assert longer.estimate_error.mean() < first.estimate_error.mean()
    assert "20 draws converged" in cli("solve a.npz --out r.npz").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pilots length=7 --train train.npz", "do not divide"),
        (PILOTS, "add --train"),
        (f"{PILOTS} --train test.npz", "too few"),
        (f"{PILOTS} --train strong-irs", "does not fit"),
        (f"{PILOTS} --train train.npz --memory-limit 0.00009", "memory limit"),
        (f"{PILOTS} --estimator known", "only a scenario has"),
        ("--estimator ls", "need a length"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, files, flags, message):
    assert message in cli(f"estimate test.npz {flags} --out a.npz", status=2).err
    assert not Path("a.npz").exists()


def test_compare_fits_one_prior_for_all_lengths_and_keeps_it(cli, monkeypatch):
    fits, fit = [], MixturePrior.fit
    monkeypatch.setattr(MixturePrior, "fit", lambda *given: fits.append(fit(*given)))
    scene = {"preset": "jiang", "elements": 4, "element_rows": 2, "antennas": 1, "irs_ue_gain_db": -1}
    Path("s.yaml").write_text(json.dumps(scene | {"pilots": {"estimator": "lmmse"}}))
    curves = " ".join(
        f"--method quasi-newton{own}" for own in ("", ",scenario.pilots.estimator=ls", ",scenario.pilots=none")
    )
    cli(f"compare --scenario s.yaml --vary pilots.length=3,30 {curves} --draws 40 --jobs 1 --out o")
    means = [float(row["mean"]) for row in csv.DictReader(Path("o/compare.csv").read_text().splitlines())]
    assert means[0] < means[1] < means[4] == means[5] and means[2] < means[3]
    assert len(fits) == len(list(Path("o/cache").glob("*.safetensors"))) == 1
    cli("compare --config o/config.yaml --jobs 1 --out o")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcf.GradientWarning")
@pytest.mark.parametrize("with_solver", [exhaustive(False), True])
def test_train_moves_the_patterns_and_ones_own_estimator_through_the_solver(tmp_path, with_solver):
    pilots = Pilots(6, estimator=Shrunk(), patterns="learned", **LEVELS)
    model = nn.Sequential(pilots, QuasiNewton(tolerance=1e-6)) if with_solver else pilots
    before = compare(SCENE, {"Mine": model}, draws=200).table[0]["mean"]
    sizes = {"steps": 16, "batch": 32, "validate_every": 8, "validation_draws": 64, "test_draws": 4}
    train(Recipe(scenario=SCENE, learning_rate=0.2, out=tmp_path, **sizes), model=model)
    assert pilots.estimator.factor != 1
    assert compare(SCENE, {"Mine": model}, draws=200).table[0]["mean"] > 1.01 * before


def test_training_draws_that_are_the_test_draws_are_seen_under_any_name(cli, files):
    save_channels("some.mat", load_channels("train.npz")[5:8])
    assert "holds 3 of the draws" in cli(f"estimate some.mat {PILOTS} --train train.npz --out a.npz").out
    assert "warning" not in cli(f"estimate test.npz {PILOTS} --train train.npz --save p.safetensors --out a.npz").out
    assert (
        "add --train to" in cli("estimate test.npz --model p.safetensors --patterns learned --out a.npz", status=2).err
    )
