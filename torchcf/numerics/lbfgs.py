"""Batched L-BFGS that climbs. Every draw has its own line search, and an iteration costs one evaluation.

A draw whose trial point fails the Armijo test stays where it is and shortens its step, while the others
move on. So no draw waits for another, and the host reads no value.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.tensors import NEGLIGIBLE, choose, known

MEMORY = 8
"""Steps that are remembered. From 6 to 20 take about as many rounds, and each one more costs time."""
_ARMIJO = 1e-4
"""The share of its predicted increase that a step must deliver: the usual value, which passes nearly any rise."""
_FIRST_SCALE = 2.0
"""Of the metric, until a step has measured it. The metric errs on the short side, and a warm run has few steps."""
_SHORTEST = 1e-6
"""A search that has shortened its step this far has lost its way, and most of its memory, so it starts afresh."""
_LEAST_BEND = 1e-3
"""A step along which the slope fell by less than this share says nothing of the curvature, and is not remembered."""


class Point(NamedTuple):
    x: Tensor  # (S,n)
    value: Tensor  # (S)
    gradient: Tensor  # (S,n)
    metric: Tensor  # a guess at the diagonal of the inverse Hessian, up to scale, (S,n)
    reach: Tensor  # the most that each variable may move in one step, (S,n)


class Search(NamedTuple):
    point: Point
    moves: Tensor  # past steps, oldest first, (S,at most MEMORY,n); a row of zeros for one that is not remembered
    changes: Tensor  # how far the gradient fell along each
    scale: Tensor  # of the metric, (S,1)
    length: Tensor  # of the next trial, as a share of the full step, (S)

    @classmethod
    def at(cls, point: Point) -> "Search":
        empty, ones = point.x.new_zeros(len(point.x), 0, point.x.shape[1]), torch.ones_like(point.value)
        return cls(point, empty, empty, ones[:, None] * _FIRST_SCALE, ones)

    def propose(self) -> tuple[Tensor, Tensor]:
        """The next move (S,n), and the increase (S) that the gradient predicts for it."""
        direction = self._direction()
        excess = (direction.abs() / self.point.reach).amax(1)
        move = direction * (self.length / excess.clamp_min(1)).minimum(excess.reciprocal()).unsqueeze(1)
        return move, (self.point.gradient * move).sum(1)

    def accepts(self, predicted: Tensor, value: Tensor) -> Tensor:
        """Whether a trial with this value has risen enough. NaN never has."""
        return value - self.point.value >= _ARMIJO * predicted.clamp_min(0)

    def moved_to(self, point: Point) -> "Search":
        """The search at a point that no step of its own led to. It keeps what it knows of the curvature."""
        return self._replace(point=point, length=torch.ones_like(self.length))

    def restarted(self) -> "Search":
        """The search with all that it knew of the curvature forgotten, as after a jump."""
        empty, fresh = torch.zeros_like(self.moves), Search.at(self.point)
        return fresh._replace(moves=empty, changes=empty)

    def after(self, move: Tensor, predicted: Tensor, value: Tensor, accepted: Tensor, point: Point) -> "Search":
        """The search once the trial with `value` is judged. `point` is where it now stands, moved or not."""
        change = self.point.gradient - point.gradient
        bend = (move * change).sum(1)
        kept = accepted & (bend > _LEAST_BEND * predicted.abs())
        scale = (bend / (change.square() * point.metric).sum(1).clamp_min(NEGLIGIBLE**2)).unsqueeze(1)
        if known(kept):
            return Search(point, *self._remembering(move, change), scale, torch.ones_like(bend))
        move, change, scale = choose(kept, (move, change, scale), (*[torch.zeros_like(move)] * 2, self.scale))

        # After a failure, go to the top of the parabola. Along a slope that does not bend, go further.
        shorter = (0.5 * predicted / (predicted + self.point.value - value)).nan_to_num(0).clamp(0.1, 0.5)
        length = torch.where(accepted, (2 * self.length).clamp_max(1e3), self.length * shorter)
        lost = length < _SHORTEST
        scale = scale.masked_fill(lost.unsqueeze(1), _FIRST_SCALE)
        return Search(point, *self._remembering(move, change), scale, length.masked_fill(kept | lost, 1))

    def _remembering(self, move: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        moves = torch.cat([self.moves[:, 1 - MEMORY :], move.unsqueeze(1)], 1)
        return moves, torch.cat([self.changes[:, 1 - MEMORY :], change.unsqueeze(1)], 1)

    def _direction(self) -> Tensor:
        """The two-loop recursion, with each loop done as one triangular solve."""
        s, y, gradient = self.moves, self.changes, self.point.gradient.unsqueeze(1)
        metric = (self.scale * self.point.metric).unsqueeze(1)
        if not s.shape[1]:
            return (gradient * metric).squeeze(1)
        triangle = torch.bmm(s, y.mT)
        curvatures = triangle.diagonal(0, 1, 2)
        curvatures.masked_fill_(curvatures == 0, 1)
        alpha = torch.linalg.solve_triangular(triangle.mT, torch.bmm(gradient, s.mT), upper=False, left=False)
        middle = (gradient - torch.bmm(alpha, y)) * metric
        beta = curvatures.unsqueeze(1) * alpha - torch.bmm(middle, y.mT)
        beta = torch.linalg.solve_triangular(triangle, beta, upper=True, left=False)
        return (middle + torch.bmm(beta, s)).squeeze(1)
