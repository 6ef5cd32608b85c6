"""Channel files."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import default_collate

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError, unknown
from torchcf.files import doubts
from torchcf.files.arrays import ArrayFile, Paths, write_arrays
from torchcf.files.cascaded import two_hops
from torchcf.files.formula import Factor, Formula, assumed_formula, parse_formula
from torchcf.files.layout import Order, Reading, arranged, locate, missing, orders, parse_order, unstacked
from torchcf.files.levels import arranged_level, layouts
from torchcf.files.paths import PathLike
from torchcf.files.series import by_draw, unnumbered
from torchcf.files.stacks import Stated
from torchcf.files.uncertainty import arranged_error
from torchcf.files.unused import unused_matrices, warn_of_unused
from torchcf.limits import check_memory, find_device
from torchcf.model.channels import LEVELS, LINKS, Channels, named_links

_NARROW = {
    "direct": "S,B,K,Nt | B,K,Nt",
    "bs_irs": "S,B,M,Nt | B,M,Nt",
    "irs_ue": "S,K,M | S,B,K,M | K,M",
    "cascaded": "S,B,K,M,Nt | B,K,M,Nt",
    "served": "S,B,K | B,K",
}
_WIDE = _NARROW | {
    "direct": "S,F,B,K,Nr,Nt",
    "bs_irs": "S,F,B,M,Nt | F,B,M,Nt",
    "irs_ue": "S,F,K,Nr,M | S,F,B,K,Nr,M | F,K,Nr,M",
    "cascaded": "S,F,B,K,Nr,M,Nt",
}
_ARRAYS = [*_NARROW, *(f"{name}_estimate" for name in (*LINKS, "cascaded"))]
_OTHERS = ["power", "antenna_power", "noise", "weights", "streams", "side"]
_ERROR = "estimate_error"
_VECTOR_AXES = {"power": "B", "noise": "K", "weights": "K"}


class Loaded(NamedTuple):
    channels: Channels
    note: str  # what an owner who named the arrays has to know of how they were read
    sources: dict[str, str]  # for each link, its variable and axes; for each level, its variable or flag
    doubts: list[str]  # those too slight for a warning in Python, as the documented layout was followed
    surface: Factor | None  # the formula's
    stated: Stated


def load_channels(
    path: Paths,
    *,
    keys: Mapping[str, str] | None = None,
    axes: Mapping[str, Any] | None = None,
    power: Any = None,
    noise: Any = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str = "cpu",
    memory_limit: float = MEMORY_LIMIT,
    formula: str | None = None,
    streams: int | None = None,
) -> Channels:
    """Read channels from .npz, .npy, .mat (MATLAB's or Octave's), .h5, .pt or .csv.

    Args:
        path: a file, or a list of files whose variables are pooled. They are named as the arguments of `Channels`.
            Files whose names differ only in a number are draws, in the order of those numbers.
        keys: other names, as in `{"direct": "Hd"}` or `{"direct": "ch.Hd"}`.
        axes: other axis orders, as in `{"direct": "K,Nt,B,S"}`, and sizes that a stack leaves open, as `{"B": 2}`.
            `{"Nt": [4, 2, 2]}` states BSs of unequal sizes.
        power: in watts or as text such as "20 dBm". It takes the place of the file's.
        noise: likewise.
        dtype: by default complex64 if all links are stored in single precision, and complex128 otherwise.
        device: where the tensors go.
        memory_limit: in GB. A larger file is refused before it is read.
        formula: your own expression for the K×Nt channel. It settles names, conjugates and how each matrix lies.
        streams: D for each user. It takes the place of the file's.

    Example:
        channels = load_channels("lab.mat", formula="hd' + hr'*diag(phi)*G", power="20 dBm", noise="-90 dBm")
    """
    options = {"keys": keys, "axes": axes, "power": power, "noise": noise, "formula": formula, "streams": streams}
    return read_channels(path, dtype=dtype, device=device, memory_limit=memory_limit, **options).channels


def read_channels(
    path: Paths, *, dtype: torch.dtype | None, device: torch.device | str, memory_limit: float, **how: Any
) -> Loaded:
    """`load_channels`, with a note for the command line."""
    device = find_device(device)
    if not (draws := by_draw(path, memory_limit, (how.get("formula"), how.get("keys")))):
        return _read(ArrayFile(path, memory_limit), dtype, device, how)
    first = _read(ArrayFile(draws[0], memory_limit, unnumbered), dtype, device, how)
    parts = [first.channels]
    check_memory(
        f"{len(draws)} files", len(draws) * sum(x.numel() for x in named_links(parts[0]).values()), memory_limit
    )
    for files in draws[1:]:
        parts.append(_read(ArrayFile(files, memory_limit, unnumbered), parts[0].direct.dtype, device, how).channels)
        if parts[-1][0].describe() != parts[0][0].describe():
            raise InputError(f"{files[0]} has {parts[-1].describe()}, but {draws[0][0]} has {parts[0].describe()}")
    note = f"The {len(draws)} files from {draws[0][0]} to {draws[-1][0]} are taken as draws. {first.note}"
    return first._replace(channels=default_collate(parts), note=note.strip())


def _read(file: ArrayFile, dtype: torch.dtype | None, device: torch.device, how: Mapping[str, Any]) -> Loaded:
    formula = None
    if how.get("formula") is not None:
        formula = _with_parts_joined(file, parse_formula(how["formula"], file.scalar, file.variables))
    keys, axes = dict(how.get("keys") or {}), dict(how.get("axes") or {})
    found, given = _variables(file, keys, axes, formula), [n for n in ("power", "noise") if how.get(n) is not None]
    others = _others(file, found, {name: how[name] for name in given})
    stored = {name: axes.pop(name, None) for name in LEVELS if name in others and name not in given}
    error_axes, stated = axes.pop(_ERROR, None), Stated.taken_from(axes)
    if (streams := how.get("streams") or stated.sizes.get("D")) is not None:
        others["streams"] = streams
    axes = {name: order for name, order in axes.items() if name not in given}

    def suits(reading: Reading) -> bool:
        shapes = {name: _shape(others[name]) for name in LEVELS if name in others}
        return all(layouts(name, shape, _sizes(reading), False) for name, shape in shapes.items())

    # Dropped axes and stacks can leave a size open that the length of a vector settles.
    vectors = {
        axis: _shape(others[name]) for name, axis in _VECTOR_AXES.items() if name in others and not stored.get(name)
    }
    known = {axis: max(shape) for axis, shape in vectors.items() if math.prod(shape) == max(shape, default=0) > 1}
    known |= stated.sizes
    options, wide = _options(file, found, axes, formula)
    twins = _twins(file, found, axes)
    options = stated.fill(file, found, {name: choices for name, choices in options.items() if name not in twins})
    stated.check_stacks(file, found, options)
    reading = (
        doubts.settle_draws(file, found, options, known, stated.sizes, suits)
        if formula
        else doubts.settle(file, found, options, known, stated.sizes)
    )
    stated.check_used(_sizes(reading))
    arrays = _arrays(file, found, reading | {name: reading[link] for name, link in twins.items()}, formula, wide)
    if not formula and "direct" not in axes:
        doubts.warn_of_other_readings(file, found, options, reading, arrays, known)
    warn_of_unused(file, found, reading, _sizes(reading), formula is not None)

    named = any(name in keys or name in axes or found.get(name, name).lower() != name for name in _ARRAYS[:4])
    slight = []
    for name, said in stored.items():
        draws_last = file.variables[found[name]].matlab and not file.version
        others[name], doubt = arranged_level(name, others[name], _sizes(reading), draws_last, said)
        if doubt and not file.version:
            warnings.warn(doubt, stacklevel=3) if named or formula else slight.append(doubt)

    if dtype is None:
        single = all(arrays[name].dtype.char in "efF" for name in (*LINKS, "cascaded") if name in arrays)
        dtype = torch.complex64 if single else torch.complex128
    arrays["direct"] = arrays["direct"].astype(np.complex64 if dtype == torch.complex64 else np.complex128)
    estimates = {
        name.removesuffix("_estimate"): arrays.pop(name) for name in list(arrays) if name.endswith("_estimate")
    }
    channels = Channels(**arrays, **others)
    sources = {name: f"{found[name]} ({','.join(layout.order)})" for name, layout in reading.items()}
    sources |= {name: f"{found[name]} (as {found[link]})" for name, link in twins.items()}
    if estimates:
        channels.estimate = channels.replace(**estimates)
    if _ERROR in found:
        error, order = arranged_error(found[_ERROR], file.read(found[_ERROR]), _sizes(reading), error_axes)
        if formula and "direct" in formula.links:
            error = (error.conj() if formula.needs_conjugate("direct") else error) * abs(formula.scale("direct")) ** 2
        channels, sources[_ERROR] = channels.replace(estimate_error=error), f"{found[_ERROR]} ({order})"
    sources |= {
        name: f"--{name}" if name in given else f"the variable {found[name]}" for name in LEVELS if name in others
    }
    unusual = any(layout.order not in options[name] for name, layout in reading.items())
    note = _note(found, reading, formula, named or unusual)
    return Loaded(channels.to(device, dtype), note, sources, slight, formula and formula.surface, stated)


def _with_parts_joined(file: ArrayFile, formula: Formula) -> Formula:
    """The formula with one variable in the place of each real + 1j*imag."""
    links = {
        n: x._replace(name=file.join(x.name, *x.imaginary)) if x.imaginary else x for n, x in formula.links.items()
    }
    return formula._replace(links=links)


def _sizes(reading: Reading) -> dict[str, int]:
    return {axis: max(layout.size(axis) for layout in reading.values()) for axis in orders(_WIDE["direct"])[0]}


def check_reading(read: Mapping[str, Any]) -> None:
    """Refuse a key of a config's `read` that does not say how a file is laid out."""
    for key in read.keys() - (known := ("formula", "keys", "axes", "power", "noise", "streams")):
        raise unknown("key of read", key, known)


