"""Layouts that MATLAB code often has. The right values come from NumPy, in the user's own convention."""

import csv
import re
from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch

from tests import scorer
from tests.files.test_owners_designs import gaussian, printed_rate
from tests.support import doubted, uneven, wide
from torchcf import InputError, from_sionna, load_channels, load_solution, save_channels
from torchcf.errors import unknown

pytestmark = pytest.mark.usefixtures("cli")
LEVELS = {"power": 1, "noise": 1}


def rows(channels):
    """The direct link as y = Hx has it, (S,K,Nt)."""
    return channels.direct[:, 0].conj().resolve_conj().numpy()


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def test_a_draw_in_each_column_is_offered_or_read():
    a, b, d = gaussian(0, 5, 3), gaussian(1, 5, 3), gaussian(2, 1, 3)
    scipy.io.savemat("c.mat", {"a": a, "b": b, "d": d} | LEVELS)
    with pytest.warns(UserWarning, match="vector for each draw") as heard:
        load_channels("c.mat", formula="b.'*diag(phi)*a")
    offer = dict(re.findall(r"--axes (\w+)=([\w,]+)", str(heard[0].message))[:2])
    for formula, axes in (("b.'*diag(phi)*a", offer), ("d + b.'*diag(phi)*a", None)):
        channels = load_channels("c.mat", formula=formula, axes=axes)
        np.testing.assert_allclose((channels.irs_ue.conj() @ channels.bs_irs[:, 0]).flatten(), (a * b).sum(0))
    np.testing.assert_allclose(rows(channels).flatten(), d[0])


def test_one_users_draws_are_not_taken_for_users_in_silence():
    scipy.io.savemat("c.mat", {"hd": gaussian(0, 2, 4), "hr": gaussian(1, 5, 4), "G": gaussian(2, 5, 2, 4)} | LEVELS)
    with pytest.warns(UserWarning, match="--axes direct=Nt,S"):
        load_channels("c.mat", formula="hd' + hr'*diag(phi)*G")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("version", ["5", "7.3", "torch"])
def test_cells_of_structs_are_stacked_and_one_cell_may_be_chosen(version):
    h, sets = gaussian(0, 2, 3, 4), [gaussian(1, 4, 3), gaussian(2, 6, 3)]
    listed, leaf = ((lambda *x: list(x)), torch.tensor) if version == "torch" else (cell, np.atleast_2d)
    site = listed(*({"ue": listed(*({"h": leaf(row)} for row in rows))} for rows in h))
    content, path = {"site": site, "sets": listed(*map(leaf, sets))}, "c.pt" if version == "torch" else "c.mat"
    torch.save(content, path) if version == "torch" else hdf5storage.savemat(path, content, format=version)
    channels = load_channels(path, keys={"direct": "site.ue.h"}, axes={"direct": "B,K,Nt"}, **LEVELS)
    np.testing.assert_allclose(channels.direct[0], h)
    np.testing.assert_allclose(rows(load_channels(path, formula="sets{2}.'", **LEVELS))[0], sets[1].T)
    with pytest.raises(InputError, match=r"choose one, as sets\{1\}"):
        load_channels(path, formula="sets", **LEVELS)
    with pytest.raises(InputError, match="has 2 cells"):
        load_channels(path, formula="sets{3}", **LEVELS)


@pytest.mark.parametrize("formula", ["[u v]'", "[u, v]'", "[u'; v']"])
def test_users_may_be_joined_in_the_formula(formula):
    u, v = gaussian(0, 3, 5), gaussian(1, 3, 5)
    scipy.io.savemat("c.mat", {"u": u[:, :1], "v": v[:, :2]} | LEVELS)
    np.testing.assert_allclose(rows(load_channels("c.mat", formula=formula))[0], np.c_[u[:, :1], v[:, :2]].conj().T)
    scipy.io.savemat("c.mat", {"u": u, "v": v} | LEVELS)
    with pytest.warns(UserWarning, match="taken for a draw"):
        channels = load_channels("c.mat", formula=formula, axes={"direct": "Nt,K,S"})
    np.testing.assert_allclose(rows(channels), np.stack([u.T, v.T], 1).conj())


def test_fields_that_differ_in_case_alone_are_told_apart():
    scipy.io.savemat("c.mat", {"ch": {"G": (big := gaussian(0, 5, 2)), "g": (small := gaussian(1, 5, 1))}} | LEVELS)
    channels = load_channels("c.mat", formula="g'*diag(phi)*G")
    np.testing.assert_allclose(channels.bs_irs[0, 0], big)
    np.testing.assert_allclose(channels.irs_ue[0], small.T)


@pytest.mark.parametrize(
    ("names", "flags"), [(("phi_r", "phi_t"), ""), (("back", "through"), "--key phi=back,through")]
)
def test_the_sides_of_a_star_surface_may_be_two_variables(cli, names, flags):
    g, v, side, w = gaussian(0, 5, 4), gaussian(1, 5, 3), [0, 1, 1], gaussian(2, 4, 3) / 10
    phi = np.exp(1j * gaussian(3, 2, 5).real) * [[0.6], [0.8]]
    scipy.io.savemat("c.mat", {"G": g, "v": v, "side": side} | LEVELS)
    scipy.io.savemat("d.mat", {"w": w, **dict(zip(names, phi, strict=True))})
    gains = abs((v.conj().T * phi[side]) @ g @ w) ** 2
    right = np.log2(1 + np.diag(gains) / (1 + gains.sum(1) - np.diag(gains))).sum()
    line = "score c.mat d.mat --formula v'*diag(phi)*G"
    assert printed_rate(cli(f"{line} --surface star {flags}").out) == pytest.approx(right, abs=1e-4)
    assert ("--key phi=none" if flags else "--surface star") in cli(line, status=2).err


