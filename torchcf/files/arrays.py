"""Named arrays in one file or several. Shapes are known before the data of an array is read."""

import json
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from numpy.typing import NDArray

from torchcf.errors import InputError, unknown
from torchcf.files.formats.hdf5 import read_hdf5
from torchcf.files.formats.matlab import read_mat
from torchcf.files.formats.numpy_files import read_npy, read_npz
from torchcf.files.formats.text import read_text
from torchcf.files.formats.torch_files import read_pt
from torchcf.files.formats.variable import Shape, Variable, Variables, readable
from torchcf.files.paths import PathLike, existing, replacing, writable
from torchcf.limits import check_memory
from torchcf.settings import plain

FORMAT_VERSION = 4
WRITABLE = (".npz", ".mat")

Paths = PathLike | Sequence[PathLike]

_READERS = {".npz": read_npz, ".npy": read_npy, ".mat": read_mat, ".pt": read_pt, ".pth": read_pt}
_READERS |= {".h5": read_hdf5, ".hdf5": read_hdf5} | dict.fromkeys((".csv", ".tsv", ".txt"), read_text)
_REAL_PART = re.compile(
    r"(?P<stem>.+?)[_.]?(?P<tag>(?<=[_.])re(al)?|Re(al)?)|(?P<head>re(al)?)_(?P<tail>.+)|(?P<bare>[Rr]e(al)?)"
)
_IMAGINARY = {"re": "im", "real": "imag", "Re": "Im", "Real": "Imag"}