def save_channels(path: PathLike, channels: Channels, settings: Mapping[str, Any] | None = None) -> None:
    """Write channels as .npz or .mat, with any `settings` that say where they came from."""
    arrays: dict[str, Any] = named_links(channels) | {
        name: getattr(channels, name) for name in ("served", _ERROR, *_OTHERS)
    }
    arrays["streams"] = channels._streams
    if (estimate := channels.estimate) is not None:
        arrays |= {f"{name}_estimate": x for name, x in named_links(estimate).items()}
    by_draw = any(arrays[name] is not None and arrays[name].ndim > len(axes) for name, axes in LEVELS.items())
    narrow = not (channels.wide or by_draw) and channels.antenna_power is None and channels.side is None
    newest = any(arrays.get(name) is not None for name in (_ERROR, "cascaded", "cascaded_estimate"))
    write_arrays(path, arrays, settings or {}, 3 if newest else 1 if narrow else 2)


def _variables(file: ArrayFile, keys: dict[str, str], axes: dict[str, Any], formula: Formula | None) -> dict[str, str]:
    """The variable that holds each array, once it is seen that the links make a network."""
    if formula:
        if both := keys.keys() & LINKS:
            raise InputError(f"the formula names the links: leave out --key {' and '.join(sorted(both))}")
        keys = dict.fromkeys(LINKS, "none") | {link: factor.name for link, factor in formula.links.items()} | keys
    elif len(file.variables) == 1 and file.bare and not keys:
        keys = {"direct": next(iter(file.variables))}
    found = locate(file, [*_ARRAYS, *_OTHERS, _ERROR], keys)
    if "cascaded" in found and found.keys() & LINKS[1:]:
        if "cascaded" in keys:
            raise InputError("give the cascaded channel or the two hops bs_irs and irs_ue, not both")
        del found["cascaded"]
    if "bs_irs" in found and "irs_ue" not in found and "K" in str(axes.get("bs_irs", "")).upper():
        found["cascaded"], axes["cascaded"] = found.pop("bs_irs"), axes.pop("bs_irs")
    for name in LINKS[1:] if found.keys() & LINKS[1:] else ():
        if name not in found:
            raise missing(file, name, "if the other hop is cascaded with it, use --key cascaded=NAME; otherwise ")
    if "direct" not in found:
        if not found.keys() & {"bs_irs", "cascaded"}:
            raise missing(file, "direct", "write your channel as --formula, or ")
        if "direct" not in keys and (file.version or unused_matrices(file, found)):
            raise missing(file, "direct", "if there is no direct link, say --key direct=none; otherwise ")
    if "cascaded_estimate" in found and found.keys() & {f"{name}_estimate" for name in LINKS[1:]}:
        raise InputError("give cascaded_estimate or the estimates of the two hops, not both")
    # An estimate goes with its link, and those of the reflected path with either form of it.
    present = found.keys() | ({*LINKS[1:], "cascaded"} if found.keys() & {"bs_irs", "cascaded"} else set())
    return {name: key for name, key in found.items() if name.removesuffix("_estimate") in present}


