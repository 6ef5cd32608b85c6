"""Other people's designs, in their own conventions. The right rates come from NumPy, in the owner's formula."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

from torchcf import load_solution

S, K, NT, M = 7, 2, 3, 6
VECTOR, ANGLES, MATRIX = "D + R*diag(theta)*T", "D + R*diag(exp(1j*theta))*T", "D + R*Theta*T"


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


D, R, T = gaussian(0, S, K, NT), gaussian(1, S, K, M), gaussian(2, S, M, NT)
RADIANS = np.random.default_rng(3).uniform(-3, 3, (S, M))
UNITARY = np.linalg.qr(gaussian(4, S, M, M))[0]
GROUPS = np.stack([scipy.linalg.block_diag(*np.linalg.qr(gaussian(s, 2, 3, 3))[0]) for s in range(S)])


def last(x):
    return np.moveaxis(x, 0, -1)


def diagonal(phi):
    return phi[:, :, None] * np.eye(M)


def zero_forcing(surface):
    """W (S,Nt,K) at 1 W, and the mean sum-rate."""
    h = D + R @ surface @ T
    w = np.linalg.pinv(h)
    w /= np.linalg.norm(w, axis=(1, 2), keepdims=True)
    return w, np.log2(1 + abs(np.diagonal(h @ w, 0, 1, 2)) ** 2).sum(1).mean()


FORMS = {
    "coefficients": (VECTOR, {"theta": np.exp(1j * RADIANS)}, diagonal(np.exp(1j * RADIANS)), ""),
    "columns": (VECTOR, {"theta": np.exp(1j * RADIANS).T}, diagonal(np.exp(1j * RADIANS)), ""),
    "conjugates": ("D + R*diag(conj(theta))*T", {"theta": np.exp(1j * RADIANS)}, diagonal(np.exp(-1j * RADIANS)), ""),
    "radians": (ANGLES, {"theta": RADIANS}, diagonal(np.exp(1j * RADIANS)), ""),
    "small radians": (ANGLES, {"theta": RADIANS / 4}, diagonal(np.exp(0.25j * RADIANS)), ""),
    "negated radians": ("D + R*diag(exp(-1j*a))*T", {"a": RADIANS}, diagonal(np.exp(-1j * RADIANS)), ""),
    "matrix": (MATRIX, {"Theta": UNITARY}, UNITARY, "beyond-diagonal,symmetric=false"),
    "matrix, draws last": (MATRIX, {"Theta": last(UNITARY)}, UNITARY, "beyond-diagonal,symmetric=false"),
    "blocks in one matrix": (MATRIX, {"Theta": GROUPS}, GROUPS, "beyond-diagonal,symmetric=false,group=3"),
}


@pytest.fixture(autouse=True)
def network(cli):
    scipy.io.savemat("net.mat", {"D": last(D), "R": last(R), "T": last(T), "power": 1, "noise": 1})


def printed_rate(text):
    return float(re.search(r"sum-rate ([\d.]+)", text)[1])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_score_compare_and_given_phases_read_a_design_alike(cli, form):
    formula, variables, surface, kind = FORMS[form]
    w, right = zero_forcing(surface)
    scipy.io.savemat("mine.mat", {"W": last(w), **variables})
    flags = ["--formula", formula, *["--surface", kind] * bool(kind)]

    assert printed_rate(cli("score net.mat mine.mat", *flags).out) == pytest.approx(right, abs=1e-4)
    cli("compare net.mat --method mine.mat --jobs 1 --out c", *flags)
    (row,) = csv.DictReader(Path("c/compare.csv").read_text("utf-8").splitlines())
    assert (float(row["mean"]), row["broken"]) == (pytest.approx(right), "")

    cli("solve net.mat --theta mine.mat --out o.npz", *flags)
    solution = load_solution("o.npz")
    phi = solution.phi.numpy()
    kept = diagonal(phi) if phi.ndim == 2 else np.stack([scipy.linalg.block_diag(*blocks) for blocks in phi])
    np.testing.assert_allclose(kept, surface, atol=1e-7)
    assert solution.sum_rate.mean() >= right


def test_naming_the_formulas_own_variable_changes_nothing(cli):
    w, right = zero_forcing(diagonal(np.exp(1j * RADIANS)))
    scipy.io.savemat("mine.mat", {"W": last(w), "theta": RADIANS})
    flags = "--formula", ANGLES, "--key", "theta=theta", "--axes", "w=Nt,K,S"
    assert printed_rate(cli("score net.mat mine.mat", *flags).out) == pytest.approx(right, abs=1e-4)
    assert f"{right:.4f}" in cli("compare net.mat --method mine.mat --jobs 1", *flags).out


def test_a_result_of_torchcf_keeps_its_meaning_under_any_formula(cli):
    solved = printed_rate(cli("solve net.mat --out ours.mat --formula", VECTOR).out)
    for formula in (VECTOR, ANGLES, MATRIX):
        assert printed_rate(cli("score net.mat ours.mat --formula", formula).out) == solved


def test_the_advice_for_a_full_matrix_works(cli):
    w, right = zero_forcing(symmetric := UNITARY @ UNITARY.transpose(0, 2, 1))
    scipy.io.savemat("mine.mat", {"W": last(w), "Theta": symmetric})
    advice = re.search(r"add (--surface \S+)", cli("score net.mat mine.mat --formula", MATRIX, status=2).err)[1]
    assert printed_rate(cli(f"score net.mat mine.mat {advice} --formula", MATRIX).out) == pytest.approx(right, abs=1e-4)
