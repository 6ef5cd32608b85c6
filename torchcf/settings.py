"""Typed settings: dataclass fields that are checked and converted on construction."""

import dataclasses
import inspect
import os
import re
import warnings
from collections.abc import Collection, Mapping
from functools import cache
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from torchcf.errors import GradientWarning, InputError, unknown

T = TypeVar("T")


POWER_EXAMPLE = "a power such as '20 dBm', '1 mW' or 0.1, in watts"


def watts(power: Any) -> Any:
    """Read a power such as "-84 dBm", "1 mW" or "0.1W" as watts. A bare number is watts already."""
    if not isinstance(power, str):
        return power
    match = re.fullmatch(r"(.+?)\s*(dbm|dbw|mw|w|)", power.strip().lower().replace("−", "-"))
    try:
        number, unit = float(match[1] if match else ""), match[2] if match else ""
    except ValueError:
        raise ValueError(POWER_EXAMPLE) from None
    linear = 10 ** min(number / 10, 300) if unit.startswith("db") else number
    return linear / 1000 if "m" in unit else linear


def ratio(value: Any) -> Any:
    """Read a ratio of powers such as "13 dB". A bare number is linear already."""
    if not isinstance(value, str) or not (text := value.strip().lower().replace("−", "-")).endswith("db"):
        return value
    try:
        return 10 ** min(float(text[:-2]) / 10, 300)
    except ValueError:
        raise ValueError("a number, or text such as '10 dB'") from None


def _number(value: Any) -> Any:
    """YAML reads yes, no, on and off as booleans, which Python would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("a number, not yes or no")
    return value


Finite = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Fraction = Annotated[NonNegative, Field(le=1)]
Count = Annotated[Whole, Field(ge=1)]
Natural = Annotated[Whole, Field(ge=0, lt=2**63)]
Bits = Annotated[Whole, Field(ge=1, le=16)]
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
    if getattr(value, "requires_grad", False):
        where = "Scenario.draw" if name.endswith("_sites") else "Channels, or detach it"
        warnings.warn(f"{name} is a setting, and loses its gradient: give it to {where}", GradientWarning, stacklevel=4)
    if hasattr(value, "tolist"):
        value = value.tolist()
    try:
        return _adapter(hint).validate_python(value)
    except ValidationError as error:
        reasons = [re.sub("^(Input should be|Value error,) ", "", e["msg"]) for e in error.errors()[:3]]
        if name in ("power", "noise"):
            reasons = [f"{POWER_EXAMPLE}, greater than 0"]
        raise InputError(f"{name} is {value!r:.100}, but must be {', or '.join(dict.fromkeys(reasons))}") from None


def check_fields(settings: Any, tensors: Collection[str] = ()) -> None:
    """Convert every field of a dataclass to its annotated type, in place. Those in `tensors` may stay tensors."""
    cls: type = type(settings)
    for name, hint in _hints(cls).items():
        value = getattr(settings, name)
        if name in tensors and hasattr(value, "requires_grad"):
            checked(name, value.detach().squeeze(), hint)
            object.__setattr__(settings, "_tensor_fields", tuple(tensors))
        elif hint is not Any:
            object.__setattr__(settings, name, checked(name, value, hint))


def check_tensors(settings: Any) -> None:
    """Check the fields that `check_fields` left as tensors again. An optimizer may have moved them since."""
    for name in getattr(settings, "_tensor_fields", ()):
        if hasattr(value := getattr(settings, name), "requires_grad") and not value.is_meta:
            checked(name, value.detach().squeeze(), _hints(settings.__class__)[name])


def inherited_before(cls: type, name: str, other: str) -> bool:
    """Whether a class has the member `name` from further up its ancestry than it has the member `other`."""
    first, second = (next(i for i, kind in enumerate(cls.__mro__) if n in vars(kind)) for n in (name, other))
    return first > second


class _BriefSignature(inspect.Signature):
    """It has every parameter, and prints none."""

    def format(self, **_: Any) -> str:
        return "(**fields)"

    def __str__(self) -> str:
        return self.format()


def brief_signature(cls: type[T]) -> type[T]:
    """Makes `help` open with the class's first sentence. The types of its fields would fill pages before it."""
    functions: list[Any] = [cls, cls.__init__]
    for function in functions:
        function.__signature__ = _BriefSignature(list(inspect.signature(function).parameters.values()))
    return cls


class _Registered:
    def __init__(self, default: Any) -> None:
        self.default = default

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is not None:
            raise AttributeError  # `nn.Module` then looks among its parameters and modules.
        return self.default


def Registered(default: Any) -> Any:
    """The default of a module's field that may hold a parameter or a module, which a plain default would hide."""
    return _Registered(default)


def from_mapping(cls: type[T], values: Mapping[str, Any], kind: str = "key") -> T:
    """Build a settings dataclass from a mapping, refusing keys that it does not have."""
    settings: type = cls
    for key in values:
        if key not in _hints(settings):
            raise unknown(kind, key, _hints(settings))
    for field in dataclasses.fields(settings):
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"the {kind} {field.name!r} is missing")
    return cls(**values)


def as_keys(text: str) -> dict[str, Any]:
    """A flag such as "beyond-diagonal,group=4" as the mapping of a config."""
    kind, *pairs = (part.partition("=") for part in text.replace(":", ",").split(","))
    return {"kind": "".join(kind).strip()} | {key.strip(): x.strip() if sign else True for key, sign, x in pairs}


def plain(value: Any) -> Any:
    """`value` as JSON would give it back: tuples and arrays become lists, and paths and NumPy's numbers plain ones."""
    if callable(value):
        return value
    if isinstance(getattr(value, "settings", None), dict | str):  # A surface or an objective.
        value = value.settings
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(part) for part in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Plain = BeforeValidator(plain)
