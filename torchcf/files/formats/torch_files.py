"""What `torch.save` wrote. No code in the file runs: torch's restricted loader builds stand-ins for its objects."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchcf.files.formats.variable import DEEPEST, Variable, Variables, gathered, held, other, readable, within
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
    return _fields(content, 0, {})


def _fields(value: Any, depth: int, seen: dict[Any, Any]) -> Variables:
    """The entries of a dict or of a list of dicts, or a plain array under the name "".

    `seen` has what is read already, so that a part which the file repeats costs nothing more.
    """
    if not isinstance(value, dict) and (not isinstance(value, list | tuple) or all(map(np.isscalar, value))):
        return {"": _variable(value)}
    if depth > DEEPEST:
        return {"": other(f"nested more than {DEEPEST} deep")}
    if (id(value), depth) not in seen:
        if isinstance(value, dict):
            parts = (within(str(name), _fields(part, depth + 1, seen)) for name, part in value.items())
            seen[id(value), depth] = {name: variable for part in parts for name, variable in part.items()}
        else:
            seen[id(value), depth] = gathered((len(value),), [_fields(part, depth + 1, seen) for part in value])
    return seen[id(value), depth]


def _variable(value: Any) -> Variable:
    try:
        if torch.is_tensor(value):
            dense = value.float() if value.dtype == torch.bfloat16 else value
            return Variable(tuple(value.shape), lambda: dense.to_dense().numpy(force=True))
        if isinstance(value, _StandIn):
            _, shape, dtype, fortran, data = value.state
            return held(_numbers(dtype, data).reshape(shape, order="F" if fortran else "C"))
        return held(np.asarray(value))
    except (TypeError, ValueError, AttributeError, RuntimeError):
        return other("a ragged list or an object, which is never unpickled")
