"""A round of the quasi-Newton solver: one L-BFGS trial in the surface and the uplink, and one step of the prices."""

import math

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.lbfgs import Point, Search
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.messages import first_pass, second_pass, send_surface, share_precoder, sum_gram
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.recovery import repaired
from torchcf.solvers.uplink.search.selector import ROUNDS_AFTER_A_JUMP, Selector, awaits_selection
from torchcf.solvers.uplink.search.state import BestDesign, State
from torchcf.solvers.uplink.selection import reselected
from torchcf.solvers.uplink.state import Candidate
from torchcf.tensors import NEGLIGIBLE, choose, known

_METRIC_EVERY = 4
"""Rounds between two updates of the metric, once the first so many have passed. It then changes slowly."""
_PATIENCE = 2
"""Quiet rounds that end a draw. One alone may be a lucky pause of the prices."""
_GAP = 100
"""The gap that may be left, in tolerances. It is of first order in the prices' error, and the value of second."""
_STALE, _SMALL_GAP = 15, 1e-4
"""Rounds without a better design end a draw too, because the prices and T can circle a saddle. But not while the
uplink's value is more than a small gap above or below the best design's: a slow climb may then be under way."""
_STALE_A_DECADE = 6
"""More of such rounds for each decade by which the tolerance is below its default. The small gap shrinks with it."""
_LONG_WAIT = 3
"""Times those rounds, after which the default's small gap will do. Some draws never close a smaller one."""
_DAMPING = 0.375
"""In those further rounds the prices take a quarter of their step, which ends the circling."""
_CIRCLING_ROUNDS, _STEP_SHRINK = 15, 0.2
"""Beside a cap or a floor the value need not be concave in T at fixed prices. T then runs ahead of the prices, and
circles the optimum. So after every so many rounds without a better design, its steps keep this share of their reach."""
_STEP_GROWTH = 1.05
"""Each better design lengthens them again by this factor, so that a draw that had only paused is not held back."""


