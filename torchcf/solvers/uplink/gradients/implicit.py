"""Gradients at the optimum, by the implicit function theorem on the dual's value L(z, c).

z is the point and its multipliers, and c is every input. At the saddle ∇_z L = 0, so for any loss ℓ(z, c)

    dℓ/dc = ∂ℓ/∂c − ∂/∂c ⟨u, ∇_z L⟩,    where    (∇²_z L) u = ∂ℓ/∂z.

Only L is written by hand, in `DualProblem`. So every surface, objective and constraint gets its gradient here.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.minres import minres
from torchcf.solvers.derivatives import constant_beside, forward_mode_error, noticed, warn_of, with_gradient_of
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.gradients.saddle import Saddle
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.recovery import aligned
from torchcf.tensors import differentiate, has_tangent, linearize, put, take, to_double, tree_map

_TOLERANCE, _FAILED, _MOST_STEPS = 1e-4, 5e-3, 400
"""MINRES's relative tolerance, the residual at which it has failed, and its most steps. The first gives three
digits.
"""
_SHIFT = 1e-6
"""A shift of the scaled Hessian. That is singular along a scale or a phase that changes nothing, where errors would
grow.
"""
_NEAR, _SETTLED = 1e-6, 1e-9
"""Two bounds on the relative gain that a step still promises. Below the first Newton's method is safe, and below the
second a gradient has three digits.

The error of a point is the square root of the error of its value, so a converged run may be far from the second.
"""
_NEWTON_STEPS, _SHORTER = 12, 0.3
"""The most Newton steps, of which two or three mostly do, and the factor on the length of a step that has failed."""
_STEP_TOLERANCE = 1e-2
"""MINRES's tolerance in a Newton step. The gain that is left falls by its square, which leads from near to settled."""
_GAIN_LEFT, _GAP_LEFT = 1e-7, 1e-6
"""The gain left, and the gap between the dual and an unfinished design, beyond which a gradient can be 1 % off."""
_OTHER_OPTIMUM = 3e-4
"""A point whose value differs from a converged design's by this share is not the point of that design."""

