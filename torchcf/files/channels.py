"""Channel files: `load_channels` goes through the steps of `reading/` in order, and `save_channels` writes them."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError, unknown
from torchcf.files.advice.assumptions import note_on_reading
from torchcf.files.advice.other_readings import warn_of_cells_of_users, warn_of_other_readings
from torchcf.files.advice.unused import warn_of_idle_flags, warn_of_unused
from torchcf.files.arrays import ArrayFile, Paths, write_arrays
from torchcf.files.keys import CHANNELS, COVARIANCE, ERROR, GIVEN, PARAMETERS, VECTOR_AXES
from torchcf.files.paths import PathLike, expanded
from torchcf.files.reading.choice import settle, settle_draws
from torchcf.files.reading.formula import Factor, parse_formula
from torchcf.files.reading.layout import Reading
from torchcf.files.reading.levels import arranged_level, layouts, level_shape
from torchcf.files.reading.links import arranged_links, network_sizes, possible_orders, twin_estimates
from torchcf.files.reading.series import by_draw, each_warning_once, unnumbered
from torchcf.files.reading.stacks import Stated
from torchcf.files.reading.uncertainty import arranged_moments
from torchcf.files.reading.variables import find_variables, read_parameters, with_parts_joined
from torchcf.limits import check_memory, find_device
from torchcf.model.channels import LEVELS, LINKS, Channels, joined, named_links
from torchcf.settings import Count, checked

_FIRST_VERSIONS = {ERROR: 3, "cascaded": 3, "cascaded_estimate": 3, COVARIANCE: 4, "realizations": 4, "prelog": 4}
"""The version of the format that first had each of the later variables."""


class Loaded(NamedTuple):
    """Channels from a file, with what the commands print about how they were read.

    Attributes:
        channels: the result.
        note: the conventions that were assumed, for a user who named the arrays.
        sources: the variable and the axes of each link, and the variable or flag of each power, noise and weight.
        doubts: other possible readings of a file in the documented layout. They are too unlikely for a Python warning.
        surface: the surface's variable in the user's formula, if there is one.
        stated: the sizes that the user gave with the axes.
        estimate_only: whether the file has an estimate and its error, but no true channel.
    """

    channels: Channels
    note: str
    sources: dict[str, str]
    doubts: list[str]
    surface: Factor | None
    stated: Stated
    estimate_only: bool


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
    realizations: int | None = None,
    prelog: float | None = None,
) -> Channels:
    """Read channels from .npz, .npy, .mat (MATLAB's or Octave's), .h5, .pt or .csv files.

    The variables are named as the arguments of `Channels`, unless `keys` or `formula` gives other names. Nothing in a
    file is executed. A warning tells of any other likely reading, and of each row or column of text that is set aside.

    Args:
        path: a file, a pattern such as "draw*.mat", or a list of them. Files whose names differ only in a number are
            draws, in the order of those numbers. The variables of other files are pooled.
        keys: the variable that holds an array, as in `{"direct": "Hd"}` or `{"direct": "ch.Hd"}`.
        axes: the order of an array's axes, as in `{"direct": "K,Nt,B,S"}`, and any size that stacked axes leave open,
            as in `{"B": 2}`. `{"Nt": [4, 2, 2]}` states BSs with unequal numbers of antennas.
        power: the limit of each BS, in watts or as text such as "20 dBm". It takes the place of the file's.
        noise: the noise power at each user, in the same forms. It takes the place of the file's.
        dtype: complex64 or complex128. By default it is complex64 if all links are stored in single precision.
        device: where the tensors go.
        memory_limit: in GB. A larger file is refused before it is read.
        formula: your own expression for the K×Nt channel, which settles the names, conjugates and transposes.
        streams: the number D of streams for each user. It takes the place of the file's.
        realizations: the number R of draws that make one drop, likewise.
        prelog: the pre-log factor, likewise.

    Returns:
        `Channels` whose `direct` is (S,B,K,Nt), or (S,F,B,K,Nr,Nt) with subcarriers or user antennas. The links are
        amplitude gains without a unit, and the powers and the noise are in watts.

    Raises:
        InputError: if a file is missing, damaged or too large, an array is absent, or the shapes fit no reading or
            several. The message names the argument that settles it.

    Example:
        channels = load_channels("lab.mat", formula="hd' + hr'*diag(phi)*G", power="20 dBm", noise="-90 dBm")
    """
    options = {"keys": keys, "axes": axes, "power": power, "noise": noise, "formula": formula, "streams": streams}
    options |= {"realizations": realizations, "prelog": prelog}
    return read_channels(path, dtype=dtype, device=device, memory_limit=memory_limit, **options).channels


def read_channels(
    path: Paths, *, dtype: torch.dtype | None, device: torch.device | str, memory_limit: float, **how: Any
) -> Loaded:
    """`load_channels`, with an account of how the files were read. `how` holds its other arguments."""
    path, device = expanded(path), find_device(device)
    if not (draws := by_draw(path, memory_limit, (how.get("formula"), how.get("keys")))):
        return _read(ArrayFile(path, memory_limit), dtype, device, how)
    with each_warning_once():
        return _read_series(draws, dtype, device, memory_limit, how)


def _read_series(
    draws: list[list[Path]],
    dtype: torch.dtype | None,
    device: torch.device,
    memory_limit: float,
    how: Mapping[str, Any],
) -> Loaded:
    """The channels of several draws, each of which has files of its own."""
    regrouped = {} if how.get("realizations") is None else {"realizations": how["realizations"]}
    how = {**how, "realizations": None}  # A drop may span several files.
    first = _read(ArrayFile(draws[0], memory_limit, unnumbered), dtype, device, how)
    parts = [first.channels]
    check_memory(
        f"{len(draws)} files", len(draws) * sum(x.numel() for x in named_links(parts[0]).values()), memory_limit
    )
    for files in draws[1:]:
        parts.append(_read(ArrayFile(files, memory_limit, unnumbered), parts[0].direct.dtype, device, how).channels)
        if parts[-1]._apart()[0].describe() != parts[0]._apart()[0].describe():
            raise InputError(f"{files[0]} has {parts[-1].describe()}, but {draws[0][0]} has {parts[0].describe()}")
    note = f"The {len(draws)} files from {draws[0][0]} to {draws[-1][0]} are taken as draws. {first.note}"
    if regrouped and all(len(part) % checked("realizations", regrouped["realizations"], Count) == 0 for part in parts):
        parts = [part.replace(**regrouped) for part in parts]
    return first._replace(channels=joined(parts).replace(**regrouped), note=note.strip())


def _read(file: ArrayFile, dtype: torch.dtype | None, device: torch.device, how: Mapping[str, Any]) -> Loaded:
    """The channels in one pool of variables."""
    if file.version and "realizations" in file.shapes and (size := how.get("realizations")) is not None:
        own = _read(file, dtype, device, {**how, "realizations": None})  # Its covariances are for its own drops.
        return own._replace(channels=own.channels.replace(realizations=size))

    # 1. Find the variable that holds each array, and take the parameters' entries out of `axes`.
    formula = None
    if how.get("formula") is not None:
        formula = with_parts_joined(file, parse_formula(how["formula"], file.scalar, file.variables))
    keys, axes = dict(how.get("keys") or {}), dict(how.get("axes") or {})
    found, given = find_variables(file, keys, axes, formula), [n for n in GIVEN if how.get(n) is not None]
    warn_of_idle_flags(keys, axes, found, given)
    parameters = read_parameters(file, found, {name: how[name] for name in given})
    level_axes = {name: axes.pop(name, None) for name in LEVELS if name in parameters and name not in given}
    moment_axes, stated = {name: axes.pop(name, None) for name in (ERROR, COVARIANCE)}, Stated.taken_from(axes)
    if "D" in stated.sizes and "streams" not in given:
        parameters["streams"] = stated.sizes["D"]
    axes = {name: order for name, order in axes.items() if name not in given}

    # 2. Settle which axis of each array is which.
    def suits(reading: Reading) -> bool:
        shapes = {name: level_shape(parameters[name]) for name in LEVELS if name in parameters}
        return all(layouts(name, shape, network_sizes(reading), False) for name, shape in shapes.items())

    # The links may leave B or K open, as when their axes are stacked. A vector of powers or weights then settles it.
    vectors = {
        axis: level_shape(parameters[name])
        for name, axis in VECTOR_AXES.items()
        if name in parameters and not level_axes.get(name)
    }
    known = {axis: max(shape) for axis, shape in vectors.items() if math.prod(shape) == max(shape, default=0) > 1}
    known |= stated.sizes
    options, wide = possible_orders(file, found, axes, formula)
    twins = twin_estimates(file, found, axes)
    options = stated.fill(file, found, {name: choices for name, choices in options.items() if name not in twins})
    stated.check_stacks(file, found, options)
    reading = (
        settle_draws(file, found, options, known, stated.sizes, suits, bool(axes.keys() & LINKS))
        if formula
        else settle(file, found, options, known, stated.sizes)
    )
    stated.check_used(network_sizes(reading))

    # 3. Read the arrays in the order that `Channels` takes, and warn of what else may have been meant.
    arrays = arranged_links(file, found, reading | {name: reading[link] for name, link in twins.items()}, formula, wide)
    if formula:
        warn_of_cells_of_users(file, found, reading, axes)
    elif "direct" not in axes:
        warn_of_other_readings(file, found, options, reading, arrays, known)
    warn_of_unused(file, found, reading, network_sizes(reading), formula is not None)

    named = any(name in keys or name in axes or found.get(name, name).lower() != name for name in CHANNELS)
    doubts = []
    for name, order_given in level_axes.items():
        draws_last = file.variables[found[name]].matlab and not file.version
        parameters[name], doubt = arranged_level(
            name, parameters[name], network_sizes(reading), draws_last, order_given
        )
        if doubt and not file.version:
            warnings.warn(doubt, stacklevel=3) if named or formula else doubts.append(doubt)

    # 4. Build the channels, and note where each part came from.
    if dtype is None:
        single = all(arrays[name].dtype.char in "efF" for name in CHANNELS if name in arrays)
        dtype = torch.complex64 if single else torch.complex128
    arrays["direct"] = arrays["direct"].astype(np.complex64 if dtype == torch.complex64 else np.complex128)
    estimates = {
        name.removesuffix("_estimate"): arrays.pop(name) for name in list(arrays) if name.endswith("_estimate")
    }
    channels = Channels(**arrays, **parameters)
    sources = {name: f"{found[name]} ({','.join(layout.order)})" for name, layout in reading.items()}
    sources |= {name: f"{found[name]} (as {found[link]})" for name, link in twins.items()}
    if estimates:
        channels.estimate = channels.replace(**estimates)
    estimate_only = ERROR in found and all(found[f"{name}_estimate"] == found.get(name) for name in estimates)
    if estimate_only:
        warnings.warn(
            f"{file.path} has an estimate and its error, but no true channel, so rates are those on the estimate. "
            "The commands solve and score count the error in them as interference; everything else leaves it out. "
            "If there is a true channel, name that as the channel, and add --key direct_estimate=NAME",
            stacklevel=3,
        )
        channels.estimate = channels.replace()
    for name in (name for name in moment_axes if name in found):
        key, sizes = found[name], network_sizes(reading)
        moments, order = arranged_moments(name, key, file.read(key), sizes, channels.drops, moment_axes[name])
        if formula and "direct" in formula.links:
            moments = moments.conj() if formula.needs_conjugate("direct") else moments
            moments = moments * abs(formula.scale("direct")) ** 2
        channels, sources[name] = channels.replace(**{name: moments}), f"{key} ({order})"
    sources |= {
        name: f"--{name}" if name in given else f"the variable {found[name]}" for name in LEVELS if name in parameters
    }
    unusual = any(layout.order not in options[name] for name, layout in reading.items())
    note = note_on_reading(found, reading, formula, named or unusual)
    return Loaded(channels.to(device, dtype), note, sources, doubts, formula and formula.surface, stated, estimate_only)


def check_reading(read: Mapping[str, Any]) -> None:
    """Refuse a key of a config's `read` that does not say how a file is laid out."""
    for key in read.keys() - (known := ("formula", "keys", "axes", *GIVEN)):
        raise unknown("key of read", key, known)


