"""The axes of powers, noise and weights, which the code calls levels. Each may differ by BS or user, and by draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.reading.layout import Layout, arranged, fitting, parse_order
from torchcf.model.channels import LEVELS


def layouts(name: str, shape: tuple[int, ...], sizes: Mapping[str, int], draws_last: bool) -> list[Layout]:
    """The ways to read a level, the likeliest first: one number, one for each BS or user, one a draw, or both."""
    own = LEVELS[name]
    both = [(*own, "S"), ("S", *own)][:: 1 if draws_last else -1]
    return fitting(shape, [(), own, ("S",), *both], sizes)


def arranged_level(
    name: str, array: NDArray[Any], sizes: Mapping[str, int], draws_last: bool, said: str | None
) -> tuple[NDArray[Any], str]:
    """The level as `Channels` takes it, and a warning's text if it has a second reading.

    `said` is the order that the user gave. An array that fits no order is returned as it is, for `Channels` to refuse.
    """
    own, found = LEVELS[name], layouts(name, array.shape, sizes, draws_last)
    if said is not None:
        order = tuple(axis for axis in parse_order(name, said, ",".join(("S", *own))) if axis != "1")
        if not (found := fitting(array.shape, [order], sizes)):
            wanted = ", ".join(f"{axis}={sizes[axis]}" for axis in order)
            raise InputError(f"{name} has shape {array.shape}, but its axes are given as {said}, with {wanted}")
    if not found:
        return array, ""
    wanted_axes = ("S", *own) if found[0].size("S") > 1 else own
    values = np.broadcast_to(arranged(array, found[0], wanted_axes), [sizes[axis] for axis in wanted_axes])
    if len(found) == 1 or (array == array.flat[0]).all():
        return values, ""
    first, *others = (",".join(axis for axis, _ in layout.essence()) for layout in found)
    flags = " or ".join(f"--axes {name}={order}" for order in (first, *others))
    return values, f"{name} has two readings, since S = {sizes['S']} draws too, and is read as ({first}): say {flags}"


def level_shape(level: Any) -> tuple[int, ...]:
    """The shape of a level, which may be text such as "1W,2W"."""
    return (
        (len(level.split(",")),) if isinstance(level, str) else tuple(getattr(level, "shape", None) or np.shape(level))
    )
