"""HDF5: MATLAB's v7.3, Octave's -hdf5, and files that h5py wrote. Nothing outside the file is followed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from torchcf.files.formats.variable import DEEPEST, Variable, Variables, gathered, other, within, within_limit


def read_hdf5(path: Path, _: float) -> Variables:
    with h5py.File(path) as file:
        return _members(path, file, 0, {})


def _members(path: Path, group: Any, depth: int, seen: dict[Any, Any]) -> Variables:
    """`seen` has what is read already, so that a part which the file repeats costs nothing more."""
    if (group.id, depth) in seen:
        return seen[group.id, depth]
    variables: Variables = {}
    for name in group:
        if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            item = group[name]
            octave = "OCTAVE_NEW_FORMAT" in item.attrs and "value" in item
            if octave and item["type"][()] not in _OCTAVE_PLAIN:
                variables[name] = other("of a type that needs `save -v7`")
                continue
            item = item["value"] if octave else item
            variables |= within(name, _fields(path, item, depth, seen, octave))
    return seen.setdefault((group.id, depth), variables)


_OCTAVE_PLAIN = {b"scalar struct", b"bool", b"bool matrix"} | {
    f"{precision}{field}{rank}".encode()
    for precision in ("", "float ")
    for field in ("", "complex ")
    for rank in ("scalar", "matrix")
}


def _fields(path: Path, item: Any, depth: int, seen: dict[Any, Any], octave: bool = False) -> Variables:
    """The fields of a struct or of a cell array, or a plain array under the name ""."""
    if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs and depth < DEEPEST:
        return _members(path, item, depth + 1, seen)
    if _is_dataset(item) and item.shape and h5py.check_ref_dtype(item.dtype) is h5py.Reference and depth < DEEPEST:
        if (item.id, depth) not in seen:
            within_limit(item.size, item.name)
            cells = [_fields(path, item.file[cell], depth + 1, seen) for cell in item[()].T.flat]
            seen[item.id, depth] = gathered(item.shape[::-1], cells)
        return seen[item.id, depth]
    return {"": _variable(path, item, octave)}


def _is_dataset(item: Any) -> bool:
    """Whether it is an array whose data is in this file."""
    return isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual


def _variable(path: Path, item: Any, octave: bool) -> Variable:
    def later(read: Callable[[Any], NDArray[Any]]) -> Callable[[], NDArray[Any]]:
        def opened(name: str = item.name) -> NDArray[Any]:
            with h5py.File(path) as file:
                return read(file[name])

        return opened

    kind = item.attrs.get("MATLAB_class")
    matlab = octave or kind is not None or path.suffix.lower() == ".mat"
    if "MATLAB_sparse" in item.attrs:
        return Variable((int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), later(_sparse), matlab=True)
    if not _is_dataset(item) or "MATLAB_object_decode" in item.attrs:
        return other("an object")
    if item.attrs.get("MATLAB_empty") or item.shape is None or "OCTAVE_EMPTY_MATRIX" in item.attrs:
        return Variable((0, 0), lambda: np.zeros((0, 0)))
    if kind == b"char":
        return Variable((), later(lambda text: np.array("".join(map(chr, text[()].T.flat)))), "text")
    if item.dtype.kind not in "biufc" and item.dtype.names != ("real", "imag"):
        return other("text or a record")
    read = later(lambda array: _numbers(array).T if matlab else _numbers(array))
    return Variable(item.shape[::-1] if matlab else item.shape, read, matlab=matlab)


def _numbers(dataset: Any) -> NDArray[Any]:
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _sparse(group: Any) -> NDArray[Any]:
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1
    if "data" not in group:
        return np.zeros(shape)
    parts = _numbers(group["data"]).ravel(), *(group[name][()].ravel().astype(np.int64) for name in ("ir", "jc"))
    matrix = scipy.sparse.csc_array(parts, shape)
    matrix.check_format()
    return matrix.toarray()