_STOPPED_SHORT = (
    "quasi-newton stopped short of the optimum in {}, or of its constraints, where the gradient is only roughly right: "
    "allow more rounds and a lower tolerance, leave out draws that are not `feasible`, or use UnrolledUplink, which "
    "is differentiated through its steps"
)
_OUT_OF_REACH = (
    "quasi-newton found no optimum in {}, whose limits are out of reach, and the design is held fixed there instead: "
    "leave out draws that are not `feasible`"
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


class _Linearized:
    """The conditions for a saddle, to first order round its point.

    Attributes:
        slope: ∇_z L, (S,n).
        w, phi: the design, as a function of the inputs.
        gain: the share of the value (S) that a step along the slope would still gain.
    """

    def __init__(self, saddle: Saddle) -> None:
        def gradient(z: Tensor) -> Tensor:
            return differentiate(saddle.value, z, None, "the dual")[1]

        self.slope, self.hessian_times = linearize(gradient, saddle.point, "the dual's gradient")
        self.w, self.phi, self.scale, self.signs = saddle.design(
            _Implicit.apply(self.slope, saddle.point, self.adjoint)
        )
        self.gain = ((self.scale * self.slope.detach()).square().sum(1) / saddle.size).nan_to_num(torch.inf)

    def solved(self, right: Tensor, tolerance: float = _TOLERANCE) -> tuple[Tensor, Tensor]:
        """The u with (∇²_z L) u = `right`, and the draws in which MINRES failed."""
        scale, b, shift = self.scale, self.scale * right, _SHIFT * self.signs
        u, residual = minres(lambda v: scale * self.hessian_times(scale * v) + shift * v, b, tolerance, _MOST_STEPS)
        return scale * u, ~((residual - _FAILED) * b.norm(dim=1) + _SHIFT * u.norm(dim=1) <= 0)

    def adjoint(self, by_z: Tensor) -> Tensor:
        u, failed = self.solved(by_z)
        warn_of(failed, _UNSOLVED)
        return torch.where(failed.unsqueeze(1), 0, u)


@torch.no_grad()
def _polished(saddle: Saddle, draws: Tensor) -> Tensor:
    """The saddle's point after Newton's method on ∇_z L = 0 in some draws."""
    point, length = saddle.point, torch.ones_like(saddle.size[draws])
    for _ in range(_NEWTON_STEPS):
        here = _Linearized(some := saddle.at(point).of(draws))
        trial = some.point - length.unsqueeze(1) * here.solved(here.slope, _STEP_TOLERANCE)[0]
        gain = _Linearized(some.at(trial)).gain
        point = point.index_copy(0, draws, trial.where((gain < here.gain).unsqueeze(1), some.point))
        length = torch.where(gain < here.gain, 1, length * _SHORTER)
        # Where a step gains little, three digits would cost many more steps, and two will do.
        going = gain.minimum(here.gain) > torch.where(gain < here.gain / 10, _SETTLED, _GAIN_LEFT)
        if not len(draws := draws[going]):
            break
        length = length[going]
    return point


def differentiable(
    problem: DualProblem,
    links: Links,
    design: Design,
    held: Tensor | None,
    run_further: Callable[[Links, Dual, bool], Dual],
    cut_short: bool,
) -> Design:
    """The same design, with the gradients of the optimum attached. That of its `value` needs no linear solve.

    `held` holds the free numbers of a surface that was not optimised, but given or rounded. `run_further` takes the
    links and the points of some draws, and returns their points after more rounds. If the user has `cut_short` the run,
    draws that have not converged get no further rounds.
    """
    assert design.dual is not None and design.value is not None
    given, links = links, tree_map(lambda x: to_double(x) if x.is_complex() or x.is_floating_point() else x, links)
    saddle = Saddle(problem, links, design.dual, held)
    value = saddle.objective(saddle.point)
    if not (value.requires_grad or has_tangent(value)):  # A user's surface or objective may keep an input anywhere.
        return design
    if not (defined := value.isfinite()).all():
        # Beyond the reach of a floor the dual has no value. One NaN would spoil the gradient of all that draws share.
        draws, whole = defined.nonzero()[:, 0], design._replace(optimum=(design.w, design.theta))
        if len(draws):
            some = differentiable(problem, *take((given, design, held), draws), run_further, cut_short)
            whole = put(whole, draws, some)
        tied = tree_map(partial(constant_beside, anchor=value), (whole.w, whole.theta, whole.value, whole.optimum))
        w, theta, kept, optimum = noticed(tied, ~defined, _OUT_OF_REACH)
        return design._replace(w=w, theta=theta, value=kept, optimum=optimum)

    feasible = problem.feasible(design.value)
    here, finished = _Linearized(saddle), (design.converged | (not cut_short)) & feasible
    if len(draws := (finished & (here.gain > _NEAR)).nonzero()[:, 0]):
        dual = put(design.dual, draws, run_further(*take((given, design.dual), draws), held is not None))
        here = _Linearized(saddle := Saddle(problem, links, dual, held))
    if len(draws := (finished & (here.gain > _SETTLED)).nonzero()[:, 0]):
        here = _Linearized(saddle := saddle.at(_polished(saddle, draws)))

    value = saddle.objective(saddle.point)
    reached = 1 / design.value if problem.objective.minimised else design.value
    gap = ((value.detach() - reached) / saddle.unit).abs() / saddle.size
    short = ~feasible | (here.gain > _GAIN_LEFT) | (gap > torch.where(finished, _OTHER_OPTIMUM, _GAP_LEFT))
    twins = noticed((aligned(links, here.w, here.phi, Ring(1)), here.phi.conj_physical(), value), short, _STOPPED_SHORT)
    w, theta, value = map(with_gradient_of, (design.w, design.theta, design.value), twins)
    return design._replace(w=w, theta=theta, value=value, optimum=(twins[0].to(w.dtype), twins[1].to(w.dtype)))
