"""Anyone's precoders and coefficients, in the forms that people keep them in."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.layout import Order, arranged, flags, locate, mismatch, missing, orders, parse_order, readings
from torchcf.model.arguments import as_tensor
from torchcf.model.audit import TOLERANCE
from torchcf.model.channels import Channels
from torchcf.model.surfaces import Surface

NAMES = ["w", "theta", "phi"]

_MOST_RADIANS = 4 * math.pi
"""Angles that nobody wrapped stay within a turn or two. Larger ones are degrees."""


class Coefficients(NamedTuple):
    phi: Tensor | None
    source: str = ""  # "theta" or "phi": what the file's variable was taken for
    key: str = ""


def read_precoders(file: ArrayFile, channels: Channels, keys: Mapping[str, str], axes: Mapping[str, str]) -> Tensor:
    """`w`, shaped as in a result for `channels`."""
    if "w" not in (found := locate(file, NAMES, keys)):
        raise missing(file, "w")
    forms = "S,F,B,K,D,Nt | F,B,K,D,Nt" if channels.wide else "S,B,K,Nt | B,K,Nt"
    w = _ordered(file, channels, "w", found["w"], axes, forms)
    return _for_every_draw("w", w, channels)


def read_coefficients(
    file: ArrayFile, channels: Channels, surface: Surface, keys: Mapping[str, str], axes: Mapping[str, str]
) -> Coefficients:
    """φ from `theta`, which is its conjugate, or from `phi`. Either may hold angles, or be a diagonal matrix."""
    found = locate(file, NAMES, {"theta": file.bare[0]} if file.bare and not keys else keys)
    present = sorted(found.keys() - {"w"}, key=lambda name: (name not in keys, name != "theta"))
    if not present:
        return Coefficients(None)
    name, key = present[0], found[present[0]]
    if not (elements := channels.sizes.elements):
        raise InputError(f"{file.path} has a {key}, but the channels have no IRS")
    surface.check(channels)
    shape, array = surface.shape(channels), file.read(key)
    if len(present) == 2 and name not in keys and file.shapes[key] == file.shapes.get(found["phi"]):
        twin = file.read(found["phi"])
        if np.iscomplexobj(twin) and not np.allclose(array.conj(), twin, TOLERANCE, TOLERANCE):
            raise InputError(
                f"theta in {file.path} is not the conjugate of its phi: choose one, as in --key theta={key}"
            )
    # torchcf's theta is a complex vector. In any other form it is the literature's Θ or θ, which is our φ.
    taken = name if name in keys else "phi"
    if len(shape) > 1:
        values = _wired(file, key, array, shape)
    elif name not in axes and (diagonal := _diagonal(array, elements)) is not None:
        warnings.warn(f"{key} is a diagonal matrix: its diagonal is taken as {taken}", stacklevel=2)
        values, name = diagonal, taken
    else:
        values = _ordered(file, channels, name, key, axes, "S,M | M")
    if len(shape) == 1 and not surface.amplifies and _holds_angles(key, values):
        warnings.warn(f"{key} is real, so it holds angles: exp(1j·{key}) is taken as {taken}", stacklevel=2)
        phases = _for_every_draw(key, np.exp((1j if taken == "phi" else -1j) * values.astype(float)), channels)
        return Coefficients(surface.coefficients(surface.start(phases)), taken, key)
    phi = _for_every_draw(key, values, channels)
    return Coefficients(phi.conj_physical() if name == "theta" else phi, name, key)


def _ordered(
    file: ArrayFile, channels: Channels, name: str, key: str, axes: Mapping[str, str], forms: str
) -> NDArray[Any]:
    known = dict(zip(("S", "B", "K", "Nt", "M"), channels.sizes, strict=True))
    known |= {"F": channels.subcarriers, "D": channels.streams} if channels.wide else {}
    wanted: Order = orders(forms)[0]
    options = {name: [parse_order(name, axes[name], ",".join(wanted))] if name in axes else orders(forms)}
    found = readings(file, {name: key}, options, known)
    if not found:
        example = {"w": "Nt,K,S", "theta": "M,S", "phi": "M,S"}[name]
        shown = {axis: size for axis, size in known.items() if axis in wanted}
        mend = f"If the axes are in another order, say so, as in --axes {name}={example}"
        raise InputError(f"{mismatch(file, {name: key}, options, shown)}. {mend}")
    if len(found) > 1:
        raise InputError(
            f"the shape of {key} in {file.path} is ambiguous: settle it with {' or '.join(map(flags, found))}"
        )
    return arranged(file.read(key), found[0][name], wanted)


def _diagonal(array: NDArray[Any], elements: int) -> NDArray[Any] | None:
    """(S,M), if `array` holds diagonal M×M matrices with any draws first or last."""
    for matrices in (array, np.moveaxis(array, -1, 0)) if array.ndim == 3 else (array,):
        if elements > 1 and matrices.shape[-2:] == (elements, elements) and matrices.ndim <= 3:
            diagonal = np.diagonal(matrices, 0, -2, -1).reshape(-1, elements)
            if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
                return diagonal
    return None


def _wired(file: ArrayFile, key: str, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if [n for n in shape if n != 1] not in ([n for n in part if n != 1] for part in (array.shape, array.shape[1:])):
        raise InputError(
            f"{key} in {file.path} has shape {array.shape}, but this surface has (S,{','.join(map(str, shape))})"
        )
    return array.reshape(-1, *shape)


def _holds_angles(key: str, values: NDArray[Any]) -> bool:
    """Real numbers beyond ±1 are no coefficients of a surface that does not amplify."""
    largest = 0 if np.iscomplexobj(values) else abs(values).max()
    if largest > _MOST_RADIANS:
        raise InputError(f"{key} is real and reaches {largest:g}, like angles in degrees: store exp(1j·radians)")
    return largest > 1 + TOLERANCE


def _for_every_draw(name: str, array: NDArray[Any], channels: Channels) -> Tensor:
    if len(array) not in (1, len(channels)):
        raise InputError(f"{name} has {len(array)} draws, but the channels have {len(channels)}")
    x = as_tensor(name, array.astype(np.complex128)).to(channels.direct)
    return x.expand(len(channels), *x.shape[1:])
