"""Files as the cell-free community keeps them. Where torchcf gives advice, the test follows it."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from torch.testing import assert_close

from tests.pairs import exhaustive
from tests.support import gaussian
from torchcf import Channels, InputError, load_channels, load_solution, save_channels, solve

UNITS, FLAGS = {"power": 1, "noise": 0.1}, "--power 1W --noise 0.1W"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "how",
    [
        {"keys": {"direct": "H"}, "axes": {"direct": "S,B,Nt,K"}},
        {"keys": {"direct": "H"}, "axes": {"direct": "K,S,Nt,B"}},
        {"formula": "2j*H.'", "axes": {"direct": "Nt,K,B,S"}},
    ],
    ids=str,
)
def test_an_estimate_takes_the_axes_and_the_formula_of_its_channel(how):
    h = gaussian(3, 3, 3, 3).numpy()
    np.savez("c.npz", H=h, Hhat=0.5 * h)
    channels = load_channels("c.npz", **how | {"keys": how.get("keys", {}) | {"direct_estimate": "Hhat"}}, **UNITS)
    assert_close(channels.estimate.direct, 0.5 * channels.direct)


def test_stations_of_unequal_sizes_are_stated_by_following_the_advice(cli):
    rows = gaussian(4, 7).numpy()
    scipy.io.savemat("c.mat", {"X": rows, "Xhat": rows})
    line = f"solve c.mat --formula X --key direct_estimate=Xhat --axes direct=K*Nr,B*Nt --axes Nr=2 {FLAGS} --out r.npz"
    refusal = cli(f"{line} --axes B=3", status=2).err
    assert "length 7" in refusal
    cli(f"{line} --axes B=3 {re.search(r'--axes Nt=[0-9,]+', refusal)[0]}")
    filled = torch.tensor(np.insert(rows, [5, 7], 0, 1)).view(1, 1, 2, 2, 3, 3).permute(0, 1, 4, 2, 3, 5).conj()
    result = load_solution("r.npz")
    assert_close(result.sum_rate, solve(Channels(filled, **UNITS)).sum_rate)
    assert not result.w[:, :, 1:, ..., 2].any()

    scipy.io.savemat("w.mat", {"w": result.w[0, 0].permute(0, 3, 1, 2).reshape(9, 2, 2)[[0, 1, 2, 3, 4, 6, 7]].numpy()})
    scored = cli(
        f"score c.mat w.mat --formula X --axes direct=K*Nr,B*Nt --axes Nr=2 --axes Nt=3,2,2 --axes w=B*Nt,K,D {FLAGS}"
    )
    assert f"{result.sum_rate.item():.4f}" in scored.out


@pytest.mark.parametrize("flags", ["--axes D=1", "--streams 1", "--config s.yaml"])
def test_the_streams_can_be_stated(cli, flags):
    scipy.io.savemat("c.mat", {"X": gaussian(4, 6).numpy()})
    Path("s.yaml").write_text("streams: 1")
    cli(f"solve c.mat --formula X --axes direct=K*Nr,B*Nt --axes B=2 --axes Nr=2 {FLAGS} {flags} --out r.npz")
    assert load_solution("r.npz").w.shape == (1, 1, 2, 2, 1, 3)


def test_a_size_that_no_axis_holds_is_not_ignored():
    scipy.io.savemat("c.mat", {"X": gaussian(4, 6).numpy()})
    with pytest.raises(InputError, match="B is given as 2"):
        load_channels("c.mat", formula="X", axes={"B": 2}, **UNITS)


def book():
    """As Demir, Björnson and Sanguinetti's code stores a network: 4 BSs of 3 antennas, 7 draws and 5 users."""
    h, roots, served = gaussian(7, 4, 5, 3), gaussian(4, 5, 3, 3, seed=1), gaussian(4, 5, seed=2).real > -0.5
    estimate, error = h + 0.2 * gaussian(7, 4, 5, 3, seed=3), 0.02 * roots @ roots.mH
    stacked = {name: x.permute(1, 3, 0, 2).reshape(12, 7, 5).numpy() for name, x in (("H", h), ("Hhat", estimate))}
    scipy.io.savemat("book.mat", stacked | {"D": served.double().numpy(), "C": error.permute(2, 3, 0, 1).numpy()})
    return Channels(h, served=served, estimate=Channels(estimate, **UNITS), estimate_error=error, **UNITS)


def advice(printed):
    return " ".join(re.findall(r"--(?:key|axes) \S+", " ".join(x for x in printed.splitlines() if "is not used" in x)))


@pytest.mark.parametrize("start", ["--key direct=H --axes direct=B*Nt,S,K --axes B=4", exhaustive("--formula H'")])
@pytest.mark.slow
def test_following_the_advice_loads_the_books_layout_whole(cli, start):
    expected, line = solve(book(), rounds=5).sum_rate, f"solve book.mat {start} {FLAGS} --rounds 5 --out r.npz"
    for _ in range(3):
        printed = cli(line).err
        assert "bs_irs" not in printed
        line += f" {advice(printed)}"
    assert "is not used" not in printed
    assert_close(load_solution("r.npz").sum_rate, expected)


def test_a_formula_that_conjugates_the_channel_conjugates_its_error_too():
    error, how = book().estimate_error, {"direct_estimate": "Hhat", "estimate_error": "C", "served": "D"}
    channels = load_channels("book.mat", formula="2*H.'", keys=how, axes={"direct": "B*Nt,S,K"}, **UNITS)
    assert_close(channels.estimate_error, 4 * error.conj())


