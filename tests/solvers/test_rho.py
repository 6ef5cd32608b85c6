"""The ρ that `admm` and its models report is the one that they used."""

import re

import pytest
import torch
from torch.testing import assert_close

from tests.support import ROOT, drawn, scalars
from torchcf import ADMM, Recipe, Relay, UnrolledADMM, load_model, save_channels, train


def test_a_schedule_comes_back_by_round_and_stays_through_the_refit():
    trace = ADMM(rho=(0.1, 0.2, 0.4), rounds=6, tolerance=0, bits=2)(drawn(2), trace=True).trace
    assert trace.rho.tolist() == [pytest.approx([0.1, 0.1, 0.2, 0.4, 0.4, 0.4, 0.4])] * 2
    assert Relay(rounds=2)(drawn(2), trace=True).trace.rho is None
    assert ADMM(rounds=2, irs=False)(drawn(2), trace=True).trace.rho is None


def test_the_automatic_rho_given_as_a_schedule_repeats_the_run():
    automatic = ADMM(rounds=8, tolerance=0)(channels := drawn(1), trace=True)
    assert_close(ADMM(rounds=8, tolerance=0, rho=automatic.trace.rho[0, 1:].tolist())(channels).w, automatic.w)


def test_a_model_reports_its_factors_in_the_mean_over_the_stations():
    model, factors = UnrolledADMM(rounds=2, rho=0.5, hidden=0).double(), []
    model.policy.table.data.normal_(std=0.3, generator=torch.Generator().manual_seed(0))
    model.policy.register_forward_hook(lambda _, __, constants: factors.append(constants.rho))
    rho = model(drawn(3), trace=True).trace.rho
    assert_close(rho[:, 1:], 0.5 * torch.cat(factors, 1).view(3, 2, 4).mean(2))


def test_inspect_prints_the_schedule_of_a_model(cli):
    save_channels("c.npz", channels := drawn(4))
    model = load_model("strong-irs", "admm")
    header, *rows = cli("inspect strong-irs c.npz").out.splitlines()[1:-1]
    assert re.split(r"\s{2,}", header)[:3] == ["Round", "MM steps", "rho"]
    assert [int(row.split()[1]) for row in rows] == model.policy.steps
    expected = model(channels, trace=True).trace.rho.mean(0)[1:].tolist()
    assert [float(row.split()[2]) for row in rows] == pytest.approx(expected, rel=1e-3)
    assert "rho" not in cli("inspect general c.npz --method uplink").out


@pytest.mark.slow
def test_the_manual_defines_every_tag_of_a_training_run_and_of_a_solve(cli, tmp_path):
    sizes = {"steps": 2, "batch": 2, "validation_draws": 2, "test_draws": 2}
    train(Recipe(solver={"rounds": 2, "mm_steps": 1}, round_cost=0.01, out="runs/a", **sizes))
    assert "64 draws of the scenario strong-irs" in cli("inspect runs/a/model.safetensors").out
    save_channels("c.npz", drawn(2))
    cli("solve c.npz --method admm --rounds 2 --tensorboard runs --out r.npz")
    tags = {tag for file in tmp_path.glob("runs/**/events.out.*") for tag in scalars(file.parent)}
    table = (ROOT / "docs/training.md").read_text("utf-8").partition("| Tag |")[2].partition("\n\n")[0]
    assert {"rho", "by_layer/rho"} <= tags <= set(re.findall(r"`([\w/]+)`", table))
