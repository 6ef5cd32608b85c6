"""Phases of few bits: fix them on the grid a share at a time, then search among neighbouring levels."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.surfaces.base import nearest_level
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink.iteration import Iteration
from torchcf.solvers.uplink.messages import first_pass
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import State
from torchcf.tensors import choose

_FIXED_SHARES = (0.3, 0.5, 0.65, 0.8, 0.9)
"""The phases that stay free make up for each rounding. The steps shrink because ever fewer are left to do so."""
_CANDIDATES = 6
"""Moves that a round of the local search tries. The slope ranks them well, and each costs a pass."""


def stage_rounds(rounds: int) -> list[int]:
    """Half of the rounds for continuous phases, an eighth each to fix them and to search, and a quarter for W."""
    later = [rounds // 40] * len(_FIXED_SHARES) + [rounds // 8, -(-rounds // 4)]
    return [rounds - sum(later), *later]


def onto_grid(
    problem: DualProblem, links: Links, design: Design, bits: int, rounds: list[int], tolerance: float, run: Run
) -> Design:
    """Go on from the continuous `design`, for the `rounds` of each later stage."""
    plain, search = partial(Iteration, problem), partial(LocalSearch, problem, bits)
    stages: list[tuple[Callable[[Ring], Iteration], float]] = [
        *((plain, share) for share in _FIXED_SHARES),
        (search, 1),
        (plain, 1),
    ]
    assert design.dual is not None
    free = torch.ones_like(design.dual.surface)
    for (make, share), count in zip(stages, rounds, strict=True):
        if not count:
            continue
        assert design.dual is not None
        angle, free = _fix(design.dual.surface, free, bits, round(share * links.elements))
        method, movable = make(run.ring), torch.cat([free, torch.ones_like(design.dual.uplink)], 1)
        state = method.begin(links, design.dual._replace(surface=angle), run.ring, movable)
        # Only the last stage decides whether a draw has converged.
        after = design._replace(converged=torch.ones_like(design.converged))
        design = iterate(method, state, count, tolerance, run, after)
    return design


def rounded(problem: DualProblem, design: Design, bits: int | None) -> Design:
    """With the phases that the surface could apply, for a trace."""
    if not bits or design.dual is None:
        return design
    phi = problem.surface.coefficients(nearest_level(design.dual.surface, bits))
    return design._replace(theta=phi.conj_physical().to(design.theta.dtype))


def _fix(angle: Tensor, free: Tensor, bits: int, count: int) -> tuple[Tensor, Tensor]:
    """Round and fix phases until `count` are fixed, first those that are nearest to a level."""
    level = nearest_level(angle, bits)
    distance = torch.where(free > 0, (angle - level).abs(), -1)
    free = torch.ones_like(angle).scatter(1, distance.argsort(dim=1, stable=True)[:, :count], 0.0)
    return torch.where(free > 0, angle, level), free


class LocalSearch(Iteration):
    """A round tries the few most promising one-level moves of a phase, keeps each that helps, and refits W."""

    def __init__(self, problem: DualProblem, bits: int, ring: Ring) -> None:
        super().__init__(problem, ring)
        self.level = 2 * math.pi / 2**bits

    def step(self, state: State, index: int, ring: Ring) -> State:
        links, at, surface = state.links, state.evaluation, self.problem.surface
        angle = self.problem.free(at.x)
        changes = (surface.coefficients(angle + sign * self.level) - at.channel.phi for sign in (1, -1))
        up, down = ((state.gradient * change).real for change in changes)
        turn = torch.where(up > down, self.level, torch.full_like(angle, -self.level))
        for element in up.maximum(down).topk(min(_CANDIDATES, links.elements)).indices.split(1, 1):
            x = at.x.scatter_add(1, element, turn.gather(1, element))
            trial = first_pass(self.problem, links, x, state.multipliers, ring)
            helps = trial.value > at.value + 1e-9 * at.value.abs()  # Rounding error must not decide.
            at = choose(ring.broadcast(helps), trial, at)
        state, point = self.move_multipliers(state._replace(evaluation=at), ring)
        return super().step(state._replace(search=state.search.moved_to(point)), index, ring)