def test_a_design_for_the_conjugate_channel_is_hinted_at_and_compared_on_its_first_draws(cli):
    h = gaussian(0, 6, 2, 4)
    w = np.linalg.pinv(h)
    w /= np.linalg.norm(w, axis=(1, 2), keepdims=True)
    rates = np.log2(1 + abs(np.diagonal(h @ w, 0, 1, 2)) ** 2).sum(1)
    scipy.io.savemat("c.mat", {"H": h} | LEVELS)
    scipy.io.savemat("all.mat", {"w": w})
    scipy.io.savemat("first.mat", {"w": w[:3]})
    printed = cli("score c.mat all.mat --key direct=H --axes direct=S,K,Nt").out
    assert f"the conjugate channel gives {rates.mean():.4f}" in printed
    cli("compare c.mat --formula H --axes direct=S,K,Nt --method all.mat --method first.mat --draws 3 --jobs 1 --out o")
    table = csv.DictReader(Path("o/compare.csv").read_text("utf-8").splitlines())
    assert [float(row["mean"]) for row in table] == pytest.approx([rates[:3].mean()] * 2)


@pytest.mark.parametrize("form", ["variances", "covariances", "one variance", "wide"])
def test_an_estimate_without_a_truth_has_the_rates_of_the_robust_sinr(cli, form):
    channels = doubted(wide() if form == "wide" else uneven(own_v=True), form == "covariances")
    if form == "one variance":
        channels = channels.replace(estimate_error=torch.full_like(channels.estimate_error, 0.2))
    save_channels("c.npz", channels.replace(estimate=None))
    np.save("C.npy", 0.2 if form == "one variance" else channels.estimate_error)
    assert "rate on the estimate" in cli("solve c.npz C.npy --key estimate_error=C --rounds 2 --out o.npz").out
    result = load_solution("o.npz")
    right = scorer.rates(channels, result.w, result.phi, scorer.PASSIVE, channels.estimate_error)
    np.testing.assert_allclose(result.rates, right)
    scored = printed_rate(cli("score c.npz C.npy o.npz --key estimate_error=C").out)
    assert scored == pytest.approx((right @ channels.weights.numpy()).mean(), abs=1e-4)


@pytest.mark.parametrize(
    "names", [["p0.05", "p0.1", "p0.25", "p1"], ["s-10", "s-5", "s0", "s5"], ["d-1", "d-2", "d-10"], ["e1e-3", "e1e-2"]]
)
def test_a_pattern_gives_the_files_in_the_order_of_their_values(cli, names):
    for place, name in enumerate(names, 1):
        np.savez(f"{name}.npz", direct=np.ones((1, 1, 3, 3)), power=place, noise=1)
    assert load_channels("*.npz").power.flatten().tolist() == list(range(1, len(names) + 1))
    assert f"S = {len(names)}" in cli("compare *.npz --method mrt --jobs 1").out
    assert "overwrite" in cli(f"solve *.npz --out {names[0]}.npz", status=2).err
    assert "none*.npz does not exist" in cli("inspect none*.npz", status=2).err


def test_sionnas_parts_may_come_as_a_list():
    h = gaussian(0, 3, 1, 2, 4, 1, 1)
    assert torch.equal(from_sionna([h.real, h.imag], **LEVELS).direct, from_sionna(h, **LEVELS).direct)
    assert len(from_sionna([h, h], **LEVELS)) == 2
    with pytest.warns(UserWarning, match="real and imaginary"):
        from_sionna(np.stack([h.real, h.imag]), **LEVELS)


@pytest.mark.parametrize(
    ("typed", "offered"), [("correlation", None), ("jobs", None), ("robsut", "robust"), ("hd", "Hd")]
)
def test_only_a_near_name_is_suggested(typed, offered):
    message = str(unknown("key", typed, ["reflection_db", "robust", "Hd"]))
    assert re.findall(r"did you mean '(\w+)'", message) == [offered] * bool(offered)


@pytest.mark.parametrize(("name", "users"), [("h", 3), ("h", 4), ("ue.h", 3)])
def test_a_cell_for_each_user_is_not_transposed_in_silence(name, users):
    h = gaussian(0, 4, users)
    columns = np.hsplit(h, users)
    scipy.io.savemat("c.mat", {"h": cell(*columns)} if name == "h" else {"ue": cell(*({"h": x} for x in columns))})
    with pytest.warns(UserWarning, match="one user's vector: if so, add --axes direct=K,Nt"):
        load_channels("c.mat", formula=f"{name}'", **LEVELS)
    for how in ({"formula": f"{name}'", "axes": {"direct": "K,Nt"}}, {"formula": f"conj({name})"}):
        np.testing.assert_allclose(rows(load_channels("c.mat", **how, **LEVELS))[0], h.conj().T)
    np.testing.assert_allclose(rows(load_channels("c.mat", formula=f"[{name}]'", **LEVELS))[0], h.conj().T)


def test_cells_of_one_number_are_not_one_user_in_silence():
    h = gaussian(0, 1, 3)
    scipy.io.savemat("c.mat", {"h": cell(*np.hsplit(h, 3))} | LEVELS)
    with pytest.warns(UserWarning, match="add --axes direct=K"):
        load_channels("c.mat", formula="conj(h)")
    for how in ({"formula": "conj(h)", "axes": {"direct": "K"}}, {"formula": "[h]'"}):
        np.testing.assert_allclose(rows(load_channels("c.mat", **how))[0], h.conj().T)
