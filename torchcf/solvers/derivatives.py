"""Derivatives that a solver cannot give are refused, never approximated in silence."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchcf.errors import InputError
from torchcf.tensors import tree_map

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


def has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None


def first_order(tree: T, method: str, refusal: str = "") -> T:
    """The same tensors, with a clear error for any derivative but the first, and for that too with a `refusal`."""
    return tree_map(lambda x: _Guard.apply(x, None, method, refusal) if x.requires_grad else x, tree)
