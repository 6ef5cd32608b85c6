"""Named arrays in .npz, .mat and .pt files. Shapes are known before any data is read."""

import json
import math
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.paths import PathLike, existing, replacing, writable
from torchcf.limits import check_memory

FORMAT_VERSION = 1
WRITABLE = (".npz", ".mat")

Shape = tuple[int, ...]


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Parsers fail on a damaged file in too many ways to list. This makes them one error."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated, damaged or not {kind}: save or copy it again") from error


def load_tensors(path: Path, memory_limit: float) -> Any:
    """What `torch.save` wrote, if it is made of tensors and plain values. No code in the file runs."""
    with readable(path, "a file of tensors and numbers alone"), warnings.catch_warnings(action="ignore"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_memory(str(path), sum(member.file_size for member in archive.infolist()) / 16, memory_limit)
        return torch.load(path, map_location="cpu", weights_only=True)


class ArrayFile:
    """One file, by its suffix. `shapes` has every variable, with MATLAB's axes in MATLAB's order."""

    def __init__(self, path: PathLike, memory_limit: float) -> None:
        self.path, self.memory_limit = existing(path), memory_limit
        self.suffix = self.path.suffix.lower()
        kinds = {".npz": _Npz, ".mat": _Mat, ".pt": _Pt, ".pth": _Pt}
        if self.suffix not in kinds:
            raise InputError(f"{self.path} must be a .npz, .mat or .pt file")
        with readable(self.path, f"a {self.suffix} file"):
            kind = _Mat73 if self.suffix == ".mat" and h5py.is_hdf5(self.path) else kinds[self.suffix]
            self._source = kind(self.path, memory_limit)
            self.shapes = self._source.shapes()
        if (name := self.find("format_version")) and (version := self.read(name).max()) > FORMAT_VERSION:
            raise InputError(f"{self.path} has format version {version}, which is newer: upgrade torchcf")

    def find(self, name: str) -> str | None:
        """The variable of this name, in any letter case."""
        matches = [name] if name in self.shapes else [key for key in self.shapes if key.lower() == name.lower()]
        if len(matches) > 1:
            raise InputError(f"{self.path} has both {' and '.join(matches)}: choose one with --key")
        return matches[0] if matches else None

    def read(self, name: str) -> NDArray[Any]:
        array = self._read(name)
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} in {self.path} is text, a cell, a struct or an object: save it as numbers")
        return array

    def settings(self) -> dict[str, Any]:
        """The settings that torchcf stored."""
        with readable(self.path, "a torchcf result"):
            return dict(json.loads(self._read("settings").item())) if "settings" in self.shapes else {}

    def _read(self, name: str) -> NDArray[Any]:
        check_memory(f"{name} in {self.path}", math.prod(self.shapes[name]), self.memory_limit)
        with readable(self.path, f"a {self.suffix} file"):
            return self._source.read(name)


_OTHER = np.array(None)


class _Source:
    def __init__(self, path: Path, memory_limit: float) -> None:
        self.path = path

    def shapes(self) -> dict[str, Shape]:
        raise NotImplementedError

    def read(self, name: str) -> NDArray[Any]:
        raise NotImplementedError


class _Npz(_Source):
    def shapes(self) -> dict[str, Shape]:
        self.headers, npy = {}, np.lib.format
        with zipfile.ZipFile(self.path) as archive:
            for member in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(member) as file:
                    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
                    self.headers[member.removesuffix(".npy")] = read(file)
        return {name: header[0] for name, header in self.headers.items()}

    def read(self, name: str) -> NDArray[Any]:
        with np.load(self.path, allow_pickle=False) as archive:
            return _OTHER if self.headers[name][2].hasobject else archive[name]


class _Mat(_Source):
    def shapes(self) -> dict[str, Shape]:
        with self.path.open("rb") as file:
            shapes = {name: shape for name, shape, _ in scipy.io.whosmat(file)}
            # Variables cut off the end would otherwise just seem absent. Each starts with its length.
            file.seek(126)
            if order := {b"IM": "<u4", b"MI": ">u4"}.get(file.read(2)):
                while tag := file.read(8):
                    if file.seek(int(np.frombuffer(tag, order)[1]), 1) > self.path.stat().st_size:
                        raise EOFError
        return shapes

    def read(self, name: str) -> NDArray[Any]:
        with self.path.open("rb") as file:
            value = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        return value.toarray() if hasattr(value, "toarray") else value


class _Mat73(_Source):
    def shapes(self) -> dict[str, Shape]:
        with h5py.File(self.path) as file:
            names = [n for n in file if n[0] != "#" and isinstance(file.get(n, getlink=True), h5py.HardLink)]
            shapes = {name: getattr(file[name], "shape", ())[::-1] for name in names}
            return shapes | {name: (0, 0) for name in names if file[name].attrs.get("MATLAB_empty")}

    def read(self, name: str) -> NDArray[Any]:
        with h5py.File(self.path) as file:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                return _OTHER
            array, kind = np.asarray(item[()]).T, item.attrs.get("MATLAB_class")
        if kind == b"char":
            return np.array("".join(map(chr, array.flat)))
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


class _Pt(_Source):
    def __init__(self, path: Path, memory_limit: float) -> None:
        self.values = load_tensors(path, memory_limit)
        if not isinstance(self.values, dict):
            raise InputError(f"{path} must hold a dict of tensors, as in torch.save({{'direct': h, ...}}, path)")

    def shapes(self) -> dict[str, Shape]:
        return {str(k): tuple(v.shape if torch.is_tensor(v) else np.shape(v)) for k, v in self.values.items()}

    def read(self, name: str) -> NDArray[Any]:
        value = self.values[name]
        if not torch.is_tensor(value):
            return np.asarray(value)
        return (value.float() if value.dtype == torch.bfloat16 else value).to_dense().numpy(force=True)


def write_arrays(path: PathLike, arrays: Mapping[str, torch.Tensor | None], settings: Mapping[str, Any]) -> None:
    """Write .npz, or .mat of version 5, with the format version and `settings` as JSON."""
    path = writable(path, WRITABLE)
    content: dict[str, Any] = {name: x.numpy(force=True) for name, x in arrays.items() if x is not None}
    if path.suffix.lower() == ".mat" and max(x.nbytes for x in content.values()) >= 2**31:
        raise InputError(f"an array for {path} has over 2 GB, which MATLAB's version 5 cannot hold: write .npz")
    content |= {"format_version": FORMAT_VERSION, "settings": json.dumps(settings)}
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, content, oned_as="column")
        else:
            np.savez(file, **content)
