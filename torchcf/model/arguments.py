"""Users' arrays and numbers as checked tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.settings import POWER_EXAMPLE, watts

_ROUNDING = 1e-3
"""Of its largest entry: what a covariance that was a difference in single precision may be off by."""


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor of finite numbers, from anything like an array."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be an array of numbers, but is {value!r:.60}") from None
    try:
        finite = value.is_meta or bool(value.isfinite().all())
    except RuntimeError as error:
        raise InputError(f"{name} cannot be read, as under vmap: put a batch on the draw axis instead") from error
    if not finite:
        place = tuple((~value.isfinite()).nonzero()[0].tolist())
        raise InputError(f"{name} holds NaN or Inf, first at index {place}: a dead link is written as 0")
    return value


def with_draws(name: str, x: Tensor, axes: str, known: dict[str, int]) -> Tensor:
    """`x` with a leading draw axis, once its other `axes` are seen to have the `known` sizes."""
    names = axes.split(",")
    drawn = x[None] if x.ndim == len(names) else x
    if drawn.ndim != len(names) + 1 or any(known.get(a, n) != n for a, n in zip(names, drawn.shape[1:], strict=True)):
        sizes = ", ".join(f"{axis}={known[axis]}" for axis in names if axis in known)
        detail = f" with {sizes}" if sizes else ""
        raise InputError(f"{name} has shape {tuple(x.shape)}, but must be (S,{axes}) or ({axes}){detail}")
    return drawn


def common_draws(**arrays: Tensor | None) -> int:
    """The length of the draw axis, on which a length of 1 stands for all."""
    counts = {name: len(x) for name, x in arrays.items() if x is not None and len(x) != 1}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        raise InputError(f"the arrays must hold the same number of draws, but hold {counts}")
    return max(counts.values(), default=1)


def flags(name: str, value: Any, axes: str, known: dict[str, int], meaning: str) -> Tensor:
    """An array of zeros and ones as booleans, with a draw axis."""
    x = with_draws(name, as_tensor(name, value), axes, known)
    if x.dtype != torch.bool and ((x != 0) & (x != 1)).any():
        raise InputError(f"{name} must hold only {meaning}")
    return x != 0


def levels(name: str, value: Any, shape: tuple[int, ...], owner: str, like: Tensor, draws: int) -> Tensor:
    """Powers or weights of the given shape or, if they differ by draw, of that shape with the draws in front."""
    if isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(x, str) for x in value)):
        try:
            value = [float(watts(part)) for part in (value.split(",") if isinstance(value, str) else value)]
        except (ValueError, TypeError):
            raise InputError(f"{name} is {value!r}, but must be {POWER_EXAMPLE}") from None
    x = as_tensor(name, value)
    found, wanted = ([n for n in sizes if n != 1] for sizes in (x.shape, shape))
    if found == wanted == [draws] and x.shape[1:] == (1,) and x.shape != shape:
        both = f"flatten it or, for one a draw, expand it to {(draws, *shape)}"
        warnings.warn(f"{name} is {tuple(x.shape)}, and is taken as one {owner}, not a draw: {both}", stacklevel=3)
    if not found or found == wanted:
        stored = shape if found else (1,)
    elif found in ([draws], [draws, *wanted]):
        stored, shape = (draws, *(shape if found[1:] else [1] * len(shape))), (draws, *shape)
    else:
        count = "×".join(map(str, shape))
        by_draw = f"or, by draw, ({draws}) or {(draws, *shape)}"
        raise InputError(
            f"{name} has shape {tuple(x.shape)}, but must be one number or {count}, one {owner}, {by_draw}"
        )
    if x.is_complex() and (x.imag != 0).any():
        raise InputError(f"{name} must be real")
    x = x.real.to(like.dtype.to_real()).reshape(stored)
    if not x.is_meta:
        if name == "weights" and (x < 0).any():
            raise InputError(f"weights must not be negative, but one is {x.min():g}")
        if name != "weights" and (x <= 0).any():
            raise InputError(f"{name} must be above 0 watts, but is {x.min():g}: if that is dBm, convert it")
    return x.to(like.device).expand(shape)


def error_moments(value: Any, known: dict[str, int], like: Tensor) -> Tensor:
    """`estimate_error` with a draw axis: real variances, or Hermitian covariances with no negative eigenvalue."""
    x = as_tensor("estimate_error", value)
    if x.ndim <= 3:
        x = with_draws("estimate_error", x, "B,K", known)
        if not x.is_meta and ((x.is_complex() and (x.imag != 0).any()) or (x.real < 0).any()):
            raise InputError("estimate_error holds variances, which must be real and not negative: are they in dB?")
        return x.real.to(like.device, like.dtype.to_real())
    return covariances("estimate_error", x, known, like)


def covariances(name: str, value: Any, known: dict[str, int], like: Tensor) -> Tensor:
    """Covariances (S,B,K,Nt,Nt), once they are seen to be Hermitian and positive semidefinite up to rounding."""
    x = with_draws(name, as_tensor(name, value), "B,K,Nt,Nt", known).to(like)
    if not x.is_meta:
        given = x.detach().to(torch.complex128)
        slack = _ROUNDING * given.abs().amax((3, 4), keepdim=True)
        lifted = given + (slack + (slack == 0)) * torch.eye(known["Nt"], device=x.device)
        if ((given - given.mH).abs() > slack).any() or torch.linalg.cholesky_ex(lifted).info.any():
            raise InputError(
                f"{name} holds covariances, which must be Hermitian with no negative eigenvalue (positive "
                "semidefinite): are its last two axes the antennas?"
            )
    return (x + x.mH) / 2
