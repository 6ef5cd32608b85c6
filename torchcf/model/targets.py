"""Rate targets: the least that each user must get."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.audit import TOLERANCE
from torchcf.settings import Finite, NonNegative, checked, ratio
from torchcf.tensors import on_device

_MOST_BITS = 1000
"""2 to a higher rate overflows."""


def _listed(value: Any) -> Any:
    """A flag gives a list with commas."""
    return value.split(",") if isinstance(value, str) and "," in value else value


Rate = Annotated[NonNegative, Field(le=_MOST_BITS)]
Ratio = Annotated[Finite, Field(ge=0), BeforeValidator(ratio)]
Rates = Annotated[Rate | Annotated[tuple[Rate, ...], Field(min_length=1)] | None, BeforeValidator(_listed)]
Ratios = Annotated[Ratio | Annotated[tuple[Ratio, ...], Field(min_length=1)] | None, BeforeValidator(_listed)]


class Targets(NamedTuple):
    """`min_rates` in bit/s/Hz, or `min_sinr`, which stands for the rate log2(1 + SINR). Each is one number or K."""

    values: Any = None
    name: str = "min_rates"

    @classmethod
    def of(cls, min_rates: Any = None, min_sinr: Any = None) -> "Targets":
        if min_rates is not None and min_sinr is not None:
            raise InputError("give min_rates or min_sinr, which say the same, and not both")
        name, values, hint = ("min_rates", min_rates, Rates) if min_sinr is None else ("min_sinr", min_sinr, Ratios)
        return cls(values if isinstance(values, Tensor) else checked(name, values, hint), name)

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> "Targets":
        return cls.of(settings.get("min_rates"), settings.get("min_sinr"))

    def __str__(self) -> str:
        values = torch.as_tensor(self.values, dtype=torch.float64).flatten()
        shown, unit = (values, "bit/s/Hz") if self.name == "min_rates" else (10 * values.log10(), "dB")
        return f"{self.name} {', '.join(f'{x:.4g}' for x in shown.tolist())} {unit}"

    def check(self, users: int) -> None:
        count = (
            self.values.numel()
            if isinstance(self.values, Tensor)
            else len(self.values)
            if isinstance(self.values, tuple)
            else 1
        )
        if count not in (1, users):
            raise InputError(f"{self.name} has {count} entries, but must be one number or {users}, one a user")

    def rates(self, like: Tensor) -> Tensor | None:
        """(S,K) in double precision, on the device of `like` (S,K)."""
        if self.values is None:
            return None
        self.check(like.shape[1])
        values = on_device(self.values, like).flatten().expand(like.shape)
        return values if self.name == "min_rates" else values.log1p() / math.log(2)

    def met(self, rates: Tensor) -> Tensor:
        """(S): whether `rates` (S,K) meet every target, to a relative 1e-5 of what was stated."""
        if (wanted := self.rates(rates)) is None:
            return torch.ones_like(rates[:, 0], dtype=torch.bool)
        found, wanted = (x if self.name == "min_rates" else as_sinr(x) for x in (rates.double(), wanted))
        return (found >= wanted * (1 - TOLERANCE)).all(1)


NO_TARGETS = Targets()


def as_sinr(rates: Tensor) -> Tensor:
    """The SINR at which one stream has each rate."""
    return (rates * math.log(2)).expm1()
