"""Files as researchers keep them. Each must give the owner's network, or say what is in doubt."""

import argparse
import shutil
import subprocess
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.files.test_channels import write
from tests.support import gaussian
from torchcf import Channels, InputError, load_channels, solve

S, K, NT, M = 5, 3, 4, 8
ROWS, G, HR = (gaussian(*shape, seed=seed).numpy() for seed, shape in enumerate([(S, K, NT), (S, M, NT), (S, K, M)]))
ONE_BS = Channels(ROWS.conj()[:, None], G[:, None], HR.conj(), power=1, noise=1)
H = gaussian(S, 2, K, NT).numpy()
UNITS = {"power": 1, "noise": 1}
OCTAVE = pytest.mark.skipif(not shutil.which("octave"), reason="needs GNU Octave")

pytestmark = pytest.mark.usefixtures("cli")


def saved(name, **arrays):
    scipy.io.savemat(name, arrays) if name.endswith(".mat") else np.savez(name, **arrays)
    return name


def assert_links(channels, expected):
    for name in ("direct", "bs_irs", "irs_ue"):
        assert_close(getattr(channels, name), getattr(expected, name))


def adjoint(x):
    return x.conj().swapaxes(1, 2)


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
@pytest.mark.parametrize(
    ("formula", "stored"),
    [
        ("Hd + Hr*diag(phi)*G", (ROWS, G, HR)),
        ("H = Hd' + Hr'*diag(phi)*G;", (adjoint(ROWS), G, adjoint(HR))),
        ("Hr.conj().T @ np.diag(phi) @ G.T + np.conj(Hd)", (ROWS.conj(), G.swapaxes(1, 2), adjoint(HR))),
        ("(Hd + G'*diag(phi)'*Hr)'", (adjoint(ROWS), G, adjoint(HR))),
        ("Hd.' + (Hr.T * phi) @ G.mH", (ROWS.swapaxes(1, 2), adjoint(G), HR.swapaxes(1, 2))),
        ("Hd + Hr*diag(exp(1j*angle))*conj(G)", (ROWS, G.conj(), HR)),
        ("Hd + Hr*diag(conj(theta))*G", (ROWS, G, HR)),
    ],
)
def test_a_formula_settles_names_conjugates_and_axes(tmp_path, form, formula, stored):
    arrays = {
        name: x if form == "npz" else np.moveaxis(x, 0, 2) for name, x in zip(("Hd", "G", "Hr"), stored, strict=True)
    }
    assert_links(load_channels(write(tmp_path, arrays, form), formula=formula, **UNITS), ONE_BS)


def test_the_results_phi_and_w_work_in_the_owners_formula(cli):
    saved("own.mat", Hd=ROWS[0], G=G[0], Hr=HR[0])
    printed = cli("solve own.mat --power 1W --noise 1W --out r.mat --formula", "Hd + Hr*diag(Theta)*G").out
    assert "S = 1 draws, B = 1 BSs, K = 3 users, Nt = 4 antennas, M = 8" in printed
    assert "Your formula's Theta is the result's phi" in printed
    result = scipy.io.loadmat("r.mat")
    power = abs((ROWS[0] + HR[0] @ np.diag(result["phi"][0]) @ G[0]) @ result["w"][0, 0].T) ** 2
    assert np.log2((power.sum(1) + 1) / (power.sum(1) + 1 - power.diagonal())).sum() == pytest.approx(
        result["sum_rate"].item()
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os').getcwd()", "indexes or calls"),
        ("Hd(:,:,s)", "leave indices out"),
        ("Hd - Hr*diag(phi)*G", "unexpected '-'"),
        ("2*Hd*", "where a variable is due"),
        ("(Hd + Hr*diag(phi)*G)*W", "leave the precoder out"),
        ("Hd + Hr*G", "three factors"),
        ("Hd + diag(phi)*Hr*G", "between the two hops"),
        ("Hd + Hr*diag(phi)'*G", "conjugates phi"),
        ("Hx", "unknown variable"),
        ("Hd' + Hr*diag(phi)*G", "do not match"),
    ],
)
def test_a_formula_that_cannot_hold_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        load_channels(saved("c.mat", Hd=ROWS[0], G=G[0], Hr=HR[0]), formula=formula, **UNITS)


