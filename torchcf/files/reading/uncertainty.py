"""The error of an estimate in a file: variances, or covariances, whose axis of antennas stands twice."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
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


def arranged_error(
    key: str, array: NDArray[Any], sizes: Mapping[str, int], said: str | None
) -> tuple[NDArray[Any], str]:
    """The error as `Channels` takes it, and the order that it was read in. The first axis Nt is that of the rows."""
    if array.size == 1:
        return np.full((1, sizes["B"], sizes["K"]), array.item()), "one variance for all"
    found = error_layouts(array.shape, sizes)
    if said is not None:
        order = parse_order(
            "estimate_error", re.sub(r"(?i)(nt.*)nt", rf"\1{_COLUMN}", str(said)), f"S,B,K,Nt,{_COLUMN}"
        )
        found = fitting(
            array.shape, [tuple(axis for axis in order if axis != "1")], {**sizes, _COLUMN: sizes["Nt"], "C": 2}
        )
    if not found:
        shown = ", ".join(f"{axis}={sizes[axis]}" for axis in ("S", "B", "K", "Nt"))
        wanted = f"its axes are given as {said}" if said else "estimate_error is (S,B,K) or (S,B,K,Nt,Nt)"
        raise InputError(
            f"{key} is {array.shape}, but {wanted}, with {shown}: say its order, as --axes estimate_error=Nt,Nt,B,K"
        )
    if len(found) > 1 and array.shape not in [
        tuple(sizes[axis] for axis in ("S", "B", "K", *more)) for more in ((), ("Nt", "Nt"))
    ]:
        flags = " or ".join(f"--axes estimate_error={spelled(layout)}" for layout in found)
        warnings.warn(f"{key} fits several orders, and is read as ({spelled(found[0])}): say {flags}", stacklevel=4)
    antennas = ("Nt", _COLUMN) if "Nt" in unstacked(found[0].order) else ()
    values = arranged(array, found[0], ("S", "B", "K", *antennas))
    values = np.broadcast_to(values, (len(values), sizes["B"], sizes["K"], *values.shape[3:]))
    if antennas and _COLUMN not in unstacked(found[0].order):  # A variance for each antenna.
        values = values * np.eye(sizes["Nt"])
    return values, spelled(found[0])
