"""Rate targets: the least that each user must get."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.audit import TOLERANCE
from torchcf.model.received import ReceivedLimits
from torchcf.settings import Finite, NonNegative, checked, ratio
from torchcf.tensors import on_device

RATE_KEYS = ("min_rates", "min_sinr")
"""Either of the two ends the other."""
TARGET_KEYS = (*RATE_KEYS, *ReceivedLimits._fields)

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
    """All that a feasible design must meet beside its power limits.

    `values` are `min_rates` in bit/s/Hz, or `min_sinr`, which stands for the rate log2(1 + SINR): one number or K.
    """

    values: Any = None
    name: str = "min_rates"
    received: ReceivedLimits = ReceivedLimits()

    @classmethod
    def of(
        cls, min_rates: Any = None, min_sinr: Any = None, max_received: Any = None, min_received: Any = None
    ) -> "Targets":
        if min_rates is not None and min_sinr is not None:
            raise InputError("give min_rates or min_sinr, which say the same, and not both")
        name, values, hint = ("min_rates", min_rates, Rates) if min_sinr is None else ("min_sinr", min_sinr, Ratios)
        values = values if values is None or isinstance(values, Tensor) else checked(name, values, hint)
        return cls(values, name, ReceivedLimits.of(max_received, min_received))

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> "Targets":
        return cls.of(*map(settings.get, TARGET_KEYS))

    @property
    def present(self) -> bool:
        return self.values is not None or self.received.present

    def __str__(self) -> str:
        if self.values is None:
            return str(self.received)
        values = torch.as_tensor(self.values, dtype=torch.float64).flatten()
        shown, unit = (values, "bit/s/Hz") if self.name == "min_rates" else (10 * values.log10(), "dB")
        more = f"; {self.received}" * self.received.present
        return f"{self.name} {', '.join(f'{x:.4g}' for x in shown.tolist())} {unit}{more}"

    @property
    def _count(self) -> int:
        return self.values.numel() if isinstance(self.values, Tensor) else np.size(self.values)

    def check(self, weights: Tensor) -> None:
        """Refuse what does not fit receivers of these weights, (K) or (S,K)."""
        if self._count not in (1, users := weights.shape[-1]):
            raise InputError(f"{self.name} has {self._count} entries, but must be one number or {users}, one a user")
        self.received.check(weights.reshape(-1, users))

    def rates(self, weights: Tensor) -> Tensor | None:
        """(S,K) in double precision. One number for all passes by a receiver that is not a user."""
        if self.values is None:
            return None
        values = on_device(self.values, weights).flatten().expand(weights.shape)
        if self._count == 1 and self.received.present:
            values = values * ~self.received.bystanders(weights)
        return values if self.name == "min_rates" else values.log1p() / math.log(2)

    def met(self, rates: Tensor, received: Tensor, weights: Tensor) -> Tensor:
        """(S): whether rates and received powers (S,K) meet everything, to a relative 1e-5 of what was stated."""
        met = torch.ones_like(rates[:, 0], dtype=torch.bool)
        if (wanted := self.rates(weights)) is not None:
            found, wanted = (x if self.name == "min_rates" else as_sinr(x) for x in (rates.double(), wanted))
            met = (found >= wanted * (1 - TOLERANCE)).all(1)
        return met & self.received.met(received, weights) if self.received.present else met


NO_TARGETS = Targets()


def as_sinr(rates: Tensor) -> Tensor:
    """The SINR at which one stream has each rate."""
    return (rates * math.log(2)).expm1()
