"""A round of the quasi-Newton solver: one L-BFGS trial in the surface and the uplink, and one step of the prices."""

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.lbfgs import Point, Search
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.messages import first_pass, second_pass, send_surface, share_precoder, sum_gram
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.recovery import repaired
from torchcf.solvers.uplink.search.selector import Selector, awaits_selection
from torchcf.solvers.uplink.search.state import BestDesign, State
from torchcf.solvers.uplink.search.stopping import STALL_ROUNDS, StoppingRule
from torchcf.solvers.uplink.selection import reselected
from torchcf.solvers.uplink.state import Candidate
from torchcf.tensors import choose, known

_METRIC_EVERY = 4
"""Rounds between two updates of the metric, once the first so many have passed. It then changes slowly."""
_DAMPING = 0.375
"""In those further rounds the prices take a quarter of their step, which ends the circling."""
_CIRCLING_ROUNDS, _STEP_SHRINK = 15, 0.2
"""Beside a cap or a floor the value need not be concave in T at fixed prices. T then runs ahead of the prices, and
circles the optimum. So after every so many rounds without a better design, its steps keep this share of their reach."""
_STEP_GROWTH = 1.05
"""Each better design lengthens them again by this factor, so that a draw that had only paused is not held back."""


class Iteration:
    """The rounds on one problem, in the form that `iterate` drives. It counts the symbols sent since it was made.

    Args:
        problem: the problem that is solved.
        ring: the BSs, and the messages between them.
        selector: says when BS 0 reconsiders who is served. With None it never does.
        tolerance, longest_wait: as for `StoppingRule`.
    """

    def __init__(
        self,
        problem: DualProblem,
        ring: Ring,
        selector: Selector | None = None,
        tolerance: float = 0,
        longest_wait: float | None = None,
    ) -> None:
        self.problem, self.selector, self.sent_before = problem, selector, ring.sent
        self.stopping = StoppingRule(problem, tolerance, selector is not None, longest_wait)
        self.patience = self.stopping.patience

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

    def select(self, state: State, index: int) -> tuple[State, Tensor | None]:
        """BS 0 reconsiders who is served, in the draws where that is due. It also says which of them jumped (S)."""
        if self.selector is None or (due := self.selector.due(self.problem, state, index)) is None:
            return state, None
        chosen, gains = reselected(self.problem, state.links, state.evaluation, due)
        # A jump may lead nowhere, so it waits until the incumbent is final.
        urgent = index == self.selector.deadline
        jumps = gains & (self.stopping.best_is_final(state, self.selector.tolerance) | urgent)
        selected_at = (
            state.selected_at if urgent else torch.where(due & (jumps | ~gains), state.best.value, state.selected_at)
        )
        return state._replace(evaluation=choose(jumps, chosen, state.evaluation), selected_at=selected_at), jumps

    def move_multipliers(self, state: State, ring: Ring) -> tuple[State, Tensor]:
        """The second pass, and the incumbent that BS 0 makes of it. It also gives the gradient in φ by way of H."""
        problem, links, at = self.problem, state.links, state.evaluation
        exponent: Tensor | float = 0.5
        if self.stopping.strict:
            exponent = (state.best.age >= STALL_ROUNDS).unsqueeze(1).double() * -_DAMPING + exponent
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

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        value, share = self.stopping.remaining_gain(state)
        return value, share.sqrt() + awaits_selection(state) if self.selector else share.sqrt()

    def extract(self, state: State, ring: Ring) -> Design:
        value, w, phi, dual, _ = state.best
        design = Design.of(w.to(phi.dtype), phi.conj_physical())
        return design._replace(symbols=design.symbols + (ring.sent - self.sent_before), dual=dual, value=value)
