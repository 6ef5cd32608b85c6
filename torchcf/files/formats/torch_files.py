"""What `torch.save` wrote. No code in the file runs: torch's restricted loader builds stand-ins for its objects."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchcf.files.formats.variable import DEEPEST, Variable, Variables, held, other, readable, stacked, within
from torchcf.limits import check_memory


class _StandIn:
    """Takes the place of any class or function that a file names, and only keeps what it is handed."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


def _numbers(dtype: Any, data: bytes) -> NDArray[Any]:
    """The content of a NumPy array or number, from the stand-in for its dtype. NumPy builds no object from bytes."""
    return np.frombuffer(data, np.dtype(dtype.arguments[0]).newbyteorder(dtype.state[1]))


def _scalar(dtype: Any, data: bytes) -> Any:
    return _numbers(dtype, data)[0].item()


@contextmanager
def standing_in(path: Path, everything: bool = False) -> Iterator[None]:
    """Let torch's `weights_only` loader pass NumPy's numbers in this file or, with `everything`, any object."""
    names = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipfile.is_zipfile(path) else []
    names = [name for name in names if everything or name.startswith("numpy.")]
    with torch.serialization.safe_globals(
        [(_scalar if n.endswith("multiarray.scalar") else _StandIn, n) for n in names]
    ):
        yield


def load_tensors(path: Path, memory_limit: float, everything: bool = False) -> Any:
    with readable(path, "a file of tensors and numbers alone"), warnings.catch_warnings(action="ignore"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_memory(str(path), sum(member.file_size for member in archive.infolist()) / 16, memory_limit)
        with standing_in(path, everything):
            return torch.load(path, map_location="cpu", weights_only=True)


def read_pt(path: Path, memory_limit: float) -> Variables:
    content = load_tensors(path, memory_limit, everything=True)
    return _fields(content, 0, {}) if isinstance(content, dict) else {"": _variable(content, 0, {})}


def _fields(values: Mapping[Any, Any], depth: int, seen: dict[Any, Any]) -> Variables:
    """`seen` has what is read already, so that a part which the file repeats costs nothing more."""
    if (id(values), depth) not in seen:
        variables = seen[id(values), depth] = {}
        for name, value in values.items():
            if isinstance(value, dict) and depth < DEEPEST:
                variables |= within(str(name), _fields(value, depth + 1, seen))
            else:
                variables[str(name)] = _variable(value, depth, seen)
    return seen[id(values), depth]


def _variable(value: Any, depth: int, seen: dict[Any, Any]) -> Variable:
    try:
        if torch.is_tensor(value):
            dense = value.float() if value.dtype == torch.bfloat16 else value
            return Variable(tuple(value.shape), lambda: dense.to_dense().numpy(force=True))
        if isinstance(value, _StandIn):
            _, shape, dtype, fortran, data = value.state
            return held(_numbers(dtype, data).reshape(shape, order="F" if fortran else "C"))
        if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
            if depth >= DEEPEST:
                return other(f"nested more than {DEEPEST} deep")
            if (id(value), depth) not in seen:
                seen[id(value), depth] = stacked((len(value),), [_variable(part, depth + 1, seen) for part in value])
            return seen[id(value), depth]
        return held(np.asarray(value))
    except (TypeError, ValueError, AttributeError, RuntimeError):
        return other("a ragged list or an object, which is never unpickled")
