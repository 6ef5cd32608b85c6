"""Channel files."""

import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import torch

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile, write_arrays
from torchcf.files.layout import locate, missing, read_ordered
from torchcf.files.paths import PathLike
from torchcf.limits import find_device
from torchcf.model.channels import LINKS, Channels

_LINK_FORMS = {"direct": "S,B,K,Nt", "bs_irs": "S,B,M,Nt", "irs_ue": "S,K,M | S,B,K,M"}
_FORMS = _LINK_FORMS | {"served": "S,B,K"} | {f"{name}_estimate": form for name, form in _LINK_FORMS.items()}
_VECTORS = {"power": "B", "noise": "K", "weights": "K"}


def load_channels(
    path: PathLike,
    *,
    keys: Mapping[str, str] | None = None,
    axes: Mapping[str, str] | None = None,
    power: Any = None,
    noise: Any = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str = "cpu",
    memory_limit: float = MEMORY_LIMIT,
) -> Channels:
    """Read channels from .npz, .mat (v5 to v7.3) or .pt.

    Args:
        path: the file. Its variables are named as the arguments of `Channels`, in any letter case.
        keys: other names, as in `{"direct": "Hd"}`.
        axes: other axis orders, as in `{"direct": "K,Nt,B,S"}`. An axis that is left out has length 1.
        power: in watts or as text such as "20 dBm". It takes the place of the file's.
        noise: likewise.
        dtype: by default complex64 if all links are stored in single precision, and complex128 otherwise.
        device: where the tensors go.
        memory_limit: in GB. A larger file is refused before it is read.
    """
    device, file = find_device(device), ArrayFile(path, memory_limit)
    found = locate(file, [*_FORMS, *_VECTORS], keys or {})
    given = {name: value for name, value in (("power", power), ("noise", noise)) if value is not None}
    for name in ("direct", "power", "noise", *(LINKS if found.keys() & LINKS[1:] else ())):
        if name not in found | given:
            raise missing(file, name, f"give it with --{name}, or " if name in _VECTORS else "")
    _warn_of_unused(file, found)

    vectors = {name: file.read(found[name]) for name in _VECTORS if name in found.keys() - given} | given
    # MATLAB's dropped axes can leave a shape open that the length of a vector settles.
    known = {_VECTORS[name]: np.size(x) for name, x in vectors.items() if np.size(x) > 1}
    try:
        arrays = read_ordered(file, found, _FORMS, axes or {}, known)
    except InputError:
        if not known:
            raise
        arrays = read_ordered(file, found, _FORMS, axes or {}, {})  # If this fits, a vector is to blame.

    if dtype is None:
        single = all(arrays[name].dtype.char in "efF" for name in LINKS if name in arrays)
        dtype = torch.complex64 if single else torch.complex128
    arrays["direct"] = arrays["direct"].astype(np.complex64 if dtype == torch.complex64 else np.complex128)
    estimates = {name: arrays.pop(f"{name}_estimate") for name in LINKS if f"{name}_estimate" in arrays}
    arguments: dict[str, Any] = arrays | vectors
    channels = Channels(**arguments)
    if estimates:
        channels = channels.replace(estimate=channels.replace(**estimates).to(dtype=channels.direct.dtype))
    return channels.to(device, dtype)


def save_channels(path: PathLike, channels: Channels, settings: Mapping[str, Any] | None = None) -> None:
    """Write channels as .npz or .mat, with any `settings` that say where they came from."""
    links = LINKS if channels.sizes.elements else LINKS[:1]
    arrays = {name: getattr(channels, name) for name in (*links, "served", *_VECTORS)}
    if channels.estimate is not None:
        arrays |= {f"{name}_estimate": getattr(channels.estimate, name) for name in links}
    write_arrays(path, arrays, settings or {})


def _warn_of_unused(file: ArrayFile, found: Mapping[str, str]) -> None:
    """A misnamed optional array would otherwise change the problem in silence."""
    absent = [name for name in (*LINKS, "served", "weights") if name not in found]
    for key in (key for key, shape in file.shapes.items() if key not in found.values() and all(shape)):
        near = get_close_matches(key.lower(), absent, n=1, cutoff=0.75)
        if not near and "bs_irs" in absent and sum(size > 1 for size in file.shapes[key]) > 1:
            near = ["bs_irs"]
        if near:
            message = f"{key!r} in {file.path} is not used: if it is meant as {near[0]}, add --key {near[0]}={key}"
            warnings.warn(message, stacklevel=3)