@pytest.mark.parametrize(
    "command", ["solve --out r.npz", "inspect", "tune --rounds 1 --mm-steps 1", "train --steps 1 --channels"]
)
def test_commands_say_what_they_read_and_assumed_and_doubt(cli, command):
    saved("c.mat", Hd=1e-6 * ROWS.T, G=1e-6 * G.transpose(1, 2, 0), Hr=HR.transpose(1, 2, 0))
    flags = (
        "--key direct=Hd --key bs_irs=G --key irs_ue=Hr --axes direct=Nt,K,S --axes bs_irs=M,Nt,S --axes irs_ue=K,M,S"
    )
    printed = cli(f"{command} c.mat {flags} --power 1W --noise 1W").out
    for part in ("S = 5 draws, B = 1 BSs", "Hd' + conj(Hr)*diag(phi)*G", "the units look wrong"):
        assert part in printed


@pytest.mark.parametrize(
    ("name", "arrays", "offer"),
    [
        ("c.mat", (ROWS[0].T, G[0], HR[0].T), "--axes direct=Nt,K --axes bs_irs=M,Nt --axes irs_ue=M,K"),
        ("c.npz", (ROWS, G, HR), "--axes direct=S,K,Nt --axes bs_irs=S,M,Nt"),
        ("c.npz", (ROWS[0],), "--axes direct=K,Nt"),
        ("c.mat", (ROWS[0],), "--axes direct=K,Nt"),
    ],
)
def test_an_absurd_or_ambiguous_reading_is_refused_with_the_likely_ones(name, arrays, offer):
    with pytest.raises(InputError, match=f"ambiguous.*{offer}"):
        load_channels(saved(name, **dict(zip(("direct", "bs_irs", "irs_ue"), arrays, strict=False))), **UNITS)


@pytest.mark.parametrize(
    ("name", "stored", "axes", "expected"),
    [
        ("c.npz", ROWS, "S,K,Nt", ROWS[:, None]),
        ("c.npz", np.stack([ROWS.real, ROWS.imag], 3), "S,K,Nt,C", ROWS[:, None]),
        ("c.npz", np.stack([ROWS.real, ROWS.imag], 1), "S,C,K,Nt", ROWS[:, None]),
        ("c.mat", H[0].T[None], "1,Nt,K,B", H[:1]),
    ],
)
def test_a_documented_reading_that_is_unlikely_warns_of_the_flag(name, stored, axes, expected):
    with pytest.warns(UserWarning, match=f"--axes direct={axes}"):
        load_channels(saved(name, H=stored), keys={"direct": "H"}, **UNITS)
    assert_close(
        load_channels(name, keys={"direct": "H"}, axes={"direct": axes}, **UNITS).direct, torch.tensor(expected)
    )


def test_stacked_axes_need_one_size_from_anywhere():
    saved("c.npz", direct=np.concatenate([H[:, 0], H[:, 1]], 2))
    stack = {"direct": "S,K,B*Nt"}
    for settled in ({"axes": stack | {"B": 2}, "power": 1}, {"axes": stack, "power": "1W,1W"}):
        assert_close(load_channels("c.npz", noise=1, **settled).direct, torch.tensor(H))
    with pytest.raises(InputError, match="add --axes B=2"):
        load_channels("c.npz", axes=stack, **UNITS)


