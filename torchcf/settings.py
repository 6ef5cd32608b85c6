"""Typed settings: dataclass fields that are checked and converted on construction."""

import dataclasses
import re
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from torchcf.errors import InputError, unknown

T = TypeVar("T")


def watts(power: Any) -> Any:
    """Read a power such as "-84 dBm", "1 mW" or "0.1W" as watts. A bare number is watts already."""
    match = re.fullmatch(r"(.+?)\s*(dbm|dbw|mw|w)", str(power).strip().lower().replace("−", "-"))
    if match is None:
        return power
    number, unit = float(match[1]), match[2]
    linear = 10 ** min(number / 10, 300) if unit.startswith("db") else number
    return linear / 1000 if "m" in unit else linear


Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0, lt=2**63)]
Watts = Annotated[Positive, BeforeValidator(watts)]


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint)


@cache
def _hints(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def checked(name: str, value: Any, hint: Any) -> Any:
    """`value` as the type `hint`, or an InputError that says what is wrong with `name`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    try:
        return _adapter(hint).validate_python(value)
    except ValidationError as error:
        reasons = (e["msg"].removeprefix("Input should be ") for e in error.errors()[:3])
        raise InputError(f"{name} is {value!r}, but must be {', or '.join(dict.fromkeys(reasons))}") from None


def check_fields(settings: Any) -> None:
    """Convert every field of a dataclass to its annotated type, in place."""
    cls: type = type(settings)
    for name, hint in _hints(cls).items():
        object.__setattr__(settings, name, checked(name, getattr(settings, name), hint))


def from_mapping(cls: type[T], values: Mapping[str, Any], kind: str = "key") -> T:
    """Build a settings dataclass from a mapping, refusing keys that it does not have."""
    plain: type = cls
    for key in values:
        if key not in _hints(plain):
            raise unknown(kind, key, _hints(plain))
    return cls(**values)
