"""Gradients at the optimum, by the implicit function theorem on the dual's value L(z, c).

z is the point and its multipliers, and c is every input. At the saddle ∇_z L = 0, so for any loss ℓ(z, c)

    dℓ/dc = ∂ℓ/∂c − ∂/∂c ⟨u, ∇_z L⟩,    where    (∇²_z L) u = ∂ℓ/∂z.

Only L is written by hand, in `DualProblem`. So every surface, objective and constraint gets its gradient here.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.minres import minres
from torchcf.solvers.derivatives import forward_mode_error, noticed, warn_of, with_gradient_of
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink.gradients.saddle import Saddle
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.recovery import aligned
from torchcf.tensors import differentiate, linearize, to_double, tree_map

_TOLERANCE, _FAILED, _MOST_STEPS = 3e-4, 5e-3, 400
"""Of MINRES, relatively. The first gives about three digits, which is what the point has at the default stop."""
_SHIFT = 1e-5
"""Added to the scaled Hessian. Along a scale or a phase that changes nothing, it keeps errors from growing."""
_GAIN_LEFT, _GAP_LEFT = 1e-5, 1e-6
"""Shares of the value that Newton's step would still gain, or by which an unfinished design differs from the dual.

Beyond either, a gradient can be 1 % off."""

_STOPPED_SHORT = (
    "quasi-newton stopped short of the optimum in {}, or of the targets, where the gradient is only roughly right: "
    "allow more rounds or a lower tolerance, or use UnrolledUplink, which is differentiated through its steps"
)
_UNSOLVED = (
    "the linear solve for the gradient of quasi-newton failed in {}, where the design is held fixed instead. The loss "
    "may depend on what the optimum leaves free, as phi does with no direct link: use the rates, or UnrolledUplink"
)


class _Implicit(torch.autograd.Function):
    """The saddle z as a function of ∇_z L, which is 0 there, and through which the gradient goes on to the inputs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(slope: Tensor, z: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        return z.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve = inputs[2]

    @staticmethod
    def backward(ctx: Any, by_z: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            return -ctx.solve(by_z), None, None

    @staticmethod
    def jvp(*_: Any) -> Tensor:
        raise forward_mode_error("quasi-newton")


def differentiable(problem: DualProblem, links: Links, design: Design, held: Tensor | None) -> Design:
    """The same design, with the gradients of the optimum. That of its `value` needs no linear solve.

    `held` are the free numbers of a surface that was not optimised, but given or rounded.
    """
    assert design.dual is not None and design.value is not None
    links = tree_map(lambda x: to_double(x) if x.is_complex() or x.is_floating_point() else x, links)
    saddle = Saddle(problem, links, design.dual, held)

    def gradient(z: Tensor) -> Tensor:
        return differentiate(saddle.value, z, None, "the dual")[1]

    def solve(by_z: Tensor) -> Tensor:
        b, shift = scale * by_z, _SHIFT * signs
        u, residual = minres(lambda v: scale * hessian_times(scale * v) + shift * v, b, _TOLERANCE, _MOST_STEPS)
        failed = ~((residual - _FAILED) * b.norm(dim=1) + _SHIFT * u.norm(dim=1) <= 0)
        warn_of(failed, _UNSOLVED)
        return torch.where(failed.unsqueeze(1), 0, scale * u)

    slope, hessian_times = linearize(gradient, saddle.point, "the dual's gradient")
    w, phi, scale, signs = saddle.design(_Implicit.apply(slope, saddle.point, solve))
    value, gain = saddle.objective(saddle.point), (scale * slope.detach()).square().sum(1)
    unfinished = ~design.converged
    if links.targets is None:
        unfinished &= ((value.detach() - design.value) / saddle.unit).abs() > _GAP_LEFT * saddle.size
    short = unfinished | ~(gain <= _GAIN_LEFT * saddle.size)
    if links.targets is not None:
        short |= ~problem.feasible(design.value)
    twins = noticed((aligned(links, w, phi, Ring(1)), phi.conj_physical(), value), short, _STOPPED_SHORT)
    w, theta, value = map(with_gradient_of, (design.w, design.theta, design.value), twins)
    return design._replace(w=w, theta=theta, value=value)