def test_hops_are_offered_only_as_a_pair_that_fits(cli):
    h = gaussian(9, 1, 3, 4).numpy()
    np.savez("c.npz", H=h, places=gaussian(9, 3).real.numpy(), spare=gaussian(6, 5).numpy())
    assert not advice(cli(f"solve c.npz --key direct=H {FLAGS} --out r.npz").err)
    np.savez("c.npz", H=h, A=gaussian(9, 4, 6).numpy(), V=gaussian(6, 3).numpy())
    flags = advice(cli(f"solve c.npz --key direct=H {FLAGS} --out r.npz").err).rstrip(",")
    assert "M = 6 elements" in cli(f"solve c.npz --key direct=H {FLAGS} {flags} --out r.npz").out


def test_a_design_with_users_first_gets_the_axes_that_give_its_rate(cli):
    save_channels("c.npz", channels := Channels(gaussian(5, 3, 3, 4), **UNITS))
    np.savez("w.npz", w=(solution := solve(channels)).w.transpose(1, 2).numpy())
    flag = re.search(r"--axes w=\S+", cli("score c.npz w.npz", status=1).out)[0]
    assert f"{solution.sum_rate.mean():.4f}" in cli(f"score c.npz w.npz {flag}").out


def test_a_varied_power_is_said_to_come_from_vary(cli):
    save_channels("c.npz", Channels(gaussian(2, 1, 2, 2), **UNITS))
    printed = cli("compare c.npz --method mrt --vary power=0dBm,10dBm --noise 1mW --jobs 1").out
    assert "from --vary" in printed and "from --noise" in printed and "--power" not in printed


ROWS = gaussian(3, 4).numpy().round(5)
MATLAB = "\n".join(",".join(f"{z.real}{z.imag:+}i" for z in row) for row in ROWS)
TEXTS = {
    "writematrix": MATLAB,
    "spaces in a number": re.sub(r"(?<=\d)([-+])", r" \1 ", MATLAB),
    "semicolons and decimal commas": MATLAB.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', MATLAB),
    "a title, a header and empty rows": f"Channel of 3 May\r\n\r\nh1,h2,h3,h4\r\n{MATLAB}\r\n,,,\r\n",
    "savetxt": "# made by NumPy\n" + "\n".join(" ".join(f" ({z.real:e}{z.imag:+e}j)" for z in row) for row in ROWS),
    "tabs": MATLAB.replace(",", "\t"),
    "pandas": ",0,1,2,3\n" + "\n".join(f"{k}," + ",".join(map(str, row)) for k, row in enumerate(ROWS)),
    "labels": "\n".join(f"user {k},{line}" for k, line in enumerate(MATLAB.splitlines())),
    "a column for each part": ",".join(f"h{n}_re,h{n}_im" for n in range(4))
    + "\n"
    + "\n".join(",".join(map(str, row)) for row in ROWS.view(float)),
}


@pytest.mark.filterwarnings("ignore:.*3×4 matrix. Set aside")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_csv_is_read_as_people_write_it(text, encoding):
    Path("H.csv").write_text(text, encoding, newline="")
    assert_close(load_channels("H.csv", formula="H", **UNITS).direct[0, 0].conj(), torch.tensor(ROWS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2\n3,four", "line 2: 'four'"),
        ("1.5,2,3\n4,5", "line 2 has 2 cells"),
        ("1.5,,3\n4,5,6", "line 1: ''"),
        ("1,5;2.5", "one decimal mark"),
        ("a,b", "no numbers"),
        ("1.5,2.5\n#DIV/0!,4.5\n5.5,6.5", "line 2: '#DIV/0!'"),
        ("#N/A,2.5\n3.5,4.5", "line 1: '#N/A'"),
        ("1.5,(2.5)\n3.5,4.5", r"line 1: '\(2.5\)'"),
    ],
)
def test_csv_that_is_no_matrix_is_refused_with_its_line(text, message):
    Path("H.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_channels("H.csv", formula="H", **UNITS)


def test_numbered_files_are_draws_in_their_natural_order():
    h, g, v = gaussian(11, 3, 4).numpy(), gaussian(5, 4, seed=1).numpy(), gaussian(11, 3, 5, seed=2).numpy()
    np.save("G.npy", g)
    for s in range(11):
        scipy.io.savemat(f"run{s}.mat", {"H": h[s], "V": v[s], "noise": 1.0 + s})
        np.savetxt(f"H_{s}_re.csv", h[s].real, delimiter=",")
        np.savetxt(f"H_{s}_im.csv", h[s].imag, delimiter=",")
    whole = load_channels([*sorted(Path().glob("run*")), "G.npy"], formula="H + V*diag(phi)*G", power=1)
    parts = load_channels(sorted(Path().glob("H_*")), formula="H", **UNITS)
    assert_close(
        (whole.direct[:, 0].conj(), whole.irs_ue.conj(), parts.direct), (*map(torch.tensor, (h, v)), whole.direct)
    )
    assert whole.noise[:, 0].tolist() == list(range(1, 12))
    assert len(load_channels(["run0.mat", "run1.mat"], formula="run1.H", **UNITS)) == 1
    scipy.io.savemat("run11.mat", {"H": h[0, :2], "V": v[0, :2], "noise": 1})
    with pytest.raises(InputError, match=r"run11\.mat has"):
        load_channels(sorted(Path().glob("run*")), formula="H", power=1)
