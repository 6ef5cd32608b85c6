"""Caps and floors on the power that a receiver gets, as a user states them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.audit import TOLERANCE
from torchcf.settings import POWER_EXAMPLE, watts
from torchcf.tensors import on_device

NONE = {"max_received": math.inf, "min_received": 0.0}
"""What stands for no limit in a tensor."""


def parsed(name: str, value: Any) -> Any:
    """None, one limit, or a tuple of them in watts with None for no limit. Tensors stay, for their gradient."""
    if isinstance(value, str) and "," in value:
        value = value.split(",")
    if hasattr(value, "tolist") and not isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(_limit(name, x) for x in value)
    if isinstance(value, Tensor) and value.ndim == 1:
        for x in value.unbind():
            _limit(name, x)
        return value
    return _limit(name, value)


def _limit(name: str, value: Any) -> Any:
    if value is None or (isinstance(value, str) and value.strip().lower() in ("", "none", "null")):
        return None
    try:
        number = (
            math.nan
            if isinstance(value, bool)
            else float(value.detach() if isinstance(value, Tensor) else watts(value))
        )
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if number != NONE[name] and not 0 < number < math.inf:
        raise InputError(f"{name} holds {value!r:.60}, but a limit must be {POWER_EXAMPLE}, above 0, or null for none")
    return value if isinstance(value, Tensor) else None if number == NONE[name] else number


class ReceivedLimits(NamedTuple):
    """Each is as `parsed` gives it. One limit alone is for every receiver of weight 0 that the other leaves free."""

    max_received: Any = None
    min_received: Any = None

    @classmethod
    def of(cls, max_received: Any = None, min_received: Any = None) -> "ReceivedLimits":
        limits = cls(parsed("max_received", max_received), parsed("min_received", min_received))
        if all(map(_is_listed, limits)) and len(limits[0]) == len(limits[1]):
            limits.check(torch.ones(1, len(limits[0]), device="cpu"))
        return limits

    @property
    def present(self) -> bool:
        return any(x is not None and (not isinstance(x, tuple) or any(y is not None for y in x)) for x in self)

    def __str__(self) -> str:
        def shown(x: Any) -> str:
            return "none" if x is None or not 0 < float(x) < math.inf else f"{10 * math.log10(1e3 * float(x)):.4g} dBm"

        given = {name: x if _is_listed(x) else [x] for name, x in self._asdict().items() if x is not None}
        return "; ".join(f"{name} {', '.join(map(shown, values))}" for name, values in given.items())

    def check(self, weights: Tensor) -> None:
        """Refuse limits that do not fit receivers of these weights (S,K)."""
        users = weights.shape[1]
        for name, values in self._asdict().items():
            if _is_listed(values) and len(values) != users:
                raise InputError(
                    f"{name} has {len(values)} entries, but must have {users}, one a receiver, with null for none"
                )
        if not self.present or weights.is_meta:
            return
        caps, floors = self.watts(weights)
        for (name, values), found in zip(self._asdict().items(), (caps, floors), strict=True):
            if values is not None and not _is_listed(values) and (found == NONE[name]).all():
                raise InputError(
                    f"one {name} alone is for receivers of weight 0, and there is none: give {users} entries"
                )
        if len(crossed := (floors > caps).nonzero()):
            raise InputError(f"receiver {crossed[0, 1]} has its floor min_received above its cap max_received")

    def watts(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The caps and the floors (S,K), with inf and 0 for none."""
        listed = {}
        for name, values in self._asdict().items():
            parts = values if _is_listed(values) else [None] * weights.shape[1]
            listed[name] = torch.stack([on_device(NONE[name] if x is None else x, weights).reshape(()) for x in parts])
        free = (weights == 0) & (listed["max_received"] == math.inf) & (listed["min_received"] == 0)
        caps, floors = (
            listed[name].expand(weights.shape)
            if x is None or _is_listed(x)
            else on_device(x, weights).where(free, listed[name])
            for name, x in self._asdict().items()
        )
        return caps, floors

    def bystanders(self, weights: Tensor) -> Tensor:
        """(S,K): the receivers that have a limit and weight 0. They are not users."""
        caps, floors = self.watts(weights)
        return (weights == 0) & ((caps < math.inf) | (floors > 0))

    def met(self, received: Tensor, weights: Tensor) -> Tensor:
        """(S): whether the powers (S,K) in watts are within every limit, to a relative 1e-5."""
        caps, floors = self.watts(weights)
        return ((received <= caps * (1 + TOLERANCE)) & (received >= floors * (1 - TOLERANCE))).all(1)


def _is_listed(value: Any) -> bool:
    return isinstance(value, tuple) or (isinstance(value, Tensor) and value.ndim == 1)
