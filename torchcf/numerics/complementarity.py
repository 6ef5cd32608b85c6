"""Batched quasi-Newton steps for x ≥ 0 and f(x) ≥ 0 with x·f(x) = 0, where f rises and is not defined everywhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.tensors import choose, leaves, may_stop, put, take

_STEPS = 25
"""A warm start takes two or three. A cold one beside a pole takes some fifteen."""
_DIFFERENCE = 1e-6
"""Of the scale of x. It is taken downwards, away from any pole."""
_SHORTER, _RETREAT = 0.4, 0.7
"""What is kept of a step that failed, and of a first x at which f is not defined."""
_RETREATS = 8
"""By then less than a tenth of that x is left, so the last retreat goes to 0."""
_ROUNDING = 1e-5
"""Within this residual, a step that fails has met the rounding of f, and ends the search."""
_SMALL = 30_000
"""Numbers in a probe. Below that a step costs the same for any number of draws, so none is taken out."""
_SLOW = 0.5
"""A step that keeps more than this share of the residual has a Jacobian that is out of date."""


class Probe(NamedTuple):
    """f at one x. Each tensor leads with the draws."""

    x: Tensor  # (S,n)
    f: Tensor  # (S,n); NaN where it is not defined
    slope: Tensor  # of a function that the solution minimises. It has the signs of f, but is less linear
    scale: Tensor  # a change in x that matters to f, (S,n)
    context: Any  # what the function needs for the next x, and what its caller wants back

    @property
    def residual(self) -> Tensor:
        return torch.where(self.x > 0, self.f, self.f.clamp_max(0)).abs().amax(1).nan_to_num(torch.inf)


Function = Callable[[Any, Tensor], Probe]
"""From a context and an x."""


def solved(function: Function, here: Probe, jacobian: Tensor, tolerance: Tensor) -> tuple[Probe, Tensor]:
    """The solution to a `tolerance` (S), and the Jacobian (S,n,n) for the next call. One of zeros is not known."""
    for retreat in range(1, _RETREATS + 1):
        if may_stop(defined := here.residual.isfinite()):
            break
        here = choose(defined, here, function(here.context, here.x * (_RETREAT**retreat if retreat < _RETREATS else 0)))
    outdated = (jacobian == 0).flatten(1).all(1)
    return _iterated(function, here, jacobian, tolerance, outdated, torch.ones_like(tolerance), _STEPS)


def _iterated(
    function: Function, here: Probe, jacobian: Tensor, tolerance: Tensor, outdated: Tensor, length: Tensor, steps: int
) -> tuple[Probe, Tensor]:
    for step in range(steps):
        residual = here.residual
        if may_stop(done := (residual <= tolerance) | (length < _DIFFERENCE)):
            break
        if _worth_a_copy(here, done):  # The others go on alone.
            draws = (~done).nonzero()[:, 0]
            rest = _iterated(function, *take((here, jacobian, tolerance, outdated, length), draws), steps - step)
            return put((here, jacobian), draws, rest)
        if not may_stop(done | ~outdated):
            jacobian = _differences(function, here).where(outdated.view(-1, 1, 1), jacobian)

        trial = function(here.context, (here.x + length.unsqueeze(1) * _newton(here, jacobian)).clamp_min(0))
        falls = ((here.slope + trial.slope) * (trial.x - here.x)).sum(1) < 0  # By the trapezoid rule.
        better = (falls | (trial.residual < _SLOW * residual)) & trial.residual.isfinite() & ~done
        move, change = (trial.x - here.x).unsqueeze(2), (trial.f - here.f).unsqueeze(2)
        direction = move / here.scale.unsqueeze(2).square()
        broyden = jacobian + (change - jacobian @ move) @ direction.mT / (direction.mT @ move)
        jacobian, here = choose(better, (broyden, trial), (jacobian, here))
        # A step that fails with a fresh Jacobian is shortened, and one that fails with an old one gets a fresh one.
        fresh = outdated | (length < 1)
        length = torch.where(better, 1, torch.where(fresh & ~done, length * _SHORTER, length))
        length = length * (better | (residual > _ROUNDING))
        outdated = torch.where(better, trial.residual > _SLOW * residual, ~fresh)
    return here, jacobian


def _worth_a_copy(here: Probe, done: Tensor) -> bool:
    return done.is_cpu and bool(2 * done.sum() > len(done)) and sum(x.numel() for x in leaves(here)) > _SMALL


def _differences(function: Function, here: Probe) -> Tensor:
    """All n of them as one batch."""
    (draws, size), steps = here.x.shape, _DIFFERENCE * here.scale
    context = take(here.context, torch.arange(draws, device=steps.device)[:, None].expand(-1, size).flatten())
    lower = function(context, (here.x.unsqueeze(1) - torch.diag_embed(steps)).flatten(0, 1)).f.view(draws, size, size)
    return ((here.f.unsqueeze(1) - lower) / steps.unsqueeze(2)).mT.nan_to_num(0, 0, 0)


def _newton(here: Probe, jacobian: Tensor) -> Tensor:
    """The step to f = 0 in the free entries. The others, whose own step would pass 0, go to 0."""
    slopes = jacobian.diagonal(0, 1, 2).abs().maximum(_DIFFERENCE / here.scale)
    free = here.x * slopes > here.f
    own = torch.eye(here.x.shape[1], dtype=torch.bool, device=here.x.device)
    system = torch.where(own, slopes.unsqueeze(2) * (1 + _DIFFERENCE), jacobian * free.unsqueeze(2))
    step = torch.linalg.solve_ex(system, -torch.where(free, here.f, here.x * slopes)).result
    step = step.where(free, -here.x).nan_to_num(0, 0, 0)
    downhill = (here.slope * step.maximum(-here.x)).sum(1, keepdim=True) < 0
    return step.where(downhill, -here.f / slopes)  # Each entry on its own is always downhill.
