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


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("name", "form", "said"),
    [
        ("phi", lambda phi: phi, "All constraints hold"),
        ("theta", np.angle, "holds angles"),
        ("Theta", lambda phi: np.stack([np.diag(row) for row in phi], 2), "diagonal matrix"),
        ("theta", lambda phi: phi, "hint: conj(theta) gives"),
    ],
)
def test_score_recognises_the_forms_of_coefficients(cli, design, name, form, said):
    scipy.io.savemat("theirs.mat", {"w": design.w.numpy(), name: form(design.phi.numpy())})
    printed = cli("score c.npz theirs.mat")
    assert f"{design.sum_rate.mean():.4f}" in printed.out
    assert said in printed.out + printed.err
    assert ("hint" in printed.out) == ("hint" in said)


@pytest.mark.parametrize(
    ("surface", "spoil", "broken"),
    [
        ("lossy", lambda phi: phi / abs(phi), "amplitude at its phase"),
        ("active,power=0.1mW,noise=-100dBm", lambda phi: 2 * phi, "above the surface's limit"),
        ("star", lambda phi: 0.9 * phi, "|r|² + |t|² differs"),
        ("star,coupled", lambda phi: abs(phi) + 0j, "Re(r t*)"),
        ("beyond-diagonal,group=4", lambda phi: phi[:, :, ::-1], "its transpose"),
        ("beyond-diagonal,group=4,symmetric=false", lambda phi: phi.real + 0j, "unitary"),
    ],
)
def test_score_checks_each_surfaces_own_constraints(cli, surface, spoil, broken):
    save_channels("c.npz", drawn(2, side="alternate", subcarriers=2, antenna_limits=True))
    solved = cli(f"solve c.npz --surface {surface} --objective min-rate --rounds 5 --out r.mat").out
    rate, objective, verdict = cli("score c.npz r.mat").out.splitlines()
    assert rate.partition(" over")[0] in solved and objective in solved and verdict == "All constraints hold."
    result = scipy.io.loadmat("r.mat")
    np.savez("theirs.npz", w=result["w"], phi=spoil(result["phi"]))
    assert broken in cli(f"score c.npz --surface {surface} theirs.npz", status=1).out


def test_inspect_and_score_take_wide_networks(cli):
    save_channels("c.npz", channels := drawn(2, subcarriers=3, user_antennas=2, antenna_limits=True))
    assert "F = 3 subcarriers, Nr = 2" in cli("inspect c.npz").out
    w = RZF()(channels).w.numpy().copy()
    np.savez("theirs.npz", w=w.sum(5, keepdims=True) * np.eye(8)[0])
    assert "above an antenna's limit" in cli("score c.npz theirs.npz", status=1).out
