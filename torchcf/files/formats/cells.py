"""The cells of a text table: how a line is split, and whether a cell is a number, a label or a missing value."""

import cmath
import csv
import re
from typing import NamedTuple

_DELIMITERS = ";\t|, "
"""In order of preference. A comma comes late, since it may be the decimal mark."""
_SAMPLE = 50
"""The delimiter is chosen on this many last lines. They are data, whatever stands above, and few enough to be quick."""
_SPREADSHEET_ERROR = r"#[¡¿]?(?![a-z])[^\W\d_][^a-z\s,;|]+|#{2,}"
"""#N/A, #REF!, #NV and their like in any language, or the #### of a column that is too narrow."""
_MISSING = re.compile(rf"{_SPREADSHEET_ERROR}|Err:\d+|NA|<NA>|NaT|(?i:n/a|n\.a\.|[-+]?nan.?|null|none|missing)|[-–—?.]")
_NUMBER_LIKE = re.compile(r"\W*\d[\d\Weij]*")
"""What was surely meant as a number, such as (2.5), 5% or 1.2.3."""
_TRUTHS = {"true": 1, "false": 0}


class Row(NamedTuple):
    line: int  # counted from 1, as an editor does
    cells: list[str]
    numbers: list[complex | None]  # None where a cell is not a number

    @property
    def has_numbers(self) -> bool:
        return any(x is not None for x in self.numbers)

    def columns(self, first: int, end: int | None) -> "Row":
        return Row(self.line, self.cells[first:end], self.numbers[first:end])


def is_comment(line: str) -> bool:
    """Whether a line begins with # or %, and that is not the start of a spreadsheet's error such as #DIV/0!."""
    line = line.strip()
    starts_with_error = re.match(rf"(?!#+(\s+\D|$))({_SPREADSHEET_ERROR})([\s,;|]|$)", line)
    return line.startswith(("#", "%")) and not starts_with_error


def is_label(cell: str) -> bool:
    """Whether a cell cannot be data. A missing value and a number that is badly written both could be."""
    return bool(cell) and _number(cell) is None and not _MISSING.fullmatch(cell) and not _NUMBER_LIKE.fullmatch(cell)


def split_lines(lines: list[tuple[int, str]]) -> tuple[str, list[Row]]:
    """The delimiter that gives the most rows of numbers, and the numbered `lines` as it splits them."""

    def rows_of_numbers(delimiter: str) -> int:
        rows = (_row(*line, delimiter) for line in lines[-_SAMPLE:])
        filled = ([x for cell, x in zip(row.cells, row.numbers, strict=True) if cell] for row in rows)
        return sum(bool(numbers) and None not in (numbers[1:] or numbers) for numbers in filled)  # After any label.

    present = [x for x in _DELIMITERS if x == " " or any(x in text for _, text in lines[-_SAMPLE:])]
    delimiter = max(present, key=rows_of_numbers)
    return delimiter, [_row(*line, delimiter) for line in lines]


def _row(line: int, text: str, delimiter: str) -> Row:
    if delimiter == " ":  # MATLAB displays a complex number as 1 + 2i.
        text = re.sub(r" ([-+]) (?=[\d.])", r"\1", " ".join(text.split()))
    cells = text.split(delimiter)
    if '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # A cell is beyond the csv module's limit, so this is the wrong delimiter.
            cells = [text]
    cells = [cell.strip() for cell in cells]
    return Row(line, cells, list(map(_number, cells)))


def _number(cell: str) -> complex | None:
    text = re.sub(r"\s*([-+])\s*", r"\1", cell.lower().replace("−", "-")).replace("+-", "-").replace(",", ".")
    if text in _TRUTHS:
        return _TRUTHS[text]
    # NumPy puts a complex number in brackets. Around a real one, they may be a spreadsheet's minus sign.
    if (text.startswith("(") and not text.endswith(("i)", "j)"))) or text in ("i", "j") or "_" in text:
        return None
    try:
        value = complex(re.sub(r"\*?i(?=\)?$)", "j", text))
    except ValueError:
        return None
    return None if cmath.isnan(value) else value
