"""One climb from a given point. With rate targets, a search for a design that meets them comes first."""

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
"""The search for a feasible start may take one in so many of the rounds. It mostly needs one or two."""
_PRELUDE = 4
"""So may the climb without deferred constraints. It stops at a looser tolerance, since it only chooses the optimum."""


class _ToTargets(Iteration):
    """The rounds on a problem of least power, which can also prove that no design meets the targets."""

    problem: LeastPowerProblem

    def extract(self, state: State, ring: Ring) -> Design:
        impossible = self.problem.impossible(state.evaluation) & (state.incumbent.value < 0)
        return super().extract(state, ring)._replace(impossible=impossible)


class _UntilFeasible(_ToTargets):
    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        (value, unsettled), found = super().progress(state), state.incumbent.value > 0
        return torch.where(found, 1, value), unsettled.where(~found, 0)


def climb(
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
    """Rounds from `point`, where `w` is the first design to beat. `movable` and `after` are for a later stage."""
    ring, impossible = run.ring, None
    if isinstance(problem, LeastPowerProblem):
        method: Iteration = _ToTargets(problem, ring, None, tolerance)
        return iterate(method, method.begin(links, point, ring, movable, w), rounds, tolerance, run, after)
    if links.targets is not None:
        method = _UntilFeasible(
            Feasibility(links, problem.surface, LeastPower(), problem.constraints[1:]), ring, None, tolerance
        )
        state = method.begin(links, point._replace(share=None), ring, movable, w)
        after = iterate(method, state, rounds // _FEASIBILITY, tolerance, run, after)
        assert after.dual is not None
        point, w, impossible = point._replace(surface=after.dual.surface), to_double(after.w), after.impossible
        after, rounds = after._replace(converged=after.converged | (after.value > 0)), rounds - rounds // _FEASIBILITY  # type: ignore[operator]
    elif (
        w is None
        and movable is None
        and problem.size
        and rounds >= _PRELUDE
        and any(x.deferred for x in problem.constraints)
    ):
        others = [constraint for constraint in problem.constraints[1:] if not constraint.deferred]
        method = Iteration(DualProblem(links, problem.surface, problem.objective, problem.power, others), ring)
        after = iterate(method, method.begin(links, point, ring), rounds // _PRELUDE, tolerance**0.75, run, after)
        assert after.dual is not None
        point, after, rounds = after.dual, after._replace(converged=after.converged | True), rounds - rounds // _PRELUDE
    selector = selector_for(problem, links, ring.size, rounds if movable is None else None, tolerance)
    method = Iteration(problem, ring, selector, tolerance)
    design = iterate(method, method.begin(links, point, ring, movable, w), rounds, tolerance, run, after)
    return design._replace(impossible=impossible)
