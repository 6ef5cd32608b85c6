""".npz and .npy. Objects in them are never unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from torchcf.files.formats.variable import Variable, Variables, other


def read_npz(path: Path, _: float) -> Variables:
    def read(name: str) -> NDArray[Any]:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                variables[member.removesuffix(".npy")] = _described(file, partial(read, member))
    return variables


def read_npy(path: Path, _: float) -> Variables:
    with path.open("rb") as file:
        return {"": _described(file, partial(np.load, path, allow_pickle=False))}


def _described(file: IO[bytes], read: Any) -> Variable:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0)(file)
    if dtype.kind in "US":
        return Variable((), read, "text")
    return Variable(shape, read) if dtype.kind in "biufc" else other("an object or a record, which is never unpickled")