def _twins(file: ArrayFile, found: Mapping[str, str], axes: Mapping[str, Any]) -> dict[str, str]:
    """The estimates that are read exactly as their channels are, each with its channel."""
    pairs = {name: name.removesuffix("_estimate") for name in found if name.endswith("_estimate") and name not in axes}
    return {
        name: link
        for name, link in pairs.items()
        if link in found and file.variables[found[name]].shape == file.variables[found[link]].shape
    }


def _others(file: ArrayFile, found: Mapping[str, str], given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Channels` that have no axes to settle."""
    others = {name: file.read(found[name]) for name in _OTHERS if name in found and name not in given} | given
    for name in ("noise", *["power"] * ("antenna_power" not in others)):
        if name not in others:
            raise missing(file, name, f"give it with --{name}, or ")
    if "streams" in others:
        others["streams"] = others["streams"].squeeze()
    if (
        "side" in others
        and file.variables[found["side"]].matlab
        and others["side"].shape[1:] == (1,)
        and not file.version
    ):
        others["side"] = others["side"][:, 0]
    return others


def _shape(level: Any) -> tuple[int, ...]:
    return (
        (len(level.split(",")),) if isinstance(level, str) else tuple(getattr(level, "shape", None) or np.shape(level))
    )


def _options(
    file: ArrayFile, found: Mapping[str, str], axes: Mapping[str, Any], formula: Formula | None
) -> tuple[dict[str, list[Order]], bool]:
    """The orders that each array may have, and whether the network is wide."""
    for name in axes.keys() - _ARRAYS:
        raise unknown("array in --axes", name, [*_ARRAYS, _ERROR, *LEVELS])
    said: dict[str, list[Order]] = {}
    for name in (name for name in _ARRAYS if name in found):
        link, variable = name.removesuffix("_estimate"), file.variables[found[name]]
        if name in axes:
            said[name] = [parse_order(name, axes[name], max(_WIDE[link].split(" | "), key=len))]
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
    forms, names = _WIDE if wide else _NARROW, [name for name in _ARRAYS if name in found]
    return {n: said[n] if n in said else orders(forms[n.removesuffix("_estimate")]) for n in names}, wide


def _arrays(
    file: ArrayFile, found: Mapping[str, str], reading: Reading, formula: Formula | None, wide: bool
) -> dict[str, Any]:
    """Each array with the axes and the conjugates of `Channels`."""
    sizes = _sizes(reading)
    arrays: dict[str, NDArray[Any]] = {}
    for name, layout in reading.items():
        link = name.removesuffix("_estimate")
        forms = orders((_WIDE if wide or link == "cascaded" else _NARROW)[link])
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


def _note(found: Mapping[str, str], reading: Reading, formula: Formula | None, named: bool) -> str:
    if formula and (surface := formula.surface):
        if surface.radians:
            return f"Your formula's exp({surface.radians:.4g}j*{surface.name}) is the result's phi."
        if surface.name.lower() != "phi" and not surface.conjugated:
            return f"Your formula's {surface.name} is the result's phi; the result's theta is its conjugate."
    if formula or not named:
        return ""
    assumed = assumed_formula(found, {name: layout.order for name, layout in reading.items()})
    return f"Assumed: the K×Nt channel is {assumed}. If your formula is another, give it with --formula."
