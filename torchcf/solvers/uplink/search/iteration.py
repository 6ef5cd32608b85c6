"""One round of the quasi-Newton solver.

The solver seeks a saddle point of the objective U of the dual uplink: a maximum in the point x, which holds the surface
and the users' signals T, and a minimum in the prices μ of the power limits. The package's __init__.py lists the
symbols. A round, which is `Iteration.step`, does this:

1. Propose. From the gradient, L-BFGS at BS 0 proposes a trial step in x.
2. First pass of the ring. BS 0 sends the trial's φ, and the BSs sum Γ = Σ_b H_b H_b^H / μ_b. From Γ, BS 0 has the rates
   and U. It accepts the step if U has risen enough, and otherwise stays where it was.
3. Select. If the draw has settled, BS 0 looks for a better set of users to serve. A move to such a set is a jump.
4. Second pass, which runs after a rejected step too. BS 0 sends the beams X. Each BS makes its precoder
   W_b = H_b^H X / μ_b and updates its price by μ_b ← μ_b ‖W_b‖, so that a BS over its limit becomes dearer. The prices
   are divided by their old sum, and kept above a floor. The BSs sum the gradient in φ, and the new Γ.
5. Recover. BS 0 has W scaled into the power limits, scores it, and keeps it if it is the best design so far.
6. Learn. L-BFGS takes the new gradient. An accepted step along which U bends updates its estimate of the curvature.

The `min-rate` objective and rate targets have multipliers of their own. They are called slow, because they move only
once in a `period` of several rounds. The plain sum-rate has none.

`iterate` repeats rounds until the `StoppingRule` ends a draw. The result is the best design of step 5.
"""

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
"""Rounds between two updates of the metric, which is L-BFGS's first guess at the inverse Hessian. It is updated in
each of the first so many rounds too, and changes slowly after them.
"""
_DAMPING = 0.375
"""What is taken off the exponent ½ of the price step after `STALL_ROUNDS` with no better design, under a strict
tolerance. The prices then take a quarter of their step, which stops them and T from circling the saddle point.
"""
_CIRCLING_ROUNDS, _STEP_SHRINK = 15, 0.2
"""After every so many rounds without a better design, the longest step allowed shrinks by this factor.

It applies only with caps or floors on received power. U then need not be concave in T at fixed prices, so T can run
ahead of the prices and circle the optimum.
"""
_STEP_GROWTH = 1.05
"""The factor by which each better design lengthens that step again, so that a pause does not slow a draw for good."""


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
        """The state before the first round, at the point `dual`.

        `movable` is 0 for each entry of x that must stay fixed. A precoder `w` for this point is the first design to
        beat.
        """
        problem, x = self.problem, torch.cat([dual.surface, dual.uplink], 1)
        channel = send_surface(problem, links, x, ring)
        at = sum_gram(problem, links, x, channel, problem.first_multipliers(links, channel, dual, ring), ring)
        zeros = torch.zeros_like(at.value)
        zero_w = channel.h.new_zeros(*channel.h.shape[:2], channel.h.shape[3], links.users * links.streams)
        state = State(
            links,
            movable,
            at,
            BestDesign(zeros - torch.inf, zero_w, channel.phi, problem.dual(at), zeros),
            zeros,
            zeros,
        )
        if links.caps is not None:
            state = state._replace(step_scale=zeros.unsqueeze(1) + 1)
        if w is not None:
            state = state._replace(best=self.keep_best(state, share_precoder(problem, links, channel, w, ring), ring))
        if problem.fixed:  # There will be no trial step, so no gradient is needed.
            return state
        state, point = self.next_point(state, ring)
        return state._replace(search=Search.at(point), predicted=at.value)

    def step(self, state: State, index: int, ring: Ring) -> State:
        """Run round number `index`. The numbers below are those of the steps at the top of this file."""
        if (search := state.search) is None:  # There is nothing to search, and only the multipliers move.
            return self.move_multipliers(state, ring)[0]

        # 1 and 2: propose a step in the surface and in T, and evaluate it in the first pass.
        move, predicted = search.propose()
        at = state.evaluation
        trial = first_pass(self.problem, state.links, at.x + move, at.multipliers, ring)
        accepted = ring.broadcast(search.accepts(predicted, trial.value))

        # 3: BS 0 may choose other users. It also shortens steps that circle, and moves any slow multipliers.
        state, jumped = self.select(state._replace(evaluation=choose(accepted, trial, at)), index)
        if state.step_scale is not None:
            state = state._replace(step_scale=self.next_step_scale(state, state.step_scale, jumped))
        if ends_period := bool(self.problem.period) and (index + 1) % self.problem.period == 0:
            state = state._replace(evaluation=self.problem.shifted(state.links, state.evaluation))

        # 4 and 5: the second pass gives the step of the prices, a design, and the new gradient.
        keeps_metric = index > _METRIC_EVERY and index % _METRIC_EVERY != 0
        state, point = self.next_point(state, ring, search.point.metric if keeps_metric else None)

        # 6: L-BFGS learns from the step, unless the slow multipliers have changed the function. A jump restarts it.
        search = search.moved_to(point) if ends_period else search.after(move, predicted, trial.value, accepted, point)
        if jumped is not None and known(jumped) is not False:  # It is skipped if no draw has jumped.
            search = choose(jumped, search.restarted(), search)
        return state._replace(search=search, predicted=predicted)

    def next_step_scale(self, state: State, step_scale: Tensor, jumped: Tensor | None) -> Tensor:
        """The factor (S,1) on the longest step. It shrinks where a draw circles, and a jump restores it to 1."""
        best = state.best
        circling = (best.age % _CIRCLING_ROUNDS == _CIRCLING_ROUNDS - 1) & self.problem.feasible(best.value)
        step_scale = step_scale.where(~circling.unsqueeze(1), step_scale * _STEP_SHRINK)
        step_scale = step_scale.where(best.age.unsqueeze(1) > 0, (step_scale * _STEP_GROWTH).clamp_max(1))
        return step_scale if jumped is None else step_scale.masked_fill(jumped.unsqueeze(1), 1)

    def select(self, state: State, index: int) -> tuple[State, Tensor | None]:
        """Let BS 0 reconsider who is served, where that is due. Return the state, and the draws (S) that jumped."""
        if self.selector is None or (due := self.selector.due(self.problem, state, index)) is None:
            return state, None
        chosen, gains = reselected(self.problem, state.links, state.evaluation, due)
        urgent = index == self.selector.deadline
        # A jump may lead nowhere, so it waits until the present users have given their best design.
        jumps = gains & (self.stopping.best_is_final(state, self.selector.tolerance) | urgent)
        # The selection counts as done, unless a gainful jump was put off, or the deadline forced it too early.
        selected_at = (
            state.selected_at if urgent else torch.where(due & (jumps | ~gains), state.best.value, state.selected_at)
        )
        return state._replace(evaluation=choose(jumps, chosen, state.evaluation), selected_at=selected_at), jumps

    def move_multipliers(self, state: State, ring: Ring) -> tuple[State, Tensor]:
        """Run the second pass, and keep its design if it is the best.

        Also return the gradient in φ without the constraints' terms, from which the metric is made.
        """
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
        """Run `move_multipliers`, and also return the value and gradient from which L-BFGS makes its next step."""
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
        """The better of the best design so far and the candidate, made feasible. BS 0 tells the others which."""
        at, best = state.evaluation, state.best
        value, w = repaired(self.problem, state.links, at.channel, candidate, ring)
        new = BestDesign(value, w, at.channel.phi, self.problem.dual(at), torch.zeros_like(value))
        older = BestDesign(*best[:-1], best.age + 1)
        return choose(ring.broadcast(value > best.value), new, older)

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        """The value and the residual (S) that `iterate` watches.

        This residual is not that of a consensus. It is the root of the remaining gain, which `iterate` compares with
        the root of the tolerance. A draw that awaits a selection has 1 added to it, and so cannot stop.
        """
        value, share = self.stopping.remaining_gain(state)
        return value, share.sqrt() + awaits_selection(state) if self.selector else share.sqrt()

    def extract(self, state: State, ring: Ring) -> Design:
        """The best design so far, with its dual point and the count of symbols."""
        value, w, phi, dual, _ = state.best
        design = Design.of(w.to(phi.dtype), phi.conj_physical())
        return design._replace(symbols=design.symbols + (ring.sent - self.sent_before), dual=dual, value=value)
