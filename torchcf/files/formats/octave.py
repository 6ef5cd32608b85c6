"""The text format that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.files.formats.variable import Shape, Variable, Variables, gathered, other, within, within_limit

_NUMERIC = re.compile(r"(float |u?int\d+ |sparse )?(complex |bool )?(diagonal )?(scalar|matrix)|bool")


def read_octave_text(path: Path, _: float) -> Variables:
    text = path.read_text("latin-1")
    if not text.endswith("\n\n"):  # Octave ends every variable with empty lines.
        raise EOFError
    records, variables = iter(re.split(r"^# name: ", text, flags=re.M)[1:]), Variables()
    for record in records:
        variables |= _parse(record, records)
    return variables


def _parse(record: str, rest: Iterator[str]) -> Variables:
    """One variable. Those that it holds follow as records of their own, and are taken from `rest`."""
    name, _, text = record.partition("\n")
    header, body = dict(re.findall(r"^# (\w+): (.*)$", text, re.M)), re.sub(r"(?m)^#.*\n", "", text)
    kind, shape = header["type"].removeprefix("global "), (int(header.get("rows", 1)), int(header.get("columns", 1)))
    if "ndims" in header:
        sizes, _, body = body.partition("\n")
        shape = tuple(map(int, sizes.split()))  # type: ignore[assignment]
    if _NUMERIC.fullmatch(kind):
        return {name: Variable(shape, partial(_array, kind, shape, "ndims" in header, body), matlab=True)}
    if kind == "lazy_index":  # What `find` returns. Its numbers follow as a record of their own.
        return {name: next(iter(_parse(next(rest), rest).values()))}
    if kind.endswith("range"):
        first, limit, step = map(float, body.split()[:3])
        count = max(math.floor((limit - first) / step + 1e-9) + 1, 0) if step else int(limit)
        return {name: Variable((1, count), lambda: first + step * np.arange(count)[None], matlab=True)}
    if kind.endswith("string"):
        return {name: Variable((), lambda: np.array(body.strip()), "text")}
    count = math.prod(shape) if kind == "cell" else int(header.get("length", 0))
    within_limit(count, name)
    parts = [_parse(next(rest), rest) for _ in range(count)]
    if kind == "cell":
        cells = [{key.partition(".")[2]: variable for key, variable in part.items()} for part in parts]
        return within(name, gathered(shape, [cells[i] for i in np.arange(count).reshape(shape, order="F").flat]))
    if kind.endswith("struct"):
        return within(name, {field: variable for part in parts for field, variable in part.items()})
    return {name: other(f"Octave's {kind}")}


def _array(kind: str, shape: Shape, by_columns: bool, body: str) -> NDArray[Any]:
    numbers = np.array(re.sub(r"[(),]", " ", body).replace("NA", "nan").split(), float)
    if kind.startswith("sparse"):
        table = numbers.reshape(-1, 4 if "complex" in kind else 3)
        array = np.zeros(shape, complex if "complex" in kind else float)
        array[tuple(table[:, :2].astype(int).T - 1)] = table[:, 2:].copy().view(array.dtype)[:, 0]
        return array
    values = numbers.view(complex) if "complex" in kind else numbers
    if kind.startswith("float"):
        values = values.astype(np.complex64 if "complex" in kind else np.float32)
    if "diagonal" in kind:
        return np.pad(np.diag(values), [(0, size - len(values)) for size in shape])
    return values.reshape(shape, order="F" if by_columns else "C")
