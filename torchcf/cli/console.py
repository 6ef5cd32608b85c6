"""Output that any console can show, and warnings as plain lines."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_SPELLED = {"±": "+/-", "×": "x", "·": "*", "−": "-", "²": "^2", "√": "sqrt ", "Σ": "sum", "–": "-", "’": "'"}


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """In place of what the encoding lacks: a Greek letter's name, or else the character's number."""
    assert isinstance(error, UnicodeEncodeError)

    def one(character: str) -> str:
        name = unicodedata.name(character, "")
        greek = name.rpartition(" ")[2].lower() if name.startswith("GREEK") else ""
        return _SPELLED.get(character) or greek or character.encode("ascii", "backslashreplace").decode()

    return "".join(map(one, error.object[error.start : error.end])), error.end


codecs.register_error("torchcf-spelled", _spelled)


def shown(text: str) -> str:
    """`text` as standard output will show it, for columns that must line up."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "torchcf-spelled").decode(encoding)


@contextmanager
def plain_console() -> Iterator[None]:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torchcf-spelled")
    told = set()

    def tell(message: object, *_: object) -> None:
        if str(message) not in told:
            told.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = tell  # type: ignore[assignment]
        yield
