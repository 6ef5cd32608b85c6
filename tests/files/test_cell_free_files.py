"""Files as the cell-free community keeps them. Where torchcf gives advice, the test follows it."""

import numpy as np
import pytest
from torch.testing import assert_close

from tests.support import gaussian
from torchcf import load_channels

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
