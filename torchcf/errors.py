"""The errors that torchcf raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches

_NEAR = 0.75
"""Least share of matching letters in a suggestion. It lets one slip in four letters pass, and no unrelated word."""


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
    """The error for a name that is not among `known`, with a suggestion if it misspells or begins one that is."""
    known = list(known)
    lowered = {choice.lower(): choice for choice in known}
    typed = str(name)[:100].lower()
    begun = [choice for choice in lowered if len(typed) > 2 and choice.startswith(typed)]
    nearest = get_close_matches(typed, lowered, n=1, cutoff=_NEAR) or begun
    hint = f"did you mean {lowered[nearest[0]]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r:.100}: {hint} from {', '.join(known):.1000}")