def test_user_antennas_and_a_flat_link_make_a_wide_network():
    saved("c.npz", direct=H, bs_irs=G[0], irs_ue=gaussian(S, 2, K, M).numpy())
    channels = load_channels("c.npz", axes={"direct": "F,K,Nr,Nt", "bs_irs": "M,Nt", "irs_ue": "F,K,Nr,M"}, **UNITS)
    assert_close(channels.direct[0, :, 0], torch.tensor(H))
    assert_close(channels.bs_irs[0, :, 0], torch.tensor(G[0]).expand(S, M, NT))


def test_an_axis_of_surfaces_is_stacked_and_is_not_taken_for_draws_in_silence():
    g, v = gaussian(2, 2, M, NT).numpy(), gaussian(2, K, M).numpy()
    with pytest.warns(UserWarning, match="--axes bs_irs=B,R,M,Nt --axes irs_ue=R,K,M"):
        load_channels(saved("c.npz", direct=H[0], bs_irs=g, irs_ue=v), **UNITS)
    channels = load_channels("c.npz", axes={"bs_irs": "B,R,M,Nt", "irs_ue": "R,K,M"}, **UNITS)
    assert_links(channels, Channels(H[0], np.concatenate([g[:, 0], g[:, 1]], 1), np.concatenate(v, 1), **UNITS))


def test_no_direct_link():
    expected = ONE_BS.replace(direct=0 * ONE_BS.direct)
    assert_links(load_channels(saved("a.npz", GG=G, HH=HR, Hd=ROWS), formula="HH*diag(phi)*GG", **UNITS), expected)
    assert_links(load_channels(saved("b.npz", bs_irs=G[:, None], irs_ue=HR.conj()), **UNITS), expected)
    with pytest.raises(InputError, match="--key direct=none"):
        load_channels(saved("c.npz", bs_irs=G[:, None], irs_ue=HR, Hd=ROWS), **UNITS)


def test_several_files_and_bare_arrays(cli):
    np.save("Hd.npy", ROWS)
    torch.save(torch.tensor(G), "G.pt")
    with h5py.File("third.h5", "w") as file:
        file["links/Hr"], file["note"] = HR, "text"
    files, formula = ["Hd.npy", "G.pt", "third.h5"], "Hd + Hr @ diag(phi) @ G"
    assert_links(load_channels(files, formula=formula, **UNITS), ONE_BS)
    cli("solve Hd.npy --power 1W G.pt --noise 1W third.h5 --out r.npz --formula", formula)
    np.save("mine.npy", H)
    assert_close(load_channels("mine.npy", **UNITS).direct, torch.tensor(H))
    with pytest.raises(InputError, match="they differ"):
        load_channels([saved("a.npz", direct=H, power=1), saved("b.npz", power=2)], noise=1)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_struct_fields_and_cells(version):
    rows = np.empty((K, 1), object)
    rows[:, 0] = [row[None] for row in ROWS[0]]
    content = {
        "ch": {"Hd": rows, "G": G[0], "Hr": HR[0], "name": "lab"},
        "ragged": np.array([G[0], HR[0], "x"], object),
    }
    hdf5storage.savemat("c.mat", content, fmt=version, store_python_metadata=False)
    for formula in ("ch.Hd + ch.Hr*diag(phi)*ch.G", "Hd + Hr*diag(phi)*G"):
        assert_links(load_channels("c.mat", formula=formula, **UNITS), ONE_BS[0])
    with pytest.raises(InputError, match="name one of its fields"):
        load_channels("c.mat", keys={"direct": "ch"}, **UNITS)


@pytest.mark.parametrize(("real", "imaginary"), [("H_real", "H_imag"), ("HRe", "HIm"), ("re_H", "im_H")])
def test_real_and_imaginary_parts_load_as_one_array(real, imaginary):
    saved("c.npz", **{real: H.real, imaginary: H.imag})
    assert_close(load_channels("c.npz", keys={"direct": "H"}, **UNITS).direct, torch.tensor(H))
    with pytest.warns(UserWarning, match="both parts"):
        assert_close(load_channels("c.npz", keys={"direct": real}, **UNITS).direct, torch.tensor(H))


