"""One matrix as text: CSV as MATLAB, NumPy, pandas and spreadsheets write it.

One rule holds throughout. A row or a column is set aside only if it is a label, and a warning then names it. Whatever
could be data is kept, and is refused with its line if it is not a number.
"""

import itertools
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.files.formats.cells import is_comment, is_label, split_lines
from torchcf.files.formats.variable import Variables, held
from torchcf.limits import check_memory

_REAL = re.compile(r"(?i:(?<![a-z])re(al)?(?![a-z]))|Re(al)?(?![a-z])")
_IMAGINARY = re.compile(r"(?i:(?<![a-z])im(ag(inary)?)?(?![a-z]))|Im(ag)?(?![a-z])")
_INTEGER = re.compile(r"[-+]?\d+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?", re.I)
_MOST_NAMED = 5
"""A warning names at most this many of the things that were set aside, so that it stays readable."""


def decoded(data: bytes) -> str:
    """The text of a file, in whatever encoding an editor or a spreadsheet saved it."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def read_text(path: Path, memory_limit: float) -> Variables:
    check_memory(str(path), path.stat().st_size / 2, memory_limit)
    table = _Table(path, re.split(r"\r\n?|\n", decoded(path.read_bytes())))
    table.remove_headers()
    table.remove_label_columns()
    table.check_numbers()
    table.remove_numbering()
    table.doubt_whole_numbers()
    matrix = table.matrix()
    if table.aside:
        named = table.aside[:_MOST_NAMED] + [f"{len(table.aside) - _MOST_NAMED} more"] * (
            len(table.aside) > _MOST_NAMED
        )
        kind = f"{'complex' if np.iscomplexobj(matrix) else 'real'} {len(matrix)}×{matrix.shape[1]} matrix"
        warnings.warn(f"{path} is read as a {kind}. Set aside: {', '.join(named)}", stacklevel=2)
    for doubt in dict.fromkeys(table.doubts):
        warnings.warn(f"in {path}, {doubt}", stacklevel=2)
    return {"": held(matrix)}


class _Table:
    """The cells of a file, from which the labels are removed step by step.

    Attributes:
        names: of the columns, if a header gives them.
        aside: what was removed, in words.
        doubts: what was kept, but may have been meant otherwise.
    """

    def __init__(self, path: Path, lines: list[str]) -> None:
        self.path, self.names, self.doubts = path, list[str](), list[str]()
        numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        self.comments = {number: line.strip() for number, line in numbered if is_comment(line)}
        self.delimiter, rows = split_lines([pair for pair in numbered if pair[0] not in self.comments])
        self.aside = [f"the comment in line {number} ({line!r:.30})" for number, line in self.comments.items()]
        self.aside += [f"the empty cells of line {row.line}" for row in rows if not any(row.cells)]
        rows = [row for row in rows if any(row.cells)]
        if all(x is None for row in rows for x in row.numbers):
            raise InputError(f"{path} holds no numbers: it must be one matrix, with cells such as 0.3-0.8i")

        margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
        self.rows = [row.columns(margin, 1 + max(i for i, cell in enumerate(row.cells) if cell)) for row in rows]
        if len(rows[-1].cells) > len(self.rows[-1].cells):
            self.aside.append("the empty columns at its sides")

    def remove_headers(self) -> None:
        """Titles and column names above the first row of data."""
        width, has_index = (
            max(len(row.cells) for row in self.rows[-2:] if row is self.rows[-1] or row.has_numbers),
            False,
        )
        while len(self.rows) > 1:
            row, below = self.rows[0], self.rows[1:]
            corner, *others = row.cells
            # pandas numbers the columns, and leaves the cell above its index empty or puts the index's name there.
            numbered = _counts(others) and len(row.cells) == width
            numbered &= not corner or (is_label(corner) and below[-1].numbers[0] is not None)
            # Where spaces separate the cells, that empty cell cannot be seen.
            shifted = self.delimiter == " " and len(row.cells) == width - 1 and _counts(row.cells)
            shifted = shifted and (_counts([x.cells[0] for x in below]) or all(is_label(x.cells[0]) for x in below))
            words = all(is_label(cell) for cell in row.cells if cell)
            title = len(row.cells) != width and 2 * sum(map(is_label, row.cells)) > len(row.cells)
            if not (numbered or shifted or words or title):
                break
            self._remove_first_row()
            has_index |= numbered or shifted or (len(row.cells) == width and not corner)
            self.names = row.cells if len(row.cells) == width else self.names
        above = [line for number, line in self.comments.items() if number < self.rows[0].line]
        if not self.names:  # NumPy's savetxt writes the header as comments.
            splits = [re.split(x, line.lstrip("#% \t")) for line in above[::-1] for x in (r"[,;\t|]", r"[,;|\s]+")]
            fitting = [names for names in splits if len(names) == width]
            self.names = max(fitting, key=lambda names: any(map(_IMAGINARY.search, names)), default=[])
        if has_index:
            self._remove_first_column()

    def remove_label_columns(self) -> None:
        while all(len(row.cells) > 1 and is_label(row.cells[0]) for row in self.rows):
            self._remove_first_column()

    def check_numbers(self) -> None:
        first = self.rows[0]
        for line, cells, numbers in self.rows:
            if wrong := [cell for cell, x in zip(cells, numbers, strict=True) if x is None] or [""] * (not cells):
                raise InputError(
                    f"{self.path}, line {line}: {wrong[0]!r:.40} is not a number. The file must hold one matrix"
                    + ", with one header and one index at most" * (not wrong[0])
                )
            if len(cells) != len(first.cells):
                raise InputError(
                    f"{self.path}, line {line} has {len(cells)} cells, but line {first.line} has {len(first.cells)}"
                )
        marks = {mark: (row.line, cell) for row in self.rows for cell in row.cells for mark in ".," if mark in cell}
        if len(marks) > 1:
            line, cell = marks[","]
            raise InputError(
                f"{self.path}, line {line}: {cell!r:.40} has a comma, and others a point: use one decimal mark"
            )
        if self.delimiter == "," and len(first.cells) == 2 and not self.names:
            is_mask = all(cell in ("0", "1") for row in self.rows for cell in row.cells)
            if not is_mask and all(_DECIMAL_COMMA.fullmatch(",".join(row.cells)) for row in self.rows):
                self.doubts.append(
                    f"{','.join(first.cells)} is read as two columns. If that is a decimal comma, write a point"
                )

    def remove_numbering(self) -> None:
        """A first row or column that counts 0, 1, 2… or 1, 2, 3… is a label if the other cells are of another kind."""
        for what, remove in (("row", self._remove_first_row), ("column", self._remove_first_column)):
            first, *others = self._lines(what, "cells")
            if not others or not _counts(first) or (what == "row" and self.names):
                continue
            rest = {cell for line in others for cell in line}
            # Two numbers are needed to see a count, and three to tell it from the 0 and 1 of a mask.
            if (len(first) > 1 and not all(map(_INTEGER.fullmatch, rest))) or (len(first) > 2 and rest <= {"0", "1"}):
                remove()
            elif first[0] == "0":
                self._doubt(what, first)

    def doubt_whole_numbers(self) -> None:
        """Whole numbers in front of fractions, or in front of a mask, may be labels: an index, or a line of sizes."""
        for what in ("row", "column"):
            lines = zip(self._lines(what, "cells"), self._lines(what, "numbers"), strict=True)
            # Zeros are a blocked link, and ones the first entries of steering vectors. A label may still follow them.
            varied = list(itertools.dropwhile(lambda line: set(line[1]) in ({0}, {1}), lines))
            if len(varied) < 2 or any(cell.rstrip(")").endswith(("i", "j")) for cell in varied[0][0]):
                continue
            spelled = [bool(_INTEGER.fullmatch(cells[0])) for cells, _ in varied]
            if len(varied[0][0]) == 1 and spelled != [True] + [False] * (len(varied) - 1):
                continue  # In a vector, such as one of weights, a label must also be written unlike the rest.
            first, rest = set(varied[0][1]), {x for _, numbers in varied[1:] for x in numbers}
            if _whole(first) and (not _whole(rest) or (rest <= {0, 1} and not first <= {0, 1})):
                self._doubt(what, varied[0][0])

    def matrix(self) -> NDArray[Any]:
        """The numbers, with columns of real and of imaginary parts joined."""
        matrix = np.array([row.numbers for row in self.rows], complex)
        # A format such as "%.4e %+.4ej" puts the two parts of each number into cells of their own.
        if not matrix.shape[1] % 2 and not matrix[:, 1::2].real.any():
            imaginary_cells = np.array([[cell.endswith(("i", "j")) for cell in row.cells] for row in self.rows])
            if imaginary_cells[:, 1::2].all() and not imaginary_cells[:, ::2].any():
                if self.delimiter != " ":
                    self.doubts.append("each imaginary column is added to the real column before it")
                return matrix[:, ::2] + matrix[:, 1::2]
        if matrix.imag.any():
            return matrix
        real, imaginary = ([i for i, name in enumerate(self.names) if x.search(name)] for x in (_REAL, _IMAGINARY))
        if real and len(real) == len(imaginary) == len(self.names) / 2 and not set(real) & set(imaginary):
            partners = {_IMAGINARY.sub("", self.names[i]): i for i in imaginary}
            stems = [_REAL.sub("", self.names[i]) for i in real]
            if sorted(stems) == sorted(partners):  # The names say which belong together. Otherwise their order does.
                imaginary = [partners[stem] for stem in stems]
            return matrix.real[:, real] + 1j * matrix.real[:, imaginary]
        if real and imaginary:
            self.doubts.append("not all columns are named as pairs of real and imaginary parts, so none are joined")
        return matrix.real

    def _lines(self, what: str, field: str) -> list[list[Any]]:
        """The "cells" or the "numbers" of each "row" or each "column"."""
        rows = [getattr(row, field) for row in self.rows]
        return rows if what == "row" else list(map(list, zip(*rows, strict=True)))

    def _doubt(self, what: str, cells: list[str]) -> None:
        self.doubts.append(
            f"the {what} ({', '.join(cells):.30}) is read as data, but may be an index, sizes or pandas' numbering. "
            "If it is, save the table without it, as with header=False and index=False"
        )

    def _remove_first_row(self) -> None:
        row = self.rows.pop(0)
        self.aside.append(f"line {row.line} ({self.delimiter.join(row.cells)!r:.30})")

    def _remove_first_column(self) -> None:
        self.aside.append(f"the first column ({', '.join(row.cells[0] for row in self.rows)!r:.30})")
        self.rows, self.names = [row.columns(1, None) for row in self.rows], self.names[1:]


def _whole(numbers: set[complex]) -> bool:
    return all(not x.imag and float(x.real).is_integer() for x in numbers)


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2… or 1, 2, 3…, written as integers. A lone 1 is no count."""
    starts = (0, 1) if len(cells) > 1 else (0,)
    return bool(cells) and any(cells == [str(start + i) for i in range(len(cells))] for start in starts)
