"""Sizes that the user states for stacked axes such as B*Nt, and BSs with unequal numbers of antennas."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.reading.layout import AXES, Options, Order, unstacked
from torchcf.settings import Count, checked

_ALL_ANTENNAS = "B*Nt"


class Stated(NamedTuple):
    """The sizes that the user gave, as in `--axes B=2`, and the antennas of each BS if those differ."""

    sizes: dict[str, int]
    antennas: tuple[int, ...] = ()

    @classmethod
    def taken_from(cls, axes: dict[str, Any]) -> "Stated":
        """Remove the sizes from `axes`, which then holds only the orders of arrays, and return them."""
        given = {AXES[name.lower()]: axes.pop(name) for name in list(axes) if name.lower() in AXES}
        antennas: Any = given["Nt"].split(",") if isinstance(given.get("Nt"), str) else given.get("Nt")
        listed = checked("Nt", antennas, tuple[Count, ...]) if isinstance(antennas, list | tuple) else ()
        sizes = {name: checked(name, x, Count) for name, x in (given | ({"Nt": max(listed)} if listed else {})).items()}
        if len(listed) < 2:
            return cls(sizes)
        if sizes.setdefault("B", len(listed)) != len(listed):
            raise InputError(f"Nt lists the antennas of {len(listed)} BSs, but B is {sizes['B']}: leave B out")
        return cls(sizes, listed)

    def filled(self, array: NDArray[Any], axis: int) -> NDArray[Any]:
        """The array with zeros after each BS's own antennas along `axis`, so that all BSs have equally many."""
        ends, most = np.cumsum(self.antennas), max(self.antennas)
        return np.insert(array, np.repeat(ends, [most - count for count in self.antennas]), 0, axis)

    def fill(self, file: ArrayFile, keys: Mapping[str, str], options: Options) -> dict[str, list[Order]]:
        """Pad the file's variables as `filled` does, and return the orders that they may then have."""
        found, total = dict(options), sum(self.antennas)
        for name, choices in options.items() if self.antennas else ():
            variable = file.variables[keys[name]]
            stacks = [order if "B" in unstacked(order) else _as_stack(order) for order in choices]
            if not (stacks := [order for order in stacks if _ALL_ANTENNAS in order]):
                continue
            fitting = [
                order for order in stacks if (*variable.shape, *[1] * len(order))[order.index(_ALL_ANTENNAS)] == total
            ]
            if not fitting:
                raise InputError(
                    f"Nt adds up to {total} antennas, but {keys[name]} is {variable.shape} as ({','.join(stacks[0])})"
                )
            axis = fitting[0].index(_ALL_ANTENNAS)
            found[name] = [order for order in fitting if order.index(_ALL_ANTENNAS) == axis]
            for key in {keys[name], keys.get(f"{name}_estimate") if f"{name}_estimate" not in options else None} - {
                None
            }:
                self._fill_variable(file, str(key), axis)
        return found

    def _fill_variable(self, file: ArrayFile, key: str, axis: int) -> None:
        variable = file.variables[key]
        shape = (*variable.shape[:axis], max(self.antennas) * len(self.antennas), *variable.shape[axis + 1 :])
        file.shapes[key] = shape
        file.variables[key] = variable._replace(shape=shape, read=lambda: self.filled(variable.read(), axis))

    def check_stacks(self, file: ArrayFile, keys: Mapping[str, str], options: Options) -> None:
        """Refuse a stacked axis whose length the stated sizes do not divide."""
        for name, (order, *others) in options.items():
            for token, length in zip(order, file.variables[keys[name]].shape, strict=False) if not others else ():
                given = {axis: self.sizes[axis] for axis in token.split("*") if axis in self.sizes and "*" in token}
                if length % math.prod(given.values()):
                    told = " and ".join(f"{axis}={size}" for axis, size in given.items())
                    fault = f"{token} of {keys[name]} has length {length}, which {told} does not divide"
                    raise InputError(fault + self._mend(token, length))

    def _mend(self, token: str, length: int) -> str:
        if token != _ALL_ANTENNAS or not 1 < (stations := self.sizes.get("B", 0)) < length:
            return ""
        example = ",".join(str(len(part)) for part in np.array_split(range(length), stations))
        return f". If the BSs differ, list the antennas of each, as in --axes Nt={example}"

    def check_used(self, sizes: Mapping[str, int]) -> None:
        """Refuse a stated size that the arrays were not read with."""
        for axis in self.sizes.keys() & sizes.keys() - {"S", "M"}:
            if sizes[axis] != self.sizes[axis]:
                raise InputError(
                    f"{axis} is given as {self.sizes[axis]}, but the arrays are read with {axis} = {sizes[axis]}: "
                    "say which of their axes holds it, as in --axes direct=K*Nr,B*Nt"
                )


def _as_stack(order: Order) -> Order:
    return tuple(_ALL_ANTENNAS if token == "Nt" else token for token in order)
