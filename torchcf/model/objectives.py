"""What a solver maximises: a rising function of the users' rates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from functools import wraps
from itertools import chain
from typing import Annotated, Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn

from torchcf.errors import InputError, unknown
from torchcf.settings import Positive, Watts, as_keys, check_fields, from_mapping, inherited_before, plain
from torchcf.tensors import differentiate

_FAINT = 1e-30
"""Stands for a rate of 0 under a logarithm."""


class Objective:
    """The base of all objectives. A subclass defines `value`, and autograd does the rest.

    Attributes:
        leaves_out: give weight 0 to users who cannot be reached, and report those of weight 0 as left out.

    Example:
        >>> class Root(Objective):
        ...     def value(self, rates, weights):
        ...         return (weights * rates.sqrt()).sum(1)
        >>> Root().value(torch.tensor([[4.0, 9.0]]), torch.ones(1, 2))
        tensor([5.])
    """

    leaves_out: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    counts_power: ClassVar[bool] = False
    minimised: ClassVar[bool] = False
    unit: ClassVar[str] = ""
    period: ClassVar[int] = 0
    """The rounds between two calls of `shift`; 0 is never."""

    def __init_subclass__(cls) -> None:
        """All that a parent knows of its own `value` is dropped by a subclass that has another."""
        super().__init_subclass__()
        for name in ("name", "linear", "period", "climb", "shift", "roots", "from_roots"):
            if inherited_before(cls, name, "value"):
                setattr(cls, name, vars(Objective)[name])
        if issubclass(cls, nn.Module) and "value" in vars(cls):
            cls.value = _in_the_precision_of_the_rates(cls.value)  # type: ignore[method-assign]

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def settings(self) -> Any:
        """As a config file has it."""
        return self.name

    def scored(self, value: Tensor, watts: Tensor) -> Tensor:
        """What a result reports (S), from `value` and the power that all BSs send."""
        return value

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        """Compute what is maximised. It must not fall when a rate rises.

        Args:
            rates: the users' rates (S,K), in bit/s/Hz.
            weights: their weights (S,K).

        Returns:
            One number for each draw, (S).
        """
        raise NotImplementedError

    def climb(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth function that the solver climbs (S), and its slope in each rate (S,K)."""
        what = f"the objective {self.name}"
        value, slope = differentiate(lambda x: self.value(x, weights.clone()), rates.clamp_min(_FAINT), None, what)
        if value.shape != rates.shape[:1]:
            raise InputError(f"{what} must give one number a draw, (S), but gives the shape {tuple(value.shape)}")
        if not slope.is_meta and (slope < 0).any():
            raise InputError(f"{what} falls when a rate rises: the solver maximises rising functions alone")
        return value, slope

    def shift(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> Tensor:
        """The next `emphasis` (S,K), which starts at 0: the multipliers of an objective that is not smooth."""
        return emphasis

    def roots(self, emphasis: Tensor) -> Tensor:
        """Free numbers (S,·) for the multipliers, in which `climb` is stationary at the optimum."""
        return emphasis[:, :0]

    def from_roots(self, roots: Tensor, weights: Tensor) -> Tensor:
        """The inverse of `roots`."""
        return torch.zeros_like(weights)


class _Call(nn.Module):
    def __init__(self, owner: nn.Module, method: Callable[..., Tensor]) -> None:
        super().__init__()
        self.owner, self.method = owner, method

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.method(self.owner, *arguments)


def _in_the_precision_of_the_rates(value: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The solver climbs in double precision and scores in that of the channels. A module's weights follow both."""

    @wraps(value)
    def following(self: Any, rates: Tensor, weights: Tensor) -> Tensor:
        call = _Call(self, value)
        held = chain(call.named_parameters(), call.named_buffers())
        cast = {name: x.to(rates.dtype) for name, x in held if x.is_floating_point() and x.dtype != rates.dtype}
        return torch.func.functional_call(call, cast, (rates, weights)) if cast else value(self, rates, weights)

    return following


class SumRate(Objective):
    """Σ_k ω_k r_k."""

    name, linear = "sum-rate", True

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights * rates).sum(1)

    def climb(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> tuple[Tensor, Tensor]:
        return (weights * rates).sum(1), weights


class Proportional(Objective):
    """Σ_k ω_k ln r_k."""

    name, leaves_out = "proportional", True

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights * rates.clamp_min(_FAINT).log()).sum(1)

    def climb(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> tuple[Tensor, Tensor]:
        return self.value(rates, weights), weights / rates.clamp_min(_FAINT)


class MinRate(Objective):
    """min_k r_k/ω_k, climbed as a soft minimum of the logarithms whose multipliers take the softening's error away."""

    name, leaves_out, period = "min-rate", True, 5

    _SHARPNESS = 5.0
    """A sharper minimum needs fewer shifts, but has narrower ridges to climb."""
    _LONGEST_SHIFT = 1.0
    """A shift answers a maximum that is not reached yet, so it may change a multiplier by a factor e at most."""
    _LEAST_EMPHASIS = -20.0
    """A user who is well above the others can matter again after twenty shifts."""

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        counted = weights > 0
        return torch.where(counted, rates / torch.where(counted, weights, 1), torch.inf).amin(1).nan_to_num(posinf=0)

    def climb(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> tuple[Tensor, Tensor]:
        total, shares = self._soft_minimum(rates, weights, emphasis)
        level = (-total / self._SHARPNESS).exp()
        return level[:, 0], shares.exp() * level * (weights > 0) / rates.clamp_min(_FAINT)

    def shift(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> Tensor:
        move = self._soft_minimum(rates, weights, emphasis)[1] - emphasis.log_softmax(1)
        moved = emphasis + move.clamp(-self._LONGEST_SHIFT, self._LONGEST_SHIFT)
        return moved.log_softmax(1).clamp_min(self._LEAST_EMPHASIS)

    def roots(self, emphasis: Tensor) -> Tensor:
        return (emphasis.log_softmax(1) / 2).exp()

    def from_roots(self, roots: Tensor, weights: Tensor) -> Tensor:
        return roots.square().log().log_softmax(1)

    def _soft_minimum(self, rates: Tensor, weights: Tensor, emphasis: Tensor) -> tuple[Tensor, Tensor]:
        """ln Σ_k e^emphasis (r_k/ω_k)^−sharpness (S,1), and the logarithm of each user's share in that sum."""
        terms = emphasis + self._SHARPNESS * (weights.clamp_min(_FAINT**2) / rates.clamp_min(_FAINT)).log()
        total = terms.logsumexp(1, keepdim=True)
        return total, terms - total


class LeastPower(Objective):
    """The power that all BSs send, in watts, which is lowered. It needs rate targets."""

    name, unit, counts_power, minimised = "least-power", "W", True, True

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return 0 * rates.sum(1)

    def scored(self, value: Tensor, watts: Tensor) -> Tensor:
        return watts - value


@dataclass(frozen=True, kw_only=True)
class EnergyEfficiency(Objective):
    """Σ_k ω_k r_k / (the power sent / `efficiency` + `static_power`), in bit/s/Hz/W.

    Args:
        static_power: all else that the network draws, in watts or as text such as "30 dBm".
        efficiency: of the amplifiers.
    """

    name: ClassVar[str] = "energy-efficiency"
    unit, counts_power, linear = "bit/s/Hz/W", True, True
    value, climb = SumRate.value, SumRate.climb

    static_power: Watts
    efficiency: Annotated[Positive, Field(le=1)] = 1.0

    def __post_init__(self) -> None:
        check_fields(self, tensors=("static_power", "efficiency"))

    @property
    def settings(self) -> Any:
        return {"kind": self.name, "static_power": plain(self.static_power), "efficiency": plain(self.efficiency)}

    def scored(self, value: Tensor, watts: Tensor) -> Tensor:
        return value / (watts / self.efficiency + self.static_power)


class _Function(Objective, nn.Module):
    """It is a module, so that the parameters of a function that is one are among the solver's."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def value(self, rates: Tensor, weights: Tensor) -> Tensor:
        return self.function(rates)


OBJECTIVES: dict[str, Any] = {
    kind.name: kind for kind in (SumRate, MinRate, Proportional, LeastPower, EnergyEfficiency)
}


def find_objective(source: Any) -> Objective:
    """The objective that a name, a config's mapping or a function of the rates stands for."""
    if isinstance(source, type):
        raise InputError(f"objective is the class {source.__name__}: give one of its kind, as {source.__name__}()")
    if isinstance(source, Objective):
        return source
    if callable(source):
        return _Function(source)
    values = dict(source) if isinstance(source, Mapping) else as_keys(source) if isinstance(source, str) else {}
    if not isinstance(name := values.pop("kind", source), str) or name not in OBJECTIVES:
        raise unknown("objective", name, OBJECTIVES)
    if is_dataclass(OBJECTIVES[name]):
        return from_mapping(OBJECTIVES[name], values, f"key of the objective {name}")
    if values:
        raise InputError(f"the objective {name} has no keys: leave out {' and '.join(map(str, values))}")
    return OBJECTIVES[name]()
