"""Derivatives that a solver cannot give are refused, never approximated in silence."""

import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcf.errors import GradientWarning, InputError
from torchcf.tensors import readable, tree_map

T = TypeVar("T")

_FIRST_ORDER = "gives first derivatives in reverse mode alone, because it solves for its multipliers outside autograd"


class _Guard(torch.autograd.Function):
    """The identity, through which one backward pass may go unless `refusal` is given. `anchor` ties it into a graph."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, anchor: Tensor | None, method: str, refusal: str) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.method, ctx.refusal = inputs[2:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.refusal:
            raise InputError(f"{ctx.method} {ctx.refusal}")
        if torch.is_grad_enabled():  # The gradient is being made differentiable.
            gradient = _Guard.apply(gradient, *ctx.saved_tensors, ctx.method, f"{_FIRST_ORDER}: no second derivatives")
        return gradient, None, None, None

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        raise forward_mode_error(ctx.method)


def forward_mode_error(method: str) -> InputError:
    return InputError(f"{method} {_FIRST_ORDER}: no forward mode (jvp, jacfwd, hessian)")


def first_order(tree: T, method: str) -> T:
    """The same tensors, with a clear error for any derivative but the first."""
    return tree_map(lambda x: _Guard.apply(x, None, method, "") if x.requires_grad else x, tree)


def refused(x: Tensor, anchor: Tensor, method: str, refusal: str) -> Tensor:
    """`x`, which depends on `anchor` but has no gradient. Asking for one is an error that gives the `refusal`."""
    return _Guard.apply(x, anchor, method, refusal)


def with_gradient_of(value: Tensor, twin: Tensor) -> Tensor:
    """`value` to the last bit, with the gradient of its `twin`."""
    zero = twin - twin.detach()
    return value.detach() + zero.where(zero.isfinite(), 0).to(value.dtype)


def constant_beside(x: Tensor, anchor: Tensor) -> Tensor:
    """`x` as a part of the graph of `anchor`, to which it passes no gradient. A backward pass can then reach it."""
    return _Guard.apply(x, anchor, "", "")


def warn_of(flags: Tensor, message: str) -> None:
    """Warn if any draw is flagged (S). `message` has {} for how many are."""
    if count := int(readable(flags).sum()):
        warnings.warn(message.format(f"{count} draw{'s' * (count > 1)}"), GradientWarning, stacklevel=2)


class _Notice(torch.autograd.Function):
    """The identity, whose backward pass warns if a gradient goes through one of the `doubtful` draws."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, doubtful: Tensor, message: str) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.message = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (doubtful,) = ctx.saved_tensors
        warn_of(doubtful & (gradient != 0).reshape(len(doubtful), -1).any(1), ctx.message)
        return gradient, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent.clone()


def noticed(tree: T, doubtful: Tensor, message: str) -> T:
    """The same tensors, with a warning as of `warn_of` when a gradient is asked of a doubtful draw."""
    return tree_map(lambda x: _Notice.apply(x, doubtful, message) if x.requires_grad else x, tree)
