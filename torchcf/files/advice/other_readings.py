"""Warnings for a file that fits the documented axes, but looks as if it had others."""

import warnings
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from torchcf.files.arrays import ArrayFile
from torchcf.files.reading.layout import (
    Options,
    Order,
    Reading,
    orders,
    readings,
)
from torchcf.files.reading.variables import holds_positions
from torchcf.model.channels import LINKS


def warn_of_other_readings(
    file: ArrayFile,
    keys: Mapping[str, str],
    options: Options,
    reading: Reading,
    arrays: Mapping[str, Any],
    known: Mapping[str, int],
) -> None:
    """Warn if `direct` was read in the documented order, but its shape or name suggests another."""
    if file.version or "direct" not in reading:
        return
    direct, shape, key = reading["direct"], file.shapes[keys["direct"]], keys["direct"]
    alone, others = "bs_irs" not in reading, []
    if alone and key.lower() != "direct" and (traced := _ray_traced(file, key)):
        _warn(key, direct.order, "it is shaped as a ray tracer's, whose receivers come first", traced)
    elif len(options["direct"]) < 2:
        return
    elif not np.iscomplexobj(arrays["direct"]) and len(shape) > 3 and alone and 2 in (shape[1], shape[-1]):
        rest = "K,Nt" if len(shape) == 4 else "B,K,Nt"
        others += [f"direct=S,{rest},C"] * (shape[-1] == 2) + [f"direct=S,C,{rest}"] * (shape[1] == 2)
        _warn(key, direct.order, "it is real, and an axis of 2 may hold real and imaginary parts", others)
    elif alone and direct.order[0] == "B" and direct.size("B") > 1 and "B" not in known:
        _warn(key, direct.order, "the first axis may be the draws of one BS", ["direct=S,K,Nt"])
    elif file.variables[key].matlab and key != "direct" and len(shape) == 4 and shape[0] == 1 and alone:
        _warn(key, direct.order, "the first axis may be a user's one antenna", ["direct=1,Nt,K,B"])
    elif not alone and direct.order[0] == "B" and min(reading[name].size("S") for name in LINKS[1:]) > 1:
        by_surface = dict(options) | {"bs_irs": orders("B,R,M,Nt"), "irs_ue": orders("R,K,M")}
        if readings(file, keys, by_surface, {}):
            hops = "bs_irs=B,R,M,Nt --axes irs_ue=R,K,M"
            _warn(keys["bs_irs"], reading["bs_irs"].order, "the direct link has no draws, so S may be surfaces", [hops])


def warn_of_cells_of_users(file: ArrayFile, keys: Mapping[str, str], reading: Reading, given: Container[str]) -> None:
    """Warn if a formula makes the entries of each cell's vector the users. Most often a cell is one user's channel."""
    for name in (name for name in ("direct", "irs_ue") if name in reading and name not in given):
        cells, order = file.variables[keys[name]].cells, reading[name].order
        if len(cells) < 2:
            continue
        doubt, cell_axes = "each of its cells may be one user's vector", sum(n > 1 for n in cells[0].shape)
        if cell_axes == 1 and order[-1] == "K":
            _warn(keys[name], order, doubt, [f"{name}={','.join([*order[:-2], 'K', order[-2]])}"])
        elif cell_axes == 0 and "K" not in order:
            _warn(keys[name], order, doubt, [f"{name}=K"])


def _ray_traced(file: ArrayFile, key: str) -> list[str]:
    """The axes of Sionna's [rx, rx_ant, tx, tx_ant, time, freq], or of DeepMIMO's [users, rx_ant, tx_ant, freq]."""
    shape = file.shapes[key]
    heard = "Nr" if shape[1:2] != (1,) else "1"
    if len(shape) == 6:
        return [f"direct=K,{heard},B,Nt,{last}" for last in (("1,S", "1,F") if shape[4] == 1 else ("S,F",))]
    places = any(holds_positions(file, other) for other in file.shapes if other != key)
    if len(shape) == 4 and (places or shape[1] == shape[3] == 1 or key.lower() in ("channel", "channels")):
        return [f"direct=K,{heard},Nt,S"]
    return []


def _warn(key: str, order: Order, doubt: str, others: list[str]) -> None:
    mend = " or ".join(f"--axes {other}" for other in others)
    warnings.warn(f"{key} is read as ({','.join(order)}), but {doubt}: if so, add {mend}", stacklevel=5)