class Iteration:
    """The rounds on one problem, for `iterate`. It counts the symbols sent since it was made.

    Attributes:
        longest_wait: the rounds without a better design for which it insists on the gap that its tolerance asks for.
    """

    def __init__(
        self, problem: DualProblem, ring: Ring, selector: Selector | None = None, tolerance: float = 0
    ) -> None:
        self.problem, self.selector, self.sent_before = problem, selector, ring.sent
        decades = max(-8 - math.log10(tolerance or 1), 0)
        self.stale, self.damped = _STALE + _STALE_A_DECADE * decades, decades > 0
        self.small_gap, self.longest_wait = _SMALL_GAP / 10**decades, _LONG_WAIT * self.stale
        self.patience = 1 if problem.fixed else _PATIENCE + problem.period

    def begin(
        self, links: Links, dual: Dual, ring: Ring, movable: Tensor | None = None, w: Tensor | None = None
    ) -> State:
        """The state at a given point. A precoder `w` for that point is the first design to beat."""
        problem, x = self.problem, torch.cat([dual.surface, dual.uplink], 1)
        channel = send_surface(problem, links, x, ring)
        at = sum_gram(problem, links, x, channel, problem.first_multipliers(links, channel, dual, ring), ring)
        zeros = torch.zeros_like(at.value)
        silent = channel.h.new_zeros(*channel.h.shape[:2], channel.h.shape[3], links.users * links.streams)
        state = State(
            links,
            movable,
            at,
            BestDesign(zeros - torch.inf, silent, channel.phi, problem.dual(at), zeros),
            zeros,
            zeros,
        )
        if links.caps is not None:
            state = state._replace(step_scale=zeros.unsqueeze(1) + 1)
        if w is not None:
            state = state._replace(best=self.keep_best(state, share_precoder(problem, links, channel, w, ring), ring))
        if problem.fixed:  # No trial needs a gradient, and the first round often ends the run.
            return state
        state, point = self.next_point(state, ring)
        return state._replace(search=Search.at(point), predicted=at.value)

    def step(self, state: State, index: int, ring: Ring) -> State:
        """Round `index`, in the order of docs/uplink.md."""
        if (search := state.search) is None:
            return self.move_multipliers(state, ring)[0]

        # The first pass tries a step in the surface and in T. BS 0 may then choose other users.
        move, predicted = search.propose()
        at = state.evaluation
        trial = first_pass(self.problem, state.links, at.x + move, at.multipliers, ring)
        accepted = ring.broadcast(search.accepts(predicted, trial.value))
        state, jumped = self.select(state._replace(evaluation=choose(accepted, trial, at)), index)

        if state.step_scale is not None:
            state = state._replace(step_scale=self.next_step_scale(state, state.step_scale, jumped))
        if ends_period := bool(self.problem.period) and (index + 1) % self.problem.period == 0:
            state = state._replace(evaluation=self.problem.shifted(state.links, state.evaluation))

        # The second pass gives a design, the multipliers' step, and the gradient for the next trial.
        keeps_metric = index > _METRIC_EVERY and index % _METRIC_EVERY
        state, point = self.next_point(state, ring, search.point.metric if keeps_metric else None)
        search = search.moved_to(point) if ends_period else search.after(move, predicted, trial.value, accepted, point)
        if jumped is not None and known(jumped) is not False:
            search = choose(jumped, search.restarted(), search)
        return state._replace(search=search, predicted=predicted)

    def next_step_scale(self, state: State, step_scale: Tensor, jumped: Tensor | None) -> Tensor:
        """The share of its reach for the next step. It shrinks where a draw circles, and a jump restores it."""
        best = state.best
        circling = (best.age % _CIRCLING_ROUNDS == _CIRCLING_ROUNDS - 1) & self.problem.feasible(best.value)
        step_scale = step_scale.where(~circling.unsqueeze(1), step_scale * _STEP_SHRINK)
        step_scale = step_scale.where(best.age.unsqueeze(1) > 0, (step_scale * _STEP_GROWTH).clamp_max(1))
        return step_scale if jumped is None else step_scale.masked_fill(jumped.unsqueeze(1), 1)

    def closing_in(self, state: State) -> Tensor:
        """The draws (S) whose steps have shrunk round a point that promises more than their best design."""
        best = state.best.value
        if state.step_scale is None:
            return torch.zeros_like(best, dtype=torch.bool)
        value, _ = self.problem.bound(state.evaluation, state.predicted)
        return (state.step_scale[:, 0] < 1) & (value > best + _SMALL_GAP * best.abs())

    def select(self, state: State, index: int) -> tuple[State, Tensor | None]:
        """BS 0 reconsiders who is served, in the draws where that is due. It also says which of them jumped (S)."""
        if self.selector is None or (due := self.selector.due(self.problem, state, index)) is None:
            return state, None
        chosen, gains = reselected(self.problem, state.links, state.evaluation, due)
        # A jump may lead nowhere, so it waits until the incumbent is final.
        urgent = index == self.selector.deadline
        final = (self.unsettled(state)[1] <= self.selector.tolerance) | (state.best.age >= self.stale)
        jumps = gains & ((final & ~self.closing_in(state)) | urgent)
        selected_at = (
            state.selected_at if urgent else torch.where(due & (jumps | ~gains), state.best.value, state.selected_at)
        )
        return state._replace(evaluation=choose(jumps, chosen, state.evaluation), selected_at=selected_at), jumps

    def move_multipliers(self, state: State, ring: Ring) -> tuple[State, Tensor]:
        """The second pass, and the incumbent that BS 0 makes of it. It also gives the gradient in φ by way of H."""
        problem, links, at = self.problem, state.links, state.evaluation
        exponent = (state.best.age >= _STALE).unsqueeze(1).double() * -_DAMPING + 0.5 if self.damped else 0.5
        predicted = state.predicted if state.search or problem.fixed else None
        reply = second_pass(problem, links, at, ring, exponent, predicted)
        best = self.keep_best(state, reply.candidate, ring)
        at = problem.evaluate(links, at.x, at.channel, reply.gram, reply.multipliers)
        return state._replace(evaluation=at, best=best, gradient=reply.gradient), reply.channel_gradient

    def next_point(self, state: State, ring: Ring, metric: Tensor | None = None) -> tuple[State, Point]:
        """`move_multipliers`, and the point that the next trial must beat."""
        state, channel_gradient = self.move_multipliers(state, ring)
        problem, at = self.problem, state.evaluation
        assert state.gradient is not None
        gradient = problem.gradient(at, state.gradient)
        metric = problem.metric(at, channel_gradient) if metric is None else metric
        if state.movable is not None:
            gradient, metric = gradient * state.movable, metric * state.movable
        max_step = problem.max_step(at) if state.step_scale is None else problem.max_step(at) * state.step_scale
        return state, Point(at.x, at.value, gradient, metric, max_step)

    def keep_best(self, state: State, candidate: Candidate, ring: Ring) -> BestDesign:
        """Make a candidate feasible, and keep it if it is the best so far. That verdict goes out with the next φ."""
        at, best = state.evaluation, state.best
        value, w = repaired(self.problem, state.links, at.channel, candidate, ring)
        new = BestDesign(value, w, at.channel.phi, self.problem.dual(at), torch.zeros_like(value))
        older = BestDesign(*best[:-1], best.age + 1)
        return choose(ring.broadcast(value > best.value), new, older)

    def unsettled(self, state: State) -> tuple[Tensor, Tensor]:
        """The value to watch, and the share of it that may still be gained.

        The value also stands still after a failed trial, and before the prices give a good design. So the increase
        that the last trial predicted has to vanish too, and the gap to the incumbent.
        """
        best = state.best
        value, predicted = self.problem.bound(state.evaluation, state.predicted)
        gap, size = (value - best.value).abs(), best.value.abs().clamp_min(NEGLIGIBLE**2)
        share = (gap / _GAP).maximum(predicted.abs()) / size
        if known(best.age < min(self.stale, ROUNDS_AFTER_A_JUMP)):
            return value, share
        wide = (gap > _SMALL_GAP * size) | ((gap > self.small_gap * size) & (best.age < self.longest_wait))
        fresh = (best.age < self.stale) | (wide & self.problem.may_improve(best.value))
        for place, constraint in self.problem.overriding["provisional"]:
            aiming = constraint.provisional(state.evaluation.multipliers.states[place])
            fresh = fresh if aiming is None else fresh | aiming
        if self.selector:  # A jump that led nowhere is given up.
            fresh &= awaits_selection(state) | (best.age < ROUNDS_AFTER_A_JUMP) | self.closing_in(state)
        return torch.where(fresh, value, best.value), share * fresh

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        value, share = self.unsettled(state)
        return value, share.sqrt() + awaits_selection(state) if self.selector else share.sqrt()

    def extract(self, state: State, ring: Ring) -> Design:
        value, w, phi, dual, _ = state.best
        design = Design.of(w.to(phi.dtype), phi.conj_physical())
        return design._replace(symbols=design.symbols + (ring.sent - self.sent_before), dual=dual, value=value)
