"""Variances or covariances in a file, of the links or of an estimate's error."""

import itertools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.keys import COVARIANCE
from torchcf.files.reading.layout import Layout, arranged, fitting, orders, parse_order, unstacked

_COLUMN = "D"
"""The name here of a covariance's second axis Nt, since an order may have each axis only once."""
_DOCUMENTED = "S,B,K | B,K | S,B,K,Nt,D | B,K,Nt,D"
_MATLAB = "B,K,S | Nt,D,B,K | Nt,D,B,K,S"


def error_layouts(shape: tuple[int, ...], sizes: Mapping[str, int]) -> list[Layout]:
    """The usual ways in which an array of this shape can be an error, the documented ones first."""
    return fitting(shape, orders(f"{_DOCUMENTED} | {_MATLAB}"), {**sizes, _COLUMN: sizes["Nt"]})


def spelled(layout: Layout) -> str:
    """The order as a user writes it, with Nt twice."""
    return ",".join(layout.order).replace(_COLUMN, "Nt")


def arranged_moments(
    name: str, key: str, array: NDArray[Any], sizes: Mapping[str, int], drops: int, said: str | None
) -> tuple[NDArray[Any], str]:
    """`estimate_error` or `covariance` as `Channels` takes it, and the order that it was read in.

    The first axis Nt is that of the rows. The axis S may count the draws or the drops.
    """
    if array.size == 1:
        return _for(name, np.full((1, sizes["B"], sizes["K"]), array.item()), sizes), "one variance for all"
    candidates = orders(f"{_DOCUMENTED} | {_MATLAB}")
    if said is not None:
        order = parse_order(name, re.sub(r"(?i)(nt.*)nt", rf"\1{_COLUMN}", str(said)), f"S,B,K,Nt,{_COLUMN}")
        candidates = [tuple(axis for axis in order if axis != "1")]
    choices = [{**sizes, "S": count, _COLUMN: sizes["Nt"], "C": 2} for count in (sizes["S"], drops)]
    if not (found := fitting(array.shape, candidates, choices[0]) or fitting(array.shape, candidates, choices[1])):
        shown = ", ".join(f"{axis}={sizes[axis]}" for axis in ("S", "B", "K", "Nt"))
        wanted = f"its axes are given as {said}" if said else f"{name} is (S,B,K) or (S,B,K,Nt,Nt)"
        shown += f", or {drops} drops in place of S" * (drops != sizes["S"])
        raise InputError(
            f"{key} is {array.shape}, but {wanted}, with {shown}: say its order, as --axes {name}=Nt,Nt,B,K"
        )
    documented = itertools.product([(sizes["S"],), (drops,), ()][: 3 if name == COVARIANCE else 2], (0, 2))
    if len(found) > 1 and array.shape not in [(*s, sizes["B"], sizes["K"], *[sizes["Nt"]] * n) for s, n in documented]:
        flags = " or ".join(f"--axes {name}={spelled(layout)}" for layout in found)
        warnings.warn(f"{key} fits several orders, and is read as ({spelled(found[0])}): say {flags}", stacklevel=4)
    antennas = ("Nt", _COLUMN) if "Nt" in unstacked(found[0].order) else ()
    values = arranged(array, found[0], ("S", "B", "K", *antennas))
    values = np.broadcast_to(values, (len(values), sizes["B"], sizes["K"], *values.shape[3:]))
    if antennas and _COLUMN not in unstacked(found[0].order):  # A variance for each antenna.
        values = values * np.eye(sizes["Nt"])
    return _for(name, values, sizes), spelled(found[0])


def _for(name: str, values: NDArray[Any], sizes: Mapping[str, int]) -> NDArray[Any]:
    """An error may stay a variance. A covariance is a matrix, with the drops in front only if it has several."""
    if name != COVARIANCE:
        return values
    values = values if values.ndim == 5 else values[..., None, None] * np.eye(sizes["Nt"])
    return values if len(values) > 1 else values[0]
