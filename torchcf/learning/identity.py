"""What tells one model from another of the same shapes, so that no run is resumed by the wrong one."""

import hashlib
import inspect
from types import CodeType
from typing import Any, NamedTuple

from torch import nn

from torchcf.settings import plain
from torchcf.solvers.base import Solver

_LIBRARIES = ("torchcf.", "torch.", "builtins")
"""Their code may change with an upgrade, and a run still resumes."""
_LEARNED = ("rounds", "seed")
"""Settings that training changes, or that only choose the first weights."""


class Identity(NamedTuple):
    digest: str
    probe: float  # the objective that the best weights gave on a few draws, which shows what no code tells


def digest(model: nn.Module) -> str:
    """Of its parts' classes, of the code of those that are a user's, and of its solvers' settings."""
    facts: list[Any] = []
    for name, part in model.named_modules():
        facts += [name, _class_facts(type(part))]
        if isinstance(part, Solver):
            held = len(list(part.parameters(recurse=False)))  # Their values are among the settings, and are learned.
            settings = {key: x for key, x in part.settings.items() if key not in _LEARNED}
            facts += [
                part.name if held else plain(settings),
                *(_class_facts(type(x)) for x in (part.surface, part.objective)),
            ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _class_facts(kind: type) -> list[Any]:
    own = [parent for parent in kind.__mro__ if not parent.__module__.startswith(_LIBRARIES)]
    functions = [x for parent in own for x in vars(parent).values() if inspect.isfunction(x)]
    return [kind.__name__, *(_code_facts(inspect.unwrap(function).__code__) for function in functions)]


def _code_facts(code: CodeType) -> list[Any]:
    """What it calls and its numbers, but not its place in a file, its comments, or Python's version of its steps."""
    parts = [x for x in code.co_consts if isinstance(x, CodeType | float | complex | int)]
    return [code.co_names, *(_code_facts(x) if isinstance(x, CodeType) else x for x in parts)]
