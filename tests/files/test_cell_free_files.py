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
