"""Which axis of a stored array is which.

An order is a tuple of axes such as ("S", "K", "B*Nt"). Beside the axes of `files/keys.py`, it may have R for surfaces
of M elements each, C for the real and imaginary parts, and 1. A stack such as B*Nt is two axes stored as one, of which
the last runs fastest. A layout is an order with its sizes, and a reading is a layout for each array of a file.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError, unknown
from torchcf.files.arrays import ArrayFile
from torchcf.files.formats.variable import Variable
from torchcf.files.reading.selections import add_selection
from torchcf.limits import check_memory

Order = tuple[str, ...]
Options = Mapping[str, list[Order]]
"""For each array, the orders that it may be stored in."""

AXES = {name.lower(): name for name in ("S", "F", "B", "K", "Nr", "D", "Nt", "M", "R", "C", "1")}


class Layout(NamedTuple):
    """How one array is stored: its order, and the size of every axis in that."""

    order: Order
    sizes: dict[str, int]

    def size(self, axis: str) -> int:
        """The size of an axis, which is 1 if the array lacks it. M counts the elements of all surfaces together."""
        return self.sizes.get(axis, 1) * (self.sizes.get("R", 1) if axis == "M" else 1)

    def essence(self) -> list[tuple[str, int]]:
        """The axes longer than 1, in their order. Two layouts that agree in these read an array alike."""
        return [(axis, self.sizes[axis]) for axis in unstacked(self.order) if self.sizes.get(axis, 1) > 1]


Reading = dict[str, Layout]


def orders(text: str) -> list[Order]:
    """The orders written as "S,K,M | K,M"."""
    return [tuple(part.strip().split(",")) for part in text.split("|")]


def parse_order(name: str, text: str, allowed: str) -> Order:
    """A user's order for an array whose axes are among `allowed`."""
    words = re.findall(r"nt|nr|\w|\*", str(text).lower().replace("·", "*"))
    order = tuple(",".join(AXES.get(word, word) for word in words).replace(",*,", "*").split(","))
    axes, known = [axis for axis in unstacked(order) if axis != "1"], [*allowed.split(","), *["R"] * ("M" in allowed)]
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= {*known, "C"}:
        raise InputError(f"the axes of {name} are {text!r}, but must be among {','.join(known)},C,1, each once")
    return order


def unstacked(order: Order) -> list[str]:
    """The axes of an order, with a stack such as B*Nt as two."""
    return [axis for token in order for axis in token.split("*")]


def locate(file: ArrayFile, names: list[str], keys: Mapping[str, str]) -> dict[str, str]:
    """The variable that holds each of `names`, where one does. An empty array, or the key "none", is absent.

    Names are also looked for in the struct that holds the first of them.
    """
    found: dict[str, str | None] = {}
    for name, key in keys.items():
        if name not in names:
            raise unknown("array in --key", name, names)
        add_selection(file, key)
        found[name] = file.find(key, in_structs=True)
        if not found[name] and key.lower() != "none":
            fields = [field for field in file.shapes if field.startswith(f"{key}.")]
            if fields:
                raise InputError(f"{key} in {file.path} is a struct: name one of its fields, {', '.join(fields)}")
            raise unknown(f"variable of {file.path}", key, file.variables)
    first = found.get(names[0]) or next((key for key in found.values() if key), None)
    home = (first or file.find(names[0], in_structs=True) or "").rpartition(".")[0]
    found |= {
        name: file.find(name) or (file.find(f"{home}.{name}") if home else None) for name in names if name not in keys
    }
    return {name: held for name in names if (held := found[name]) and math.prod(file.variables[held].shape)}


def missing(file: ArrayFile, name: str, other_mend: str = "") -> InputError:
    held = ", ".join(file.shapes) or "no array of numbers"
    return InputError(f"{file.path} has no {name!r} (it holds {held}): {other_mend}name it with --key {name}=NAME")


def readings(file: ArrayFile, keys: Mapping[str, str], options: Options, known: Mapping[str, int]) -> list[Reading]:
    """Every choice among `options` under which the arrays agree with each other and with the `known` sizes.

    MATLAB drops trailing axes of length 1. Elsewhere that is assumed only when nothing else fits.
    """
    for name in options:
        if file.variables[keys[name]].problem:
            file.read(keys[name])  # This raises the error that says what the variable is.
    check_memory(file.path, sum(math.prod(file.shapes[keys[name]]) for name in options), file.memory_limit)
    # Arrays with stacked axes come last, since the others settle the sizes in a stack.
    names = sorted(options, key=lambda name: any("*" in token for order in options[name] for token in order))
    choices = [(name, file.variables[keys[name]], options[name]) for name in names]
    found = list(_agreeing(choices, dict(known), False)) or list(_agreeing(choices, dict(known), True))
    distinct: dict[str, Reading] = {}
    for reading in found:
        distinct.setdefault(str([layout.essence() for layout in reading.values()]), reading)
    return [{name: reading[name] for name in options} for reading in distinct.values()]


