"""Batched L-BFGS in which every draw has its own line search, and an iteration costs one evaluation.

A draw whose trial point fails the Armijo test stays where it is and shortens its step, while the others
move on. So no draw waits for another, and the host reads no value.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.tensors import NEGLIGIBLE, choose

MEMORY = 12
_ARMIJO = 1e-4
_LONGEST_MOVE = 2.0
"""Of any one variable in one step. The variables are angles and logarithms."""


class Point(NamedTuple):
    x: Tensor  # (S,n)
    value: Tensor  # (S)
    gradient: Tensor  # (S,n)
    metric: Tensor  # a guess at the diagonal of the inverse Hessian, up to scale, (S,n)
    extra: Tensor  # anything else that the evaluation found, (S,…)


class Search(NamedTuple):
    point: Point
    moves: Tensor  # past steps, oldest first, (S,MEMORY,n); unused rows are 0
    changes: Tensor  # what they did to the gradient
    length: Tensor  # of the next trial, as a share of the full step, (S)

    @classmethod
    def at(cls, point: Point) -> "Search":
        empty = point.x.new_zeros(len(point.x), MEMORY, point.x.shape[1])
        return cls(point, empty, empty, torch.ones_like(point.value))


def advance(search: Search, evaluate: Callable[[Tensor], Point]) -> Search:
    """Try one step downhill."""
    point, direction = search.point, _direction(search)
    move = direction * (search.length[:, None] / (direction.abs().amax(1, keepdim=True) / _LONGEST_MOVE).clamp_min(1))
    trial = evaluate(point.x + move)
    slope, rise = (point.gradient * move).sum(1), trial.value - point.value
    accepted = (rise <= _ARMIJO * slope.clamp_max(0)) & trial.gradient.sum(1).isfinite()

    change = trial.gradient - point.gradient
    convex = (move * change).sum(1) > -1e-3 * slope
    history = search.moves, search.changes
    pushed = tuple(torch.cat([old[:, 1:], new[:, None]], 1) for old, new in zip(history, (move, change), strict=True))
    moves, changes = choose(accepted & convex, pushed, history)

    # After a failure, go to the minimum of the parabola. Along a concave slope, go further.
    shorter = search.length * (-0.5 * slope / (rise - slope)).nan_to_num(0).clamp(0.1, 0.5)
    longer = torch.where(convex, 1, (2 * search.length).clamp_max(1e3))
    return Search(choose(accepted, trial, point), moves, changes, torch.where(accepted, longer, shorter))


def _direction(search: Search) -> Tensor:
    """The two-loop recursion, with each loop done as one triangular solve."""
    s, y, gradient, metric = search.moves, search.changes, search.point.gradient[:, None], search.point.metric
    products = torch.bmm(s, y.mT)
    curvatures = products.diagonal(dim1=1, dim2=2)
    triangle = products.triu() + torch.diag_embed((curvatures == 0).to(s.dtype))
    stiffness = (y[:, -1].square() * metric).sum(1)
    scale = torch.where(stiffness > NEGLIGIBLE**2, curvatures[:, -1] / stiffness, 1)

    alpha = torch.linalg.solve_triangular(triangle.mT, torch.bmm(gradient, s.mT), upper=False, left=False)
    middle = (gradient - torch.bmm(alpha, y)) * (scale[:, None] * metric)[:, None]
    beta = curvatures[:, None] * alpha - torch.bmm(middle, y.mT)
    beta = torch.linalg.solve_triangular(triangle, beta, upper=True, left=False)
    return -(middle + torch.bmm(beta, s))[:, 0]