def test_a_cascaded_channel_is_split_if_it_factors_and_kept_if_not():
    cascaded = np.einsum("skm,smn->mnks", HR, G)
    how = {"keys": {"cascaded": "Hc"}, "axes": {"direct": "Nt,K,S", "cascaded": "M,Nt,K,S"}} | UNITS
    with pytest.warns(UserWarning, match="split is arbitrary"):
        channels = load_channels(saved("c.mat", direct=ROWS.conj().T, Hc=cascaded), **how)
    assert_close(solve(channels, rounds=5).sum_rate, solve(ONE_BS, rounds=5).sum_rate)
    with pytest.warns(UserWarning, match="looks like a cascaded channel"):
        load_channels("c.mat", axes={"direct": "Nt,K,S"}, **UNITS)
    noisy = load_channels(saved("c.mat", direct=ROWS.T, Hc=cascaded + 0.01), **how)
    assert_close(noisy.cascaded[:, 0], torch.tensor(cascaded + 0.01).permute(3, 2, 0, 1))


def test_a_sparse_array_of_v73():
    matrix = scipy.sparse.csc_array(ROWS[0] * (abs(ROWS[0]) > 0.7))
    with h5py.File("c.mat", "w") as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(K))
        group["data"] = matrix.data.view([("real", float), ("imag", float)])
        group["ir"], group["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
    assert_close(load_channels("c.mat", formula="conj(H)", **UNITS).direct[0, 0], torch.tensor(matrix.toarray()))


def test_variables_that_are_not_used_never_stop_a_load():
    others = {"ragged": [[1], [1, 2]], "args": argparse.Namespace(seed=1), "where": Path("x"), "loss": np.float32(1)}
    torch.save({"direct": H, "power": np.float64(2)} | others, "c.pt")
    assert_close((loaded := load_channels("c.pt", noise=1)).direct, torch.tensor(H))
    assert loaded.power.tolist() == [2, 2]

    # MATLAB's string, table and datetime are opaque: flags of class 17, three names, and a matrix.
    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    with Path(saved("c.mat", direct=H)).open("ab") as file:
        file.write(element(14, element(6, np.array([17, 0], "<u4").tobytes()) + names + element(14, b"")))
    with pytest.raises(TypeError):
        scipy.io.whosmat("c.mat")
    assert_close(load_channels("c.mat", **UNITS).direct, torch.tensor(H))


def test_text_is_read():
    np.savetxt("h.csv", ROWS[0], delimiter=",")
    assert_close(load_channels("h.csv", formula="conj(h)", **UNITS).direct[0, 0], torch.tensor(ROWS[0]))


@OCTAVE
@pytest.mark.parametrize("flag", ["", "-v7", "-v6", "-hdf5", "-binary"])
def test_what_octave_saves(flag):
    saved("in.mat", Hd=ROWS.transpose(1, 2, 0), G=G[0], Hr=HR[0])
    others = "f = @(x) x + G; r = 1:3; d = eye(2);" * (flag in ("", "-binary")) + "t = 'text'; c = {1, 'a'}; e = [];"
    script = (
        f"load in.mat; ch.Hr = Hr; clear Hr; G = {'sparse(G)' if flag != '-hdf5' else 'G'}; {others} save {flag} c.mat"
    )
    subprocess.run(["octave", "--no-gui", "--quiet", "--eval", script], check=True, capture_output=True)
    if flag == "-binary":
        with pytest.raises(InputError, match="save -v7"):
            load_channels("c.mat", **UNITS)
        return
    expected = ONE_BS.replace(bs_irs=ONE_BS.bs_irs[0], irs_ue=ONE_BS.irs_ue[0])
    assert_links(load_channels("c.mat", formula="Hd + ch.Hr*diag(phi)*G", **UNITS), expected)
    Path("c.mat").write_bytes(Path("c.mat").read_bytes()[:1500])
    with pytest.raises(InputError, match="truncated"):
        load_channels("c.mat", **UNITS)