def _agreeing(
    choices: list[tuple[str, Variable, list[Order]]], sizes: dict[str, int], lenient: bool
) -> Iterator[Reading]:
    """Each way to choose an order for every array, such that an axis has the same size wherever it stands."""
    if not choices:
        yield {}
        return
    (name, variable, options), *rest = choices
    for order in options:
        if layout := _fitted(variable, order, sizes, lenient):
            own = {axis: layout.size(axis) for axis in layout.sizes if axis not in ("R", "C", "1")}
            own = {axis: size for axis, size in own.items() if (axis, size) != ("S", 1)}  # One draw stands for all.
            if all(sizes.get(axis, size) == size for axis, size in own.items()):
                yield from ({name: layout} | more for more in _agreeing(rest, sizes | own, lenient))


def _fitted(variable: Variable, order: Order, known: Mapping[str, int], lenient: bool) -> Layout | None:
    """The sizes that `order` gives the variable's axes, or None if it does not fit.

    With `lenient`, any file may have dropped trailing axes of length 1, as MATLAB does.
    """
    shape = variable.shape
    # If a shape ends in 1, no axis was dropped from it, unless it is a vector, of which MATLAB keeps two axes.
    padded = (variable.matlab or (lenient and "F" not in order)) and (len(shape) <= 2 or shape[-1] != 1)
    if len(order) == 1 and math.prod(shape) == max(shape, default=1):
        shape = (math.prod(shape),)
    elif len(shape) > len(order) or (len(shape) < len(order) and not padded):
        return None
    sizes: dict[str, int] = {}
    known = {"C": 2, "1": 1} | dict(known)
    for token, length in zip(order, shape + (1,) * len(order), strict=False):
        axes = token.split("*")
        if set(axes) == {"R", "M"} and "R" not in known and axes[0] == "R":
            axes = ["M"]
        settled = {axis: known[axis] for axis in axes if axis in known and (len(axes) > 1 or axis in ("C", "1"))}
        if "R" in unstacked(order) and len(axes) > 1:
            settled.pop("M", None)  # The M that is known counts all surfaces.
        open_axes = [axis for axis in axes if axis not in settled]
        if len(open_axes) > 1:
            left = length // math.prod(settled.values())
            example = next((n for n in range(2, math.isqrt(left) + 1) if left % n == 0), 1)
            mend = f"add --axes {open_axes[0]}={example}, say"
            raise InputError(f"{token} has length {length}, which can be split in several ways: {mend}")
        rest, left = divmod(length, math.prod(settled.values()))
        if left or (not open_axes and rest != 1):
            return None
        sizes |= {axis: settled.get(axis, rest) for axis in axes}
    return Layout(order, sizes)


def fitting(shape: tuple[int, ...], candidates: Iterable[Order], sizes: Mapping[str, int]) -> list[Layout]:
    """Those of the `candidates` that an array of this shape can have, where all sizes are known.

    Axes of length 1 do not count, and of orders that differ in nothing else, the first stays.
    """
    found: dict[str, Layout] = {}
    for order in candidates:
        tokens = [(token, math.prod(sizes[axis] for axis in token.split("*"))) for token in order]
        kept = [token for token, length in tokens if length != 1]
        if [length for _, length in tokens if length != 1] == [length for length in shape if length != 1]:
            stored = iter(kept)
            whole = order if len(order) == len(shape) and tuple(n for _, n in tokens) == shape else None
            layout = Layout(whole or tuple("1" if n == 1 else next(stored) for n in shape), dict(sizes))
            layout = layout._replace(sizes={axis: sizes[axis] for axis in unstacked(layout.order) if axis != "1"})
            found.setdefault(str(layout.essence()), layout)
    return list(found.values())


def flags(reading: Reading, others: list[Reading] | None = None) -> str:
    """The flags that choose `reading`. Arrays on which all `others` agree with it need none."""
    names = [n for n in reading if not others or any(other[n].order != reading[n].order for other in others)]
    return " ".join(f"--axes {name}={','.join(reading[name].order)}" for name in names)


def mismatch(file: ArrayFile, keys: Mapping[str, str], options: Options, known: Mapping[str, int]) -> str:
    """The message for shapes that fit none of the `options`."""

    def wanted(name: str) -> str:
        return " or ".join(f"({','.join(order)})" for order in options[name])

    stored = "; ".join(f"{keys[name]} is {file.shapes[keys[name]]}, for {wanted(name)}" for name in options)
    given = f" with {', '.join(f'{axis}={size}' for axis, size in known.items())}" if known else ""
    return f"the shapes in {file.path} do not match{given}: {stored}"


def arranged(array: NDArray[Any], layout: Layout, wanted: Order) -> NDArray[Any]:
    """The stored `array` with the axes `wanted`, in that order."""
    stored = [axis for axis in unstacked(layout.order) if axis in layout.sizes and axis != "1"]
    array = array.reshape([layout.sizes[axis] for axis in stored])
    if "C" in stored:
        if np.iscomplexobj(array):
            raise InputError("an array that is complex already cannot have the axis C")
        real, imaginary = np.moveaxis(array, stored.index("C"), 0)
        array, stored = real + 1j * imaginary, [axis for axis in stored if axis != "C"]
    if extra := [axis for axis in stored if axis not in (*wanted, "R") and layout.sizes[axis] > 1]:
        raise InputError(f"an array has the axis {extra[0]}, but must be ({','.join(wanted)})")
    full = [axis for axis in stored if axis not in (*wanted, "R")]
    full += [part for axis in wanted for part in (("R", "M") if axis == "M" else (axis,)) if part in stored]
    return array.transpose([stored.index(axis) for axis in full]).reshape([layout.size(axis) for axis in wanted])
