import pickle
from pathlib import Path

import hdf5storage
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.support import drawn, uneven, wide
from torchcf import InputError, load_channels, save_channels

NAMES = ("direct", "bs_irs", "irs_ue", "power", "noise", "weights", "served")


def arrays_of(channels):
    return {name: x.numpy().copy() for name in NAMES if (x := getattr(channels, name)) is not None}


def as_matlab(x):
    """At least two axes, and no trailing axis of length 1 beyond those."""
    x = np.atleast_2d(x)
    return as_matlab(x[..., 0]) if x.ndim > 2 and x.shape[-1] == 1 else x


def write(path, arrays, form):
    if form == "npz":
        np.savez(path := path / "café channels.npz", **arrays)
    elif form == "pt":
        torch.save({name: torch.as_tensor(x) for name, x in arrays.items()}, path := path / "café channels.pt")
    else:
        arrays, path = {name: as_matlab(x) for name, x in arrays.items()}, path / "café channels.mat"
        path.unlink(missing_ok=True)
        if form == "v7.3":
            hdf5storage.savemat(str(path), arrays, store_python_metadata=False)
        else:
            scipy.io.savemat(path, arrays, do_compression=form == "v7")
    return path


def assert_same(loaded, channels):
    for name in NAMES:
        assert_close(getattr(loaded, name), getattr(channels, name), atol=0, rtol=0)


EVERY_FORM = pytest.mark.parametrize("form", ["npz", "pt", "v5", "v7", "v7.3"])


@EVERY_FORM
@given(sizes=st.tuples(*[st.integers(1, 3)] * 5), own_v=st.booleans(), masked=st.booleans(), odd=st.booleans())
@pytest.mark.slow
def test_a_file_gives_the_same_channels_or_names_the_flag(tmp_path_factory, form, sizes, own_v, masked, odd):
    channels = uneven(*sizes, own_v=own_v and sizes[1] > 1, masked=masked)
    arrays = arrays_of(channels)
    if odd:
        arrays = {name.upper(): np.asfortranarray(x[:, None] if x.ndim == 1 else x) for name, x in arrays.items()}
    path = write(tmp_path_factory.mktemp("forms"), arrays, form)
    try:
        loaded = load_channels(path)
    except InputError as error:
        assert form.startswith("v")
        assert "ambiguous: settle it with --axes" in str(error)
        axes = {"direct": "S,B,K,Nt", "bs_irs": "S,B,M,Nt", "served": "S,B,K"}
        loaded = load_channels(path, axes=axes | {"irs_ue": "S,B,K,M" if channels.irs_ue.ndim == 4 else "S,K,M"})
    assert_same(loaded, channels)


@EVERY_FORM
def test_one_real_single_precision_draw_with_scalars(tmp_path, form):
    links = {name: x[0].real.astype(np.float32) for name, x in arrays_of(drawn(1, users=3)).items() if x.ndim > 1}
    loaded = load_channels(write(tmp_path, links | {"power": np.array(2), "noise": np.array(0.5)}, form))
    assert loaded.sizes == (1, 4, 3, 8, 48)
    assert_close(loaded.bs_irs[0], torch.tensor(links["bs_irs"], dtype=torch.complex64), atol=0, rtol=0)
    assert (loaded.power.tolist(), loaded.noise.tolist()) == ([2] * 4, [0.5] * 3)


@EVERY_FORM
def test_other_names_and_axis_orders(tmp_path, form):
    channels = drawn(5, users=3)
    ours = arrays_of(channels)
    theirs = {"Hd": ours["direct"].transpose(2, 3, 1, 0), "G": ours["bs_irs"], "Hr": ours["irs_ue"].T}
    keys, axes = {"direct": "hd", "bs_irs": "G", "irs_ue": "Hr"}, {"direct": "K,Nt,B,S", "irs_ue": "M,K,S"}
    path = write(tmp_path, theirs, form)
    assert_same(load_channels(path, keys=keys, axes=axes, power="0 dBm", noise=ours["noise"]), channels)


def test_a_shape_with_two_readings_is_not_guessed(tmp_path):
    path = write(tmp_path, {"direct": np.ones((2, 3, 4)), "power": 1.0, "noise": 1.0}, "v5")
    with pytest.raises(InputError, match="--axes direct=S,B,K,Nt or --axes direct=B,K,Nt"):
        load_channels(path)
    assert load_channels(path, axes={"direct": "B,K,Nt"}).sizes == (1, 2, 3, 4, 0)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "channels",
    [
        drawn(csi_error=0.1, serving=2), drawn(2, surfaces=0, antennas=1, users=1), uneven(own_v=True),
        wide(own_v=True, masked=True, streams=1), wide(1, 1, 1, 1, 1, 1, 1), wide(antenna_limits=True, users=1),
        uneven().replace(antenna_power=[[1, 2]] * 3), drawn(subcarriers=2, csi_error=0.1),
    ],
)  # fmt: skip
def test_saved_channels_come_back_whole(tmp_path, channels, suffix):
    save_channels(tmp_path / f"c.{suffix}", channels)
    loaded = load_channels(tmp_path / f"c.{suffix}")
    assert_close(vars(loaded), vars(channels), atol=0, rtol=0)


@EVERY_FORM
@pytest.mark.parametrize("kept", [0.02, 0.5, 0.98])
def test_a_truncated_file_is_refused(tmp_path, form, kept):
    path = write(tmp_path, arrays_of(drawn()), form)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        load_channels(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_no_file_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.savez(tmp_path / "a.npz", direct=np.full((1, 1, 1), trap), power=1, noise=1)
    torch.save({"direct": trap}, tmp_path / "b.pt")
    (tmp_path / "c.pt").write_bytes(pickle.dumps(trap))
    for name in ("a.npz", "b.pt", "c.pt"):
        with pytest.raises(InputError):
            load_channels(tmp_path / name)
    assert not trap.path.exists()


def test_a_misnamed_optional_array_gives_a_warning(tmp_path):
    arrays = arrays_of(uneven())
    path = write(tmp_path, {name.replace("weights", "weight"): x for name, x in arrays.items()}, "npz")
    with pytest.warns(UserWarning, match="--key weights=weight"):
        load_channels(path)
