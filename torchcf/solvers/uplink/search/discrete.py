"""Phases of few bits: fix them on the grid a share at a time, then search among neighbouring levels."""

import math

import torch
from torch import Tensor

from torchcf.model.audit import TOLERANCE, off_grid
from torchcf.model.links import Links
from torchcf.model.surfaces.base import nearest_level
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.messages import first_pass
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.search.iteration import Iteration
from torchcf.solvers.uplink.search.stages import optimize_from
from torchcf.solvers.uplink.search.state import State
from torchcf.tensors import choose

_FIXED_SHARES = (0.3, 0.5, 0.65, 0.8, 0.9), (0.5, 0.7, 0.85)
"""The shares of the phases that are fixed on the grid after each stage, for two sweeps.

The phases that stay free make up for each rounding, and the stages shrink because ever fewer are left to do so. The
second sweep frees half of the phases again. It ends at another point of the grid, and the better one is kept.
"""
_CANDIDATES = 6
"""The moves that a round of the local search tries. A few suffice, since the gradient ranks them well, and each
costs a pass of the ring.
"""
_GROUPS = 2
"""The groups of moves that the rounds try in turn: the best ranked, and the next best. The second is needed because
the gradient overrates a move that spoils a null.
"""


def stage_rounds(rounds: int) -> list[int]:
    """The rounds of each stage: half for continuous phases, a fifth to fix them, an eighth to search, a sixth for W."""
    later = [count for shares in _FIXED_SHARES for count in (*[rounds // 40] * len(shares), rounds // 16)]
    later.append(-(-rounds // 6))
    return [rounds - sum(later), *later]


def onto_grid(
    problem: DualProblem,
    links: Links,
    design: Design,
    bits: int,
    rounds: list[int],
    tolerance: float,
    run: Run,
    warm: Design | None,
) -> Design:
    """Go on from the continuous `design`, for the `rounds` of each later stage. A better `warm` one is kept."""
    assert design.dual is not None
    ring, counts, free = run.ring, iter(rounds), torch.ones_like(design.dual.surface)

    def fixed(design: Design, share: float) -> tuple[Dual, Tensor, Design]:
        """The point with that share of its phases on the grid, what may still move, and the counts so far."""
        nonlocal free
        assert design.dual is not None
        angle, free = _fix(design.dual.surface, free, bits, round(share * links.elements))
        movable = torch.cat([free, torch.ones_like(design.dual.uplink)], 1)
        # Only the last stage decides whether a draw has converged.
        return design.dual._replace(surface=angle), movable, design._replace(converged=design.converged | True)

    def stage(method: Iteration, design: Design, share: float) -> Design:
        if not (count := next(counts)):
            return design
        point, movable, after = fixed(design, share)
        return iterate(method, method.begin(links, point, ring, movable), count, tolerance, run, after)

    swept = None
    for shares in _FIXED_SHARES:
        for share in shares:
            design = stage(Iteration(problem, ring), design, share)
        design = swept = _at_least(swept, stage(LocalSearch(problem, bits, ring), design, 1), bits, ring)
    point, movable, after = fixed(design, 1)
    shown = run.seeing(lambda found: _at_least(warm, found, bits, Ring(ring.size)))
    return _at_least(
        warm, optimize_from(problem, links, point, rounds[-1], tolerance, shown, None, movable, after), bits, ring
    )


def _at_least(earlier: Design | None, design: Design, bits: int, ring: Ring) -> Design:
    """The better of `design` and an `earlier` one that is on the grid, draw by draw. Freeing the phases can lose."""
    if earlier is None:
        return design
    assert earlier.value is not None and design.value is not None
    sent = ring.sent
    kept = ring.broadcast((earlier.value > design.value) & (off_grid(earlier.theta, bits).amax(1) <= TOLERANCE))
    symbols = design.symbols + (ring.sent - sent)
    kept_parts = choose(kept, *((x.w, x.theta, x.dual, x.value) for x in (earlier, design)))
    return design._replace(symbols=symbols, **dict(zip(("w", "theta", "dual", "value"), kept_parts, strict=True)))  # type: ignore[arg-type]


def rounded(problem: DualProblem, design: Design, bits: int | None) -> Design:
    """The design with its phases rounded to the grid, so that a trace shows what the surface could apply."""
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
        assert state.gradient is not None and state.search is not None
        angle, search = self.problem.free(at.x), state.search
        changes = (surface.coefficients(angle + sign * self.level) - at.channel.phi for sign in (1, -1))
        up, down = ((state.gradient * change).real for change in changes)
        turn = torch.where(up > down, self.level, torch.full_like(angle, -self.level))
        groups = up.maximum(down).topk(min(_GROUPS * _CANDIDATES, links.elements)).indices.split(_CANDIDATES, 1)
        for element in groups[index % len(groups)].split(1, 1):
            x = at.x.scatter_add(1, element, turn.gather(1, element))
            trial = first_pass(self.problem, links, x, at.multipliers, ring)
            helps = trial.value > at.value + 1e-9 * at.value.abs()  # Rounding error must not decide.
            at = choose(ring.broadcast(helps), trial, at)
        state, point = self.next_point(state._replace(evaluation=at), ring)
        return super().step(state._replace(search=search.moved_to(point)), index, ring)
