"""The warning for an option that was set, and that changes nothing."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor

Reasons = dict[str, str]
"""Options that have no effect, each with the reason."""


def among_those_set(settings: Any, reasons: Mapping[str, str]) -> Reasons:
    """The `reasons` of those fields of a dataclass that are not at their defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(settings) if field.name in reasons}
    values = {name: getattr(settings, name) for name in defaults}
    return {name: reasons[name] for name, x in values.items() if isinstance(x, Tensor) or x != defaults[name]}


def warn_of_no_effect(reasons: Mapping[str, str]) -> None:
    for name, reason in reasons.items():
        warnings.warn(f"{name} has no effect, since {reason}", stacklevel=3)


@contextmanager
def one_of_many() -> Iterator[None]:
    """For one point of a sweep or one scene of a mixture. An option that is idle there may act on the others."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\w+ has no effect, since ")
        yield
