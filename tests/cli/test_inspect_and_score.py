import numpy as np
import pytest
import scipy.io

from tests.support import drawn
from torchcf import RZF, Channels, save_channels


def test_inspect_prints_the_budget_of_a_known_link(cli):
    links = np.full((1, 1, 1), 1e-5), np.full((1, 4, 1), 1e-3), np.full((1, 4), 5e-3)
    save_channels("c.npz", Channels(*links, power="20 dBm", noise="-90 dBm"))
    lines = {line[:15].strip(): line[15:] for line in cli("inspect c.npz").out.splitlines()}
    assert "M = 4" in lines["sizes"]
    assert (lines["direct gain"], lines["direct SNR"], lines["reflected SNR"]) == ("-100.0 dB", "10.0 dB", "10.0 dB")
    assert lines["IRS share"] == "50.0% of the signal with random phases, 80.0% with phases aligned"


@pytest.mark.parametrize(("flags", "warned"), [("", False), ("--noise 1W", True), ("--power 1e5W", True)])
def test_inspect_warns_of_wrong_units(cli, flags, warned):
    save_channels("c.npz", drawn())
    printed = cli(f"inspect c.npz {flags}")
    assert ("units look wrong" in printed.out + printed.err) == warned


@pytest.fixture
def design(cli):
    channels = drawn(3, serving=3)
    save_channels("c.npz", channels)
    return RZF()(channels)


def test_score_rates_anyones_design(cli, design):
    scipy.io.savemat("theirs.mat", {"W": design.w.numpy().T, "phases": design.theta.numpy()})
    printed = cli("score c.npz theirs.mat --key theta=phases --axes w=Nt,K,B,S").out
    assert f"{design.sum_rate.mean():.4f}" in printed
    assert "All constraints hold" in printed


def test_score_reports_each_broken_constraint(cli, design):
    w, theta = design.w.numpy().copy(), design.theta.numpy().copy()
    w[0] *= 2
    w[1] = 1e-4
    theta[1:] *= 0.5
    np.savez("theirs.npz", w=w, theta=theta)
    power, served, modulus, grid = cli("score c.npz theirs.npz --bits 2", status=1).out.splitlines()[1:]
    assert "power" in power and "by up to 3 in 1 of 3 draws" in power
    assert "not served" in served
    assert "|theta| differs from 1 by up to 0.5 in 2 of 3" in modulus
    assert "2-bit grid" in grid
