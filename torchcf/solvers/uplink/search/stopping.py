"""The rule that says when a draw of the quasi-Newton solver stops before its round limit.

It compares two numbers: the value of the dual uplink, and the merit of the best feasible design so far. They are equal
at the saddle point, and their difference is the gap. A draw stops for one of three reasons:

- Converged: the value has stopped moving, the last trial step predicted no increase, and the gap is small.
- Stalled: no better design has come for many rounds, and nothing suggests that one will.
- No gain since the selection: BS 0 has reconsidered who is served, whether or not it jumped to other users, and no
  better design has come for as long as a jump needs. This holds however wide the gap is, since the other users may
  never reach the best design.

`iterate` ends a draw whose value and residual have stayed quiet for `patience` rounds. So a draw that gives up, for
the second or third reason, reports a value that stands still and a residual of 0. A result calls all three "converged".
"""

import math

import torch
from torch import Tensor

from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.search.selector import ROUNDS_AFTER_A_JUMP, awaits_selection
from torchcf.solvers.uplink.search.state import State
from torchcf.tensors import NEGLIGIBLE, known

STALL_ROUNDS = 15
"""Rounds without a better design after which a draw may count as stalled. The prices and T can circle a saddle point
for ever, so convergence alone would not end every draw."""

_QUIET_ROUNDS = 2
"""Quiet rounds in a row that end a draw. One alone may be a chance pause of the prices."""
_GAP_IN_TOLERANCES = 100
"""The gap that a converged draw may keep, as a multiple of the tolerance. A small error in the prices opens a gap in
proportion to itself, but moves the value only by its square, so the gap closes later than the value settles."""
_SMALL_GAP = 1e-4
"""The relative gap above which a feasible draw has not stalled: a slow ascent may still be under way."""
_DEFAULT_DECADES, _STALL_ROUNDS_A_DECADE = 8, 6
"""The default tolerance is 1e-8. Each decade below it adds so many rounds to `STALL_ROUNDS`, and divides the small gap
by ten, so that a stricter tolerance does give a more exact result."""
_LONGEST_WAIT_FACTOR = 3
"""The default `longest_wait`, as a multiple of the stall rounds. Some draws never close the stricter gap."""


class StoppingRule:
    """The stopping rule for one problem and tolerance.

    Args:
        problem: the problem that is solved.
        tolerance: the relative change below which a round is quiet.
        selects: whether BS 0 may jump to another set of users in this run.
        longest_wait: the rounds without a better design for which a strict tolerance insists on its smaller gap.

    Attributes:
        strict: whether the tolerance is below its default.
        patience: the quiet rounds in a row that end a draw. They cover one `period` of the slow multipliers.
    """

    def __init__(self, problem: DualProblem, tolerance: float, selects: bool, longest_wait: float | None) -> None:
        decades = max(-_DEFAULT_DECADES - math.log10(tolerance or 1), 0)
        self.problem, self.selects, self.strict = problem, selects, decades > 0
        self.stall_rounds = STALL_ROUNDS + _STALL_ROUNDS_A_DECADE * decades
        self.strict_gap = _SMALL_GAP / 10**decades
        self.longest_wait = _LONGEST_WAIT_FACTOR * self.stall_rounds if longest_wait is None else longest_wait
        self.patience = 1 if problem.fixed else _QUIET_ROUNDS + problem.period

    def remaining_gain(self, state: State) -> tuple[Tensor, Tensor]:
        """The value to watch (S), and the share of it that may still be gained (S), which is 0 if a draw gives up.

        A value that stands still is not enough: it also does so after a rejected step, and before the prices give a
        good design. So the share counts both the gap and the increase that the last trial step predicted.
        """
        best = state.best
        value, predicted = self.problem.bound(state.evaluation, state.predicted)
        gap, size = (value - best.value).abs(), best.value.abs().clamp_min(NEGLIGIBLE**2)
        share = (gap / _GAP_IN_TOLERANCES).maximum(predicted.abs()) / size
        if known(best.age < min(self.stall_rounds, ROUNDS_AFTER_A_JUMP)):  # It is too early for any draw to give up.
            return value, share
        gives_up = self.stalled(state, gap, size) | self.no_gain_since_selection(state)
        return torch.where(gives_up, best.value, value), share * ~gives_up

    def stalled(self, state: State, gap: Tensor, size: Tensor) -> Tensor:
        """The draws (S) whose best design is old, and that have no reason to wait. `size` is that design's |merit|."""
        best = state.best
        wide_gap = (gap > _SMALL_GAP * size) | ((gap > self.strict_gap * size) & (best.age < self.longest_wait))
        waits = wide_gap & self.problem.may_improve(best.value)
        # Targets, caps and floors first aim a margin inside their limits. Better designs come as that margin shrinks.
        for place, constraint in self.problem.overriding["provisional"]:
            keeps_a_margin = constraint.provisional(state.evaluation.multipliers.states[place])
            waits = waits if keeps_a_margin is None else waits | keeps_a_margin
        return (best.age >= self.stall_rounds) & ~waits

    def no_gain_since_selection(self, state: State) -> Tensor | bool:
        """The draws (S) that have long found no better design, and no clear gain since BS 0 last chose their users."""
        if not self.selects:
            return False
        # Beside further constraints, a design beats a good start only once their multipliers have settled again.
        wait = self.longest_wait if self.strict and len(self.problem.constraints) > 1 else ROUNDS_AFTER_A_JUMP
        return (state.best.age >= wait) & ~awaits_selection(state) & ~self.closing_in(state)

    def best_is_final(self, state: State, tolerance: float) -> Tensor:
        """The draws (S) whose best design more rounds with the same users would not improve."""
        converged = self.remaining_gain(state)[1] <= tolerance
        return (converged | (state.best.age >= self.stall_rounds)) & ~self.closing_in(state)

    def closing_in(self, state: State) -> Tensor:
        """The draws (S) whose steps have been shortened near a point that promises more than their best design."""
        best = state.best.value
        if state.step_scale is None:
            return torch.zeros_like(best, dtype=torch.bool)
        value, _ = self.problem.bound(state.evaluation, state.predicted)
        return (state.step_scale[:, 0] < 1) & (value > best + _SMALL_GAP * best.abs())
