"""Cascaded channels: the product diag(v_k^H) G, stored in place of its two hops."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.model.arguments import as_tensor
from torchcf.model.audit import TOLERANCE


def two_hops(name: str, cascaded: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """G (S,F,B,M,Nt) and v (S,F,K,Nr,M), or a v for each BS if one does not fit, from (S,F,B,K,Nr,M,Nt).

    None if it does not factor, as an estimate with noise does not.
    """
    as_tensor(name, cascaded)  # It names a NaN.
    draws, subcarriers, stations, users, user_antennas, elements, antennas = cascaded.shape
    by_station = cascaded.astype(complex).reshape(draws, subcarriers, stations, -1, elements, antennas).swapaxes(3, 4)
    together = by_station.transpose(0, 1, 3, 4, 2, 5).reshape(draws, subcarriers, elements, -1, stations * antennas)
    for matrices in (together, by_station):  # Each element's matrix of users and antennas has rank 1.
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
        if (values[..., 1:] <= TOLERANCE * values[..., :1]).all():
            break
    else:
        return None
    doubt = "the split is arbitrary, so it is wrong for an active or a beyond-diagonal surface"
    warnings.warn(f"{name} is a cascaded channel, and is split into two hops: {doubt}", stacklevel=4)
    g, v = values[..., :1] * right[..., 0, :], left[..., 0].conj().swapaxes(-1, -2)
    if matrices is together:
        g = g.reshape(draws, subcarriers, elements, stations, antennas).swapaxes(2, 3)
    return g, v.reshape(*v.shape[:-2], users, user_antennas, elements)
