"""When the quasi-Newton solver reconsiders who is served."""

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.search.state import State
from torchcf.solvers.uplink.selection import MARGIN, selection_pays

ROUNDS_AFTER_A_JUMP = 40
"""The rounds that a draw needs to recover from a jump to another set of users. A draw that has not settled so many
rounds before the limit selects at once.
"""

_EVERY = 4
"""Rounds between two checks of whether a draw has settled. They coincide with the updates of the metric."""
_SETTLED, _IDLE_ROUNDS = 1e-6, 10
"""A draw has settled when a trial step predicts less than this relative increase, or when so many rounds have
brought no better design and U promises none. Before that, the surface may still be learning to serve the streams that
a selection would drop. A settled draw runs on: it is the `StoppingRule` that says when one has stalled.
"""
_CLEAR_GAIN = 10 * MARGIN
"""The relative gain after which a draw selects again. It is well above the gain for which a selection jumps, so that
the last digits of an ascent do not ask for a new one.
"""


class Selector:
    """The schedule of selections: a draw selects once it has settled, or when its `rounds` are about to run out.

    Attributes:
        deadline: the round in which every draw selects, whether or not it has settled; −1 if there is none. In a run
            too short to settle and then recover from a jump, it is 0 or −1.
        may_read: whether the host may read a tensor's value, to skip a selection that no draw needs.
    """

    def __init__(self, links: Links, stations: int, rounds: int | None, tolerance: float) -> None:
        self.settled, self.may_read = max(_SETTLED, tolerance), tolerance > 0 or links.direct.is_cpu
        self.tolerance = tolerance or _SETTLED / 100
        self.deadline = -1 if rounds is None else (rounds - ROUNDS_AFTER_A_JUMP) // _EVERY * _EVERY
        if rounds is not None and self.deadline < ROUNDS_AFTER_A_JUMP:
            # A short run selects at once, and only if the streams outnumber the antennas.
            self.deadline = 0 if links.wanted_streams > links.network_antennas(stations) else -1

    def due(self, problem: DualProblem, state: State, index: int) -> Tensor | None:
        """The draws (S) that select in this round, or None if none does."""
        if index % _EVERY:
            return None
        value, best = state.evaluation.value, state.best
        bound, _ = problem.bound(state.evaluation, state.predicted)
        idle = (best.age >= _IDLE_ROUNDS) & (bound < best.value * (1 + MARGIN))
        settled = idle | (state.predicted.abs() <= self.settled * value)
        due = (settled | (index == self.deadline)) & awaits_selection(state)
        return None if self.may_read and not due.any() else due


def selector_for(
    problem: DualProblem, links: Links, stations: int, rounds: int | None, tolerance: float
) -> Selector | None:
    """The selector of a run, or None if it needs none. Only the sum-rate gains by switching streams off."""
    choice = problem.linear and links.targets is None and selection_pays(links, stations)
    return Selector(links, stations, rounds, tolerance) if choice else None


def awaits_selection(state: State) -> Tensor:
    """The draws (S) whose best design has clearly improved since BS 0 last selected their streams."""
    return state.best.value > state.selected_at * (1 + _CLEAR_GAIN)
