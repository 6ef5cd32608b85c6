"""CSV and LaTeX in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchcf.files.paths import write_text

_QUANTITY = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?\s*(dbm|dbw|mw|w)?", re.I)
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " ",
}  # fmt: skip


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        live = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not _QUANTITY.fullmatch(cell)
        return f"'{cell}" if live else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in rows])
    write_text(path, text.getvalue())


def latex(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in str(text))
