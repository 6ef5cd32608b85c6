"""When the quasi-Newton solver reconsiders who is served."""

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.search.state import State
from torchcf.solvers.uplink.selection import MARGIN, selection_pays

ROUNDS_AFTER_A_JUMP = 40
"""The rounds that a draw needs after a jump. One that has not settled so long before the limit selects at once."""

_EVERY = 4
"""Rounds between two looks at whether a draw has settled. They are those in which the metric is made anew."""
_SETTLED, _STALE = 1e-6, 10
"""A draw has settled when a trial predicts less than this share, or so many rounds have brought no better design.

Earlier, the surface may still be learning to serve the streams that a selection would drop."""


class Selector:
    """When a run selects: once a draw has settled, or when its `rounds`, if given, are about to run out."""

    def __init__(self, links: Links, stations: int, rounds: int | None, tolerance: float) -> None:
        self.settled, self.may_read = max(_SETTLED, tolerance), tolerance > 0 or links.direct.is_cpu
        self.tolerance = tolerance or _SETTLED / 100
        self.deadline = -1 if rounds is None else (rounds - ROUNDS_AFTER_A_JUMP) // _EVERY * _EVERY
        if rounds is not None and self.deadline < ROUNDS_AFTER_A_JUMP:
            # A short run gains by it only where some streams must go.
            self.deadline = 0 if links.users * links.streams > stations * links.antennas else -1

    def due(self, problem: DualProblem, state: State, index: int) -> Tensor | None:
        """The draws (S) that select in this round, or None if none does."""
        if index % _EVERY:
            return None
        value, best = state.evaluation.value, state.best
        bound, _ = problem.bound(state.evaluation, state.predicted)
        stuck = (best.age >= _STALE) & (bound < best.value * (1 + MARGIN))
        settled = stuck | (state.predicted.abs() <= self.settled * value)
        due = (settled | (index == self.deadline)) & awaits_selection(state)
        return None if self.may_read and not due.any() else due


def selector_for(
    problem: DualProblem, links: Links, stations: int, rounds: int | None, tolerance: float
) -> Selector | None:
    """Only the sum-rate gains by switching streams off."""
    choice = problem.linear and links.targets is None and selection_pays(links, stations)
    return Selector(links, stations, rounds, tolerance) if choice else None


def awaits_selection(state: State) -> Tensor:
    """Whether a draw has risen since its streams were last selected, so that it may not stop yet."""
    return state.best.value > state.selected_at * (1 + 10 * MARGIN)