def save_channels(path: PathLike, channels: Channels, settings: Mapping[str, Any] | None = None) -> None:
    """Write channels to a file that `load_channels`, NumPy and MATLAB can read.

    Each array has the name and the shape that it has in `Channels`, and powers and noise are in watts. The file is
    written whole or not at all.

    Args:
        path: a name that ends in .npz or .mat. An existing file is replaced.
        channels: the channels, with any estimate, mask and weights.
        settings: anything that says where they came from. It is stored as JSON text.

    Returns:
        None.

    Raises:
        InputError: if the suffix is another, the folder cannot be written to, or an array for a .mat file has 2 GB.
    """
    arrays: dict[str, Any] = named_links(channels) | {
        name: getattr(channels, name) for name in ("served", COVARIANCE, *PARAMETERS)
    }
    arrays["streams"] = channels._streams
    arrays[ERROR] = channels._stored_error if channels.realizations > 1 else channels.estimate_error
    arrays |= {name: None for name in ("realizations", "prelog") if arrays[name] == 1}
    arrays["prelog"] = arrays["prelog"] and np.float64(arrays["prelog"])
    if (estimate := channels.estimate) is not None:
        arrays |= {f"{name}_estimate": x for name, x in named_links(estimate).items()}
    # The file gets the oldest version of the format that can hold it, so that earlier releases open what they can.
    levels_by_draw = any(arrays[name] is not None and arrays[name].ndim > len(axes) for name, axes in LEVELS.items())
    narrow = not (channels.wide or levels_by_draw) and channels.antenna_power is None and channels.side is None
    versions = [version for name, version in _FIRST_VERSIONS.items() if arrays.get(name) is not None]
    write_arrays(path, arrays, settings or {}, max([1 if narrow else 2, *versions]))
