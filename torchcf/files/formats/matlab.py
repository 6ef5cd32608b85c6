""".mat files. Those of v5 and v7 go to SciPy a variable at a time, so that one it cannot read harms no other."""

import io
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.formats.hdf5 import read_hdf5
from torchcf.files.formats.octave import read_octave_text
from torchcf.files.formats.variable import Variable, Variables, gathered, held, other, within

_HEADER = 128
_COMPRESSED = 15
_ENOUGH = 2**18
"""Bytes of a variable that hold its name and shape, even when SciPy inflates them a block at a time."""


def read_mat(path: Path, memory_limit: float) -> Variables:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if h5py.is_hdf5(path):
        return read_hdf5(path, memory_limit)
    if header.startswith((b"# Created by Octave", b"# name:")):
        return read_octave_text(path, memory_limit)
    if header.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise InputError(f"{path} is in Octave's binary or zipped format: save it again with `save -v7`")
    if header[126:] not in (b"IM", b"MI"):  # Version 4 holds plain matrices alone.
        listed = scipy.io.whosmat(path)
        return {name: Variable(shape, partial(_load, str(path), name), matlab=True) for name, shape, _ in listed}

    def part(first: int, count: int) -> io.BytesIO:
        with path.open("rb") as file:
            file.seek(first)
            return io.BytesIO(header + file.read(count))

    def read(first: int, count: int, name: str) -> NDArray[Any]:
        return _load(part(first, count), name)

    variables: Variables = {}
    for first, count, inflated in _spans(path, "<u4" if header[126:] == b"IM" else ">u4"):
        try:
            ((name, shape, kind),) = scipy.io.whosmat(part(first, min(count, _ENOUGH)))
        except TypeError:  # A string, table, datetime or other object of MATLAB's own.
            continue
        if kind in ("struct", "cell"):
            too_large = inflated > 1e9 * memory_limit
            variables |= {name: other("beyond the memory limit")} if too_large else _nested(name, first, count, read)
        elif name and not name.startswith("__"):
            problem = {"char": "text", "object": "an object", "function": "a function"}.get(kind, "")
            variables[name] = Variable(() if problem else shape, partial(read, first, count, name), problem, True)
    return variables


def _spans(path: Path, order: str) -> Iterator[tuple[int, int, int]]:
    """Where each variable starts, and its length in the file and in memory. One that is cut off is an error."""
    with path.open("rb") as file:
        first, size = _HEADER, path.stat().st_size
        while first < size:
            file.seek(first)
            kind, count = map(int, np.frombuffer(file.read(8), order))
            if first + 8 + count > size:
                raise EOFError
            tag = zlib.decompressobj().decompress(file.read(min(count, _ENOUGH)), 8) if kind == _COMPRESSED else b""
            yield first, 8 + count, int(np.frombuffer(tag, order)[1]) if tag else count
            first += 8 + count


def _load(source: Any, name: str) -> NDArray[Any]:
    return _dense(scipy.io.loadmat(source, variable_names=[name], spmatrix=False)[name])


def _dense(value: Any) -> NDArray[Any]:
    return value.toarray() if hasattr(value, "toarray") else value


def _nested(name: str, first: int, count: int, read: Any) -> Variables:
    try:
        return within(name, _unpacked(read(first, count, name)))
    except (TypeError, ValueError, LookupError, AttributeError, RecursionError):
        return {name: other("a struct or cell that SciPy cannot read")}


def _unpacked(value: NDArray[Any]) -> Variables:
    """The fields of a struct, or a plain array under the name "". Cell arrays and struct arrays are stacked."""
    if value.dtype.names:
        fields: Variables = {}
        for field in value.dtype.names:
            fields |= within(field, _unpacked(_dense(value[field].flat[0]) if value.size == 1 else value[field]))
        return fields
    if value.dtype != object:
        return {"": held(value)._replace(matlab=True)}
    if any(cell is None for cell in value.flat):  # SciPy's form of struct().
        return {"": other("an empty struct")}
    return gathered(value.shape, [_unpacked(np.asarray(_dense(cell))) for cell in value.flat])
