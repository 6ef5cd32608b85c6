"""One matrix as text: CSV as MATLAB, NumPy, pandas and spreadsheets write it."""

import csv
import io
import json
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.formats.variable import Variables, held
from torchcf.limits import check_memory

_DELIMITERS = ";\t|, "
"""In the order in which they are tried. A comma comes late, since it may be the decimal mark."""
_COMMENT = re.compile(r"^[ \t]*(%|#(?![A-Z/0]+[!?]|N/A)).*$", re.M)
"""A line that begins with a spreadsheet's error, such as #DIV/0!, is a row of data."""
_REAL, _IMAGINARY = (re.compile(rf"(?<![a-z]){part}(?![a-z])", re.I) for part in ("re(al)?", "im(ag(inary)?)?"))


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: list[complex | None]


def decoded(data: bytes) -> str:
    """In whatever encoding an editor or a spreadsheet saved it."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, memory_limit: float) -> Variables:
    check_memory(str(path), path.stat().st_size / 2, memory_limit)
    text = _COMMENT.sub("", io.StringIO(decoded(path.read_bytes()), newline=None).read())
    tables = [_rows(text, delimiter) for delimiter in _DELIMITERS if delimiter in text or delimiter == ","]
    rows = max(
        tables, key=lambda rows: sum(None not in row.numbers[1:] and row.numbers[-1] is not None for row in rows)
    )
    first = next((i for i, row in enumerate(rows) if _mostly_numbers(row)), None)
    if first is None:
        raise InputError(f"{path} holds no numbers: it must be one matrix, with cells such as 0.3-0.8i")
    return {"": held(_matrix(path, rows[first - 1].cells if first else [], rows[first:]))}


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Those that are not empty, without the empty columns at either side."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, cells) for row in reader if any(cells := [cell.strip() for cell in row])]
    start = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    found = []
    for line, cells in rows:
        cells = cells[start : max(i for i, cell in enumerate(cells) if cell) + 1]
        found.append(_Row(line, cells, list(map(_number, cells))))
    return found


def _number(cell: str) -> complex | None:
    text = re.sub(r"\s*([-+])\s*", r"\1", cell.lower().replace("−", "-")).replace("+-", "-").replace(",", ".")
    if text.startswith("(") and not text.endswith(("i)", "j)")):  # NumPy's brackets, or a spreadsheet's minus sign?
        return None
    try:
        return None if text in ("i", "j") or "_" in text else complex(re.sub(r"\*?i(?=\)?$)", "j", text))
    except ValueError:
        return None


def _mostly_numbers(row: _Row) -> bool:
    """A header has words in all its cells, where a row of data may have one as its label, or by mistake."""
    numbers = sum(x is not None for x in row.numbers)
    return 2 * numbers >= len(row.numbers) and bool(row.cells[0] or not _counts(row.numbers[1:]))


def _counts(numbers: Any) -> bool:
    return len(numbers) > 1 and any(list(numbers) == list(range(start, start + len(numbers))) for start in (0, 1))


def _matrix(path: Path, header: list[str], rows: list[_Row]) -> NDArray[Any]:
    labelled = (len(header) > 1 and not header[0]) or all(row.numbers[0] is None and row.cells[0] for row in rows)
    for line, cells, numbers in rows:
        if wrong := [cell for cell, x in zip(cells[labelled:], numbers[labelled:], strict=True) if x is None]:
            raise InputError(f"{path}, line {line}: {wrong[0]!r:.40} is not a number. The file must hold one matrix")
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but line {rows[0].line} has {len(rows[0].cells)}"
            )
    marks = {mark: (row.line, cell) for row in rows for cell in row.cells[labelled:] for mark in ".," if mark in cell}
    if len(marks) > 1:
        raise InputError(
            f"{path}, line {marks[','][0]}: {marks[','][1]!r:.40} has a comma, and others a point: use one decimal mark"
        )

    matrix = np.array([row.numbers[labelled:] for row in rows], complex)
    header = header[labelled:] if len(header) == len(rows[0].cells) else []
    for what, axis in (("row", 0), ("column", 1)):
        numbering, rest = np.split(matrix, [1], axis)
        if _counts(numbering.ravel()) and (rest != rest.round()).any():
            warnings.warn(f"the first {what} of {path} only counts, and is left out", stacklevel=2)
            matrix, header = rest, header[axis:]
    matrix = matrix if matrix.imag.any() else matrix.real
    real, imaginary = ([i for i, name in enumerate(header) if part.search(name)] for part in (_REAL, _IMAGINARY))
    if real and len(real) == len(imaginary) == len(header) / 2:
        return matrix[:, real] + 1j * matrix[:, imaginary]
    return matrix