class ArrayFile:
    """The variables of some files, pooled. A bare array has its file's name.

    Attributes:
        shapes: of every variable that holds numbers. A real and an imaginary part count as one variable.
        bare: the names that came from a file's name.
    """

    def __init__(self, paths: Paths, memory_limit: float, naming: Callable[[str], str] = str) -> None:
        listed = [existing(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
        self.path, self.memory_limit = " and ".join(map(str, listed)), memory_limit
        self.variables: Variables = {}
        self.bare: list[str] = []
        self._origins: dict[str, list[Path]] = {}
        for path in listed:
            self._add(path, naming(path.stem))
        self._unpaired = dict(self.variables)
        self._parts = _pair_parts(self.variables)
        self.shapes: dict[str, Shape] = {name: x.shape for name, x in self.variables.items() if not x.problem}
        self.version = int(self.read("format_version").max()) if "format_version" in self.shapes else 0
        if self.version > FORMAT_VERSION:
            raise InputError(f"{self.path} has format version {self.version}, which is newer: upgrade torchcf")

    def find(self, name: str, in_structs: bool = False) -> str | None:
        """The variable of this name or, with `in_structs`, the field. The name of a real part finds the whole array.

        Letter case is ignored only if no name matches as it is written.
        """
        name = name if name in self.variables else name.replace("/", ".").strip(".")
        if name in self._parts:
            warnings.warn(f"{name} is only one part of a complex array, so both parts are read", stacklevel=2)
            return self._parts[name]
        matches: list[str] = []
        for spelled in (str, str.lower):
            matches = matches or [key for key in self.variables if spelled(key) == spelled(name)]
            if in_structs and not matches:
                matches = [key for key in self.variables if spelled(key).endswith(f".{spelled(name)}")]
        if len(matches) > 1:
            mend = f"write one in full, as {matches[0]}, in the formula or with --key"
            raise InputError(f"{self.path} has both {' and '.join(matches)}: {mend}")
        return matches[0] if matches else None

    def read(self, name: str) -> NDArray[Any]:
        """The array of a variable. One that stands in several files must be the same in them."""
        if problem := self.variables[name].problem:
            choose = f"choose one, as {name}{{1}}, or " if self.variables[name].cells else ""
            raise InputError(f"{name} in {self.path} is {problem}: {choose}save it as an array of numbers")
        array, origins = self._read(name), self._origins.get(name, [])
        if len(origins) > 1 and not np.array_equal(array, self._read(f"{origins[-1].stem}.{name}")):
            raise InputError(
                f"{self.path} each have a {name}, and they differ: name one, as {origins[0].stem}.{name}, "
                "or, if they are draws, give the files names that differ only in a number"
            )
        return array

    def scalar(self, name: str) -> complex | None:
        """The value of a variable that is one number."""
        key = None if name in self._parts else self.find(name, in_structs=True)
        return complex(self.read(key).item()) if key in self.shapes and math.prod(self.shapes[key]) == 1 else None

    def join(self, real: str, imaginary: str, sign: int) -> str:
        """Replace a real and an imaginary part by one complex variable, and return its name."""
        keys = [name if name in self._unpaired else self.find(name, in_structs=True) for name in (real, imaginary)]
        if absent := [name for name, key in zip((real, imaginary), keys, strict=True) if key not in self._unpaired]:
            raise unknown(f"variable of {self.path}", absent[0], self._unpaired)
        parts, whole = [self._unpaired[str(key)] for key in keys], f"({real} {'+-'[sign < 0]} 1j*{imaginary})"
        if parts[0].shape != parts[1].shape or parts[0].problem or parts[1].problem:
            raise InputError(f"{real} and {imaginary} in {self.path} must be numbers of one shape")
        for key in keys:
            self.shapes.pop(self._parts.get(str(key), str(key)), None)
        self.variables[whole], self.shapes[whole] = _joined(parts[0], parts[1], sign), parts[0].shape
        return whole

    def settings(self) -> dict[str, Any]:
        """The settings that torchcf stored."""
        if not self.version or "settings" not in self.variables:
            return {}
        with readable(Path(self.path), "a torchcf result"):
            return dict(json.loads(self._read("settings").item()))

    def _add(self, path: Path, bare_name: str) -> None:
        if (suffix := path.suffix.lower()) not in _READERS:
            raise InputError(f"{path} must be a .npz, .npy, .mat, .h5, .pt or .csv file")
        with readable(path, f"a {suffix} file"):
            variables = _READERS[suffix](path, self.memory_limit)
        if variables.keys() == {""}:
            variables = {bare_name: variables[""]}
            self.bare.append(bare_name)
        for name, variable in variables.items():
            self._origins.setdefault(name, []).append(path)
            if name in self.variables:
                self.variables[f"{self._origins[name][0].stem}.{name}"] = self.variables[name]
                self.variables[f"{path.stem}.{name}"] = variable
            else:
                self.variables[name] = variable

    def _read(self, name: str) -> NDArray[Any]:
        check_memory(f"{name} in {self.path}", math.prod(self.variables[name].shape), self.memory_limit)
        with readable(Path(self.path), "of the kind that its suffix says"):
            return self.variables[name].read()


def _joined(real: Variable, imaginary: Variable, sign: int = 1) -> Variable:
    return real._replace(read=lambda: real.read() + sign * 1j * imaginary.read())


def _pair_parts(variables: Variables) -> dict[str, str]:
    """Put one complex variable in place of pairs such as H_real and H_imag. It returns the new name of each part."""

    parts: dict[str, str] = {}
    for name in list(variables):
        if match := _REAL_PART.fullmatch(name):
            whole, tag = (match["stem"], "tag") if match["stem"] else (match["tail"], "head")
            whole, tag = ("complex", "bare") if match["bare"] else (whole, tag)
            twin = name[: match.start(tag)] + _IMAGINARY[match[tag]] + name[match.end(tag) :]
            if whole not in variables and twin in variables and variables[twin].shape == variables[name].shape:
                variables[whole] = _joined(variables.pop(name), variables.pop(twin))
                parts |= {name: whole, twin: whole}
    return parts


def write_arrays(path: PathLike, arrays: Mapping[str, Any], settings: Mapping[str, Any], version: int) -> None:
    """Write tensors as .npz, or .mat of version 5, with `settings` as JSON.

    `version` is the oldest format that holds them, so that earlier releases open what they can.
    """
    path = writable(path, WRITABLE)
    content: dict[str, Any] = {n: torch.as_tensor(x).numpy(force=True) for n, x in arrays.items() if x is not None}
    if path.suffix.lower() == ".mat" and max(x.nbytes for x in content.values()) >= 2**31:
        raise InputError(f"an array for {path} has over 2 GB, which MATLAB's version 5 cannot hold: write .npz")
    content |= {"format_version": version, "settings": json.dumps(plain(settings), default=repr)}
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, content, oned_as="column")
        else:
            np.savez(file, **content)
