"""What tells one model from another of the same shapes, so that no run is resumed by the wrong one."""

import ast
import hashlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from torchcf.settings import plain
from torchcf.solvers.base import Solver

_LIBRARIES = ("torchcf.", "torch.", "builtins")
"""Their code may change with an upgrade, and a run still resumes."""
_LEARNED = ("rounds", "seed")
"""Settings that training changes, or that only choose the first weights."""
_OF_SOURCE = "source:"
"""Marks a digest of source code. Earlier releases stored one of bytecode, which depends on the version of Python."""


class Identity(NamedTuple):
    digest: str
    probe: float  # the objective that the best weights gave on a few draws, which shows what no code tells

    def allows(self, digest: str) -> bool:
        """Whether a model with this digest may be the stored one. With an earlier release's, the probe alone tells."""
        return self.digest == digest or not self.digest.startswith(_OF_SOURCE)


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
    return _OF_SOURCE + hashlib.sha256(repr(facts).encode()).hexdigest()


def _class_facts(kind: type) -> list[Any]:
    own = [parent for parent in kind.__mro__ if not parent.__module__.startswith(_LIBRARIES)]
    # From 3.14 on, Python gives a class a function of its own for the annotations.
    functions = [
        x for parent in own for name, x in vars(parent).items() if inspect.isfunction(x) and "__annotate" not in name
    ]
    return [kind.__name__, *filter(None, map(_source_facts, functions))]


def _source_facts(function: Callable[..., Any]) -> list[Any]:
    """Its syntax tree, which leaves out comments, layout and text, and is the same in every version of Python.

    A function without source, such as one typed at the prompt, gives nothing. The probe then tells the models apart.
    """
    try:
        source = inspect.getsource(function)
        tree = ast.parse(f"if True:\n{source}" if source[0].isspace() else source)  # A method is indented.
    except (OSError, TypeError, SyntaxError):
        return []
    return _tree_facts(tree)


def _tree_facts(node: Any) -> Any:
    if isinstance(node, list):
        return [facts for part in node if (facts := _tree_facts(part))]
    if not isinstance(node, ast.AST):
        return node
    value = node.value if isinstance(node, ast.Expr) else node  # A docstring is an expression of text.
    if isinstance(value, ast.JoinedStr) or (isinstance(value, ast.Constant) and isinstance(value.value, str)):
        return None
    # Newer versions of Python add fields, which are empty in code that older ones can run.
    fields = {name: _tree_facts(x) for name, x in ast.iter_fields(node)}
    return [type(node).__name__, *((name, x) for name, x in sorted(fields.items()) if x not in (None, []))]
