"""The errors that torchcf raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, setting or tensor that cannot be used. The message names the cause and the mend."""


class StationError(RuntimeError):
    """Another process of a distributed run died or stopped answering."""


class GradientWarning(UserWarning):
    """A gradient is lost, or is not the exact one. The message says why, and what to use instead."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. `status` is what a shell reports for that signal."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.status = 128 + signal


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    known = list(known)
    nearest = get_close_matches(str(name)[:100].lower(), known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r:.100}: {hint} from {', '.join(known):.1000}")
