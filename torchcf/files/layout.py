"""Which axis of a stored array is which. A shape with two readings is refused, never guessed."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from torchcf.errors import InputError, unknown
from torchcf.files.arrays import ArrayFile, Shape
from torchcf.limits import check_memory

Axes = tuple[str, ...]
Forms = Mapping[str, str]
"""For each array its axes, as "S,K,M | S,B,K,M". S may be left out of the first form."""

_AXES = {name.lower(): name for name in ("S", "B", "K", "Nt", "M")}


def locate(file: ArrayFile, names: list[str], keys: Mapping[str, str]) -> dict[str, str]:
    """The variable that holds each of `names`, where one does. An empty array counts as absent."""
    for name, key in keys.items():
        if name not in names:
            raise unknown("array in --key", name, names)
        if not file.find(key):
            raise unknown(f"variable of {file.path}", key, file.shapes)
    found = {name: file.find(keys.get(name, name)) for name in names}
    return {name: key for name, key in found.items() if key and math.prod(file.shapes[key])}


def missing(file: ArrayFile, name: str, other_mend: str = "") -> InputError:
    held = ", ".join(file.shapes) or "nothing"
    return InputError(f"{file.path} has no {name!r} (it holds {held}): {other_mend}name it with --key {name}=NAME")


def read_ordered(
    file: ArrayFile, keys: Mapping[str, str], forms: Forms, axes: Mapping[str, str], known: Mapping[str, int]
) -> dict[str, NDArray[Any]]:
    """The arrays of `forms` that `keys` locates, each with all of its axes in order.

    `axes` has the user's word on stored orders, and `known` the sizes that are settled already.
    """
    for name in axes:
        if name not in forms:
            raise unknown("array in --axes", name, forms)
    shapes = {name: file.shapes[keys[name]] for name in forms if name in keys}
    check_memory(str(file.path), sum(map(math.prod, shapes.values())), file.memory_limit)
    options = {
        name: [_parse(name, axes[name], forms[name])] if name in axes else _orders(forms[name]) for name in shapes
    }

    # MATLAB drops trailing axes of length 1. Elsewhere that is assumed only when nothing else fits.
    readings = list(_readings(shapes, options, dict(known), dropped=False)) if file.suffix != ".mat" else []
    readings = readings or list(_readings(shapes, options, dict(known), dropped=True))
    distinct = {tuple(_full_shape(shapes[n], r[n], forms[n]) for n in shapes): r for r in readings}
    if not distinct:
        stored = "; ".join(f"{n} is {shapes[n]}, for {' or '.join(map(_spell, options[n]))}" for n in shapes)
        given = f" with {', '.join(f'{axis}={size}' for axis, size in known.items())}" if known else ""
        raise InputError(
            f"the shapes in {file.path} do not match{given}: {stored}. "
            f"If the axes are in another order, say so, as in --axes {next(iter(shapes))}=K,Nt,B,S"
        )
    first, *others = distinct.values()
    if others:
        name = next(name for name in shapes if first[name] != others[0][name])
        flags = " or ".join(f"--axes {name}={','.join(reading[name])}" for reading in (first, others[0]))
        raise InputError(f"the shape {shapes[name]} of {name} in {file.path} is ambiguous: settle it with {flags}")
    return {name: _arranged(file.read(keys[name]), first[name], forms[name]) for name in shapes}


def _orders(form: str) -> list[Axes]:
    orders = [tuple(part.strip().split(",")) for part in form.split("|")]
    return [*orders, orders[0][1:]]


def _spell(axes: Axes) -> str:
    return f"({','.join(axes)})"


def _parse(name: str, text: str, form: str) -> Axes:
    axes = tuple(_AXES.get(word, word) for word in re.findall(r"nt|\w", text.lower()))
    allowed = max(_orders(form), key=len)
    if not axes or len(set(axes)) < len(axes) or not set(axes) <= set(allowed):
        raise InputError(f"the axes of {name} are {text!r}, but must be among {','.join(allowed)}, each once")
    return axes


def _sizes(shape: Shape, axes: Axes) -> dict[str, int]:
    return dict(zip(axes, shape + (1,) * len(axes), strict=False))


def _readings(
    shapes: Mapping[str, Shape], options: Mapping[str, list[Axes]], sizes: dict[str, int], dropped: bool
) -> Iterator[dict[str, Axes]]:
    """Every choice of axes under which all arrays agree on the sizes. One draw stands for all."""
    if not shapes:
        yield {}
        return
    (name, shape), *rest = shapes.items()
    for axes in options[name]:
        # A shape that ends in 1 was saved whole. MATLAB keeps two axes even of a vector.
        padded = dropped and len(shape) < len(axes) and (len(shape) <= 2 or shape[-1] != 1)
        own = _sizes(shape, axes)
        if len(axes) == 1 and math.prod(shape) == max(shape, default=1):
            own = {axes[0]: math.prod(shape)}
        elif len(shape) != len(axes) and not padded:
            continue
        if own.get("S") == 1:
            del own["S"]
        if all(sizes.get(axis, size) == size for axis, size in own.items()):
            yield from ({name: axes} | more for more in _readings(dict(rest), options, sizes | own, dropped))


def _full_order(axes: Axes, form: str) -> Axes:
    return next(order for order in _orders(form) if set(axes) <= set(order))


def _full_shape(shape: Shape, axes: Axes, form: str) -> Shape:
    sizes = {axes[0]: math.prod(shape)} if len(axes) == 1 else _sizes(shape, axes)
    return tuple(sizes.get(axis, 1) for axis in _full_order(axes, form))


def _arranged(array: NDArray[Any], axes: Axes, form: str) -> NDArray[Any]:
    order, full = _full_order(axes, form), _full_shape(array.shape, axes, form)
    stored = array.reshape([full[order.index(axis)] for axis in axes])
    return stored.transpose([axes.index(axis) for axis in order if axis in axes]).reshape(full)
