"""The stages of one run from a given point.

Most problems have one stage. With rate targets, a search for a design that meets them comes first. With caps on
received power, a cold run first optimises the surface without them.
"""

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import LeastPower
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.least_power import Feasibility, LeastPowerProblem
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.search.iteration import Iteration
from torchcf.solvers.uplink.search.selector import selector_for
from torchcf.solvers.uplink.search.state import State
from torchcf.tensors import to_double

_FEASIBILITY = 3
"""The search for a feasible start may take one in so many of the rounds. It mostly needs only one or two rounds."""
_PRELUDE = 4
"""The stage without the deferred constraints may take one in so many of the rounds. It stops at a looser tolerance,
since it only chooses which local optimum the run goes to.
"""


class _ToTargets(Iteration):
    """The rounds on a problem of least power, which can also prove that no design meets the targets."""

    problem: LeastPowerProblem

    def extract(self, state: State, ring: Ring) -> Design:
        impossible = self.problem.impossible(state.evaluation) & (state.best.value < 0)
        return super().extract(state, ring)._replace(impossible=impossible)


class _UntilFeasible(_ToTargets):
    """The same rounds, which stop a draw as soon as it has a design that meets the targets."""

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        (value, unsettled), found = super().progress(state), state.best.value > 0
        return torch.where(found, 1, value), unsettled.where(~found, 0)


def optimize_from(
    problem: DualProblem,
    links: Links,
    point: Dual,
    rounds: int,
    tolerance: float,
    run: Run,
    w: Tensor | None = None,
    movable: Tensor | None = None,
    after: Design | None = None,
) -> Design:
    """Run all stages from `point`, in at most `rounds` rounds, and return the best design.

    `w` is the first design to beat. `movable` is 0 for each entry of x that stays fixed. `after` is the design of an
    earlier stage, from which the rounds and the symbols are counted on.
    """
    ring, impossible = run.ring, None
    if isinstance(problem, LeastPowerProblem):
        method: Iteration = _ToTargets(problem, ring, None, tolerance)
        return iterate(method, method.begin(links, point, ring, movable, w), rounds, tolerance, run, after)

    if links.targets is not None:
        after = _feasible_start(problem, links, point, rounds // _FEASIBILITY, tolerance, run, w, movable, after)
        assert after.dual is not None
        point, w, impossible = point._replace(surface=after.dual.surface), to_double(after.w), after.impossible
        rounds -= rounds // _FEASIBILITY
    elif w is None and movable is None and rounds >= _PRELUDE and (easier := _without_deferred(problem, links)):
        method = Iteration(easier, ring)
        after = iterate(method, method.begin(links, point, ring), rounds // _PRELUDE, tolerance**0.75, run, after)
        assert after.dual is not None
        point, after = after.dual, after._replace(converged=torch.ones_like(after.converged))
        rounds -= rounds // _PRELUDE

    selector = selector_for(problem, links, ring.size, rounds if movable is None else None, tolerance)
    method = Iteration(problem, ring, selector, tolerance)
    design = iterate(method, method.begin(links, point, ring, movable, w), rounds, tolerance, run, after)
    return design._replace(impossible=impossible)


def _feasible_start(
    problem: DualProblem,
    links: Links,
    point: Dual,
    rounds: int,
    tolerance: float,
    run: Run,
    w: Tensor | None,
    movable: Tensor | None,
    after: Design | None,
) -> Design:
    """The first design that meets the rate targets, on the way to least power. A draw that has one has converged."""
    feasibility = Feasibility(links, problem.surface, LeastPower(), problem.constraints[1:])
    method = _UntilFeasible(feasibility, run.ring, None, tolerance)
    state = method.begin(links, point._replace(share=None), run.ring, movable, w)
    found = iterate(method, state, rounds, tolerance, run, after)
    assert found.value is not None
    return found._replace(converged=found.converged | (found.value > 0))


def _without_deferred(problem: DualProblem, links: Links) -> DualProblem | None:
    """The problem without its `deferred` constraints, or None if it has none or has no surface."""
    if not problem.size or not any(constraint.deferred for constraint in problem.constraints):
        return None
    others = [constraint for constraint in problem.constraints[1:] if not constraint.deferred]
    return DualProblem(links, problem.surface, problem.objective, problem.power, others)
