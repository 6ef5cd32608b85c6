"""The axis orders that the links may have in a file, and the links in the order that `Channels` takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError, unknown
from torchcf.files.arrays import ArrayFile
from torchcf.files.keys import ARRAYS, COVARIANCE, ERROR, NARROW, WIDE
from torchcf.files.reading.cascaded import two_hops
from torchcf.files.reading.formula import Formula
from torchcf.files.reading.layout import Order, Reading, arranged, orders, parse_order, unstacked
from torchcf.limits import check_memory
from torchcf.model.channels import LEVELS


def possible_orders(
    file: ArrayFile, found: Mapping[str, str], axes: Mapping[str, Any], formula: Formula | None
) -> tuple[dict[str, list[Order]], bool]:
    """The orders that each array may have, and whether the network is wide."""
    for name in axes.keys() - ARRAYS:
        raise unknown("array in --axes", name, [*ARRAYS, ERROR, COVARIANCE, *LEVELS])
    said: dict[str, list[Order]] = {}
    for name in (name for name in ARRAYS if name in found):
        link, variable = name.removesuffix("_estimate"), file.variables[found[name]]
        if name in axes:
            said[name] = [parse_order(name, axes[name], max(WIDE[link].split(" | "), key=len))]
        elif link in axes:  # An estimate lies as its channel does, with or without the draws.
            said[name] = list(dict.fromkeys([*said[link], tuple(axis for axis in said[link][0] if axis != "S")]))
        elif formula and link in formula.links:
            if len(variable.shape) > 3:
                raise InputError(
                    f"{found[name]} is {variable.shape}, more than draws of a matrix: "
                    f"say what its axes are, with --axes {name}=ORDER"
                )
            draws, matrix = ("S",) * (len(variable.shape) == 3), formula.matrix(link)
            matrix = tuple(axis for axis in matrix if axis != "K") if len(variable.shape) == 1 else matrix
            said[name] = [(*matrix, *draws), (*draws, *matrix)][:: 1 if variable.matlab else -1][: 1 + len(draws)]
    ranks = {
        name: len(file.variables[found[name]].shape) for name in ("direct", "bs_irs") if name in found.keys() - said
    }
    wide = any({"F", "Nr"} & set(unstacked(order)) for order, *_ in said.values()) or max(ranks.values(), default=0) > 4
    forms, names = WIDE if wide else NARROW, [name for name in ARRAYS if name in found]
    return {n: said[n] if n in said else orders(forms[n.removesuffix("_estimate")]) for n in names}, wide


def arranged_links(
    file: ArrayFile, found: Mapping[str, str], reading: Reading, formula: Formula | None, wide: bool
) -> dict[str, Any]:
    """Each array with the axes and the conjugates of `Channels`."""
    sizes = network_sizes(reading)
    arrays: dict[str, NDArray[Any]] = {}
    for name, layout in reading.items():
        link = name.removesuffix("_estimate")
        forms = orders((WIDE if wide or link == "cascaded" else NARROW)[link])
        wanted = forms[link == "irs_ue" and "B" in layout.sizes]
        array = arranged(file.read(found[name]), layout, wanted)
        if "F" in wanted:  # A link that is stored without F is the same on every subcarrier.
            array = np.broadcast_to(array, (len(array), sizes["F"], *array.shape[2:]))
        if formula and link in formula.links:
            array = array.conj() if formula.needs_conjugate(link) else array
            array = array if formula.scale(link) == 1 else array * formula.scale(link)
        arrays[name] = array
    if "cascaded" in arrays and file.version < 3 and (hops := two_hops(found["cascaded"], arrays["cascaded"])):
        g, v = hops
        arrays["bs_irs"], arrays["irs_ue"] = (g, v) if wide else (g[:, 0], v[:, 0, ..., 0, :])
        del arrays["cascaded"]
    arrays |= {name: x[:, 0, :, :, 0] for name, x in arrays.items() if name.startswith("cascaded") and not wide}
    if "direct" not in arrays:
        shape = [size for axis, size in sizes.items() if wide or axis not in ("F", "Nr")]
        arrays["direct"] = np.zeros(shape, arrays["bs_irs" if "bs_irs" in arrays else "cascaded"].dtype)
    check_memory(file.path, sum(array.size for array in arrays.values()), file.memory_limit)
    return arrays


def twin_estimates(file: ArrayFile, found: Mapping[str, str], axes: Mapping[str, Any]) -> dict[str, str]:
    """For each estimate that has the shape of its channel and no axes of its own, the name of that channel."""
    pairs = {name: name.removesuffix("_estimate") for name in found if name.endswith("_estimate") and name not in axes}
    return {
        name: link
        for name, link in pairs.items()
        if link in found and file.variables[found[name]].shape == file.variables[found[link]].shape
    }


def network_sizes(reading: Reading) -> dict[str, int]:
    """The size of each axis of the network. An array that lacks an axis has 1 there, so the largest counts."""
    return {axis: max(layout.size(axis) for layout in reading.values()) for axis in orders(WIDE["direct"])[0]}
