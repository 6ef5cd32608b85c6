"""CSV and LaTeX in which a user's text stays text."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchcf.files.paths import write_text

_QUANTITY = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?\s*(dbm|dbw|mw|w)?", re.I)
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " ",
    ",": r",\allowbreak{}", "=": r"=\allowbreak{}", "–": "--", "—": "---", "’": "'", "ß": r"\ss{}", "ø": r"\o{}",
    "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}", "\xa0": "~", "ο": "o",
}  # fmt: skip
_SYMBOLS = {
    "±": r"\pm", "×": r"\times", "·": r"\cdot", "−": "-", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "≠": r"\neq",
    "∞": r"\infty", "→": r"\to", "°": r"^\circ", "µ": r"\mu", "√": r"\surd", "∈": r"\in", "ε": r"\varepsilon",
    "ϵ": r"\epsilon", "φ": r"\varphi", "ϕ": r"\phi", "ϑ": r"\vartheta", "‖": r"\|", "∠": r"\angle",
}  # fmt: skip
_GREEK = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu", "xi",
    "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega",
)  # fmt: skip
_GREEK_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327\u0304\u0306", "`'^~\"rvc=u", strict=True))


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        live = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) and not _QUANTITY.fullmatch(cell)
        return f"'{cell}" if live else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in rows])
    write_text(path, text.getvalue())


def latex(text: object, letters: int = 14) -> str:
    """Text that plain pdflatex prints as it is, in a cell that holds so many `letters` a line.

    A line may break after a comma or an equals sign, and anywhere in a word that is longer than the cell.
    """
    words = re.split(r"([\s,=-])", unicodedata.normalize("NFC", str(text)))
    return "".join((r"\allowbreak{}" * (len(word) > letters)).join(map(_latex_character, word)) for word in words)


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character if character.isprintable() else " ")
    if character in _SYMBOLS:
        return f"${_SYMBOLS[character]}$"
    words = unicodedata.name(character, "").lower().split()
    if words[:1] == ["greek"] and (letter := words[-1].replace("lamda", "lambda")) in _GREEK and "with" not in words:
        capital = letter.capitalize() if letter.capitalize() in _GREEK_CAPITALS else None
        return f"$\\{letter}$" if "small" in words else f"$\\{capital}$" if capital else words[-1][0].upper()
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if words[:1] in (["superscript"], ["subscript"]) and not marks:
        return f"${'^' if words[0] == 'superscript' else '_'}{{{base.replace('−', '-')}}}$"
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def latex_table(
    head: Sequence[str], body: Sequence[Sequence[str]], widths: Sequence[float], texts: int, notes: Sequence[str]
) -> str:
    """A booktabs table whose first `texts` columns wrap, and whose others hold numbers.

    The `widths` are shares of a column of the page.
    """

    def line(cells: Sequence[str], wrapped: int) -> str:
        sides = ["raggedright"] * texts + ["raggedleft"] * (len(head) - texts)
        boxes = [
            rf"\parbox[t]{{{width}\columnwidth}}{{\{side}\hspace{{0pt}}{cell}\strut}}" if index < wrapped else cell
            for index, (cell, width, side) in enumerate(zip(cells, widths, sides, strict=True))
        ]
        return " & ".join(boxes) + r" \\"

    lines = [
        r"{\footnotesize\setlength{\tabcolsep}{2pt}%",
        rf"\begin{{tabular}}{{@{{}}{'l' * texts}{'r' * (len(head) - texts)}@{{}}}}",
        r"\toprule",
        line(head, len(head)),
        r"\midrule",
        *(line(cells, texts) for cells in body),
        r"\bottomrule",
        *(rf"\multicolumn{{{len(head)}}}{{@{{}}l}}{{{note}}} \\" for note in notes),
        r"\end{tabular}}",
    ]
    return "\n".join([*lines, ""])
