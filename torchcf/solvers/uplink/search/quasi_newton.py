"""The default solver: its options, its starts and its gradient. search/iteration.py has the round that it repeats."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.objectives import LeastPower, Objective, SumRate
from torchcf.model.surfaces import Passive
from torchcf.model.targets import Rates, Ratios, Targets
from torchcf.no_effect import Reasons
from torchcf.numerics.lbfgs import MEMORY
from torchcf.settings import Count, Natural, NonNegative, Registered
from torchcf.solvers.derivatives import refused, with_gradient_of
from torchcf.solvers.given import Given
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual, Solution
from torchcf.solvers.uplink import start
from torchcf.solvers.uplink.base import UplinkSolver
from torchcf.solvers.uplink.constraints.received import with_limits
from torchcf.solvers.uplink.gradients.implicit import differentiable
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.recovery import aligned
from torchcf.solvers.uplink.search.discrete import onto_grid, rounded, stage_rounds
from torchcf.solvers.uplink.search.iteration import Iteration
from torchcf.solvers.uplink.search.stages import optimize_from
from torchcf.tensors import host_may_wait, inside_transform, take, to_double, tree_map

_SETTLING = 1e-10
"""The tolerance of the rounds that bring a point within reach of Newton's method, for a gradient."""
_PERIODIC_ROUNDS_FACTOR = 3
"""Factor on the round limit before a gradient, when multipliers are updated only every few rounds. Two nearly
redundant constraints need that long to converge.
"""
_STARTS_WITH_A_FLOOR = 6
"""The least number of starts when a surface must serve a floor on received power as well as the users.

There is a local optimum for each way to share the surface. Of 720 draws with two surfaces, one start ends over 1 %
below eight starts in 128. With a second that is turned to the floors it is 43, with four starts 12, and with six 1.
"""
_TIE = 1e-12
"""Starts whose values differ by less than this share are equal. The first is kept, so that rounding does not choose."""


@dataclass(eq=False, kw_only=True)
class QuasiNewton(UplinkSolver):
    r"""The default solver: L-BFGS on the dual uplink. It is decentralized, and takes any surface and objective.

    With a price μ_b on each power limit and uplink signals T, the rates depend on the channels through one sum:

    .. math:: \Gamma = \sum_b H_b H_b^H / \mu_b, \qquad r_k = -\log_2 \det \big[(I + T^H \Gamma T)^{-1}\big]_{kk}

    L-BFGS raises the objective in the surface and in T, while the prices lower it. The result is the best feasible
    design on the way.

    It is a layer: every output has the gradient of the optimum in every input, by the implicit function theorem. The
    rounds are not stored.

    Args:
        rounds: the most that may run. A round is one trial step. With `bits`, half go to continuous phases.
        tolerance: a draw stops when its objective has moved by less than this, relatively, in two rounds running,
            and its best design is close to it. A draw that has long found no better design stops too, and also
            counts as `converged`. 0 runs every round.
        starts: how many starts run, as one batch; the best is kept. All but the first are random. Where a surface
            must serve a floor too, a cold run takes at least six, and the second begins turned towards the floors.
        seed: of the random starts. Every draw gets the same ones.
        min_rates: the least rate of each user in bit/s/Hz, one number or K. A draw that cannot meet them has `feasible`
            false, and the closest design that was found.
        min_sinr: the same as an SINR, linear or as text such as "10 dB". It stands for the rate log2(1 + SINR).
        max_received: a cap on the power that each receiver gets: K values in watts or as text such as "-84 dBm", with
            None for no limit. A receiver that wants no data has weight 0, and one value alone is for all of those.
        min_received: a floor on it, likewise.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> channels = Scenario.preset("strong-irs", subcarriers=4, user_antennas=2).draw(8, seed=0)
        >>> QuasiNewton(rounds=12, objective="proportional")(channels).w.shape
        torch.Size([8, 4, 4, 4, 2, 8])
    """

    name: ClassVar[str] = "quasi-newton"
    first_order_only: ClassVar[bool] = True
    tensor_options: ClassVar[tuple[str, ...]] = ("min_rates", "min_sinr")

    rounds: Count = 500
    tolerance: NonNegative = 1e-8
    starts: Count = 1
    seed: Natural = 0
    min_rates: Rates = Registered(None)
    min_sinr: Ratios = Registered(None)
    max_received: Any = Registered(None)
    min_received: Any = Registered(None)

    @property
    def _targets(self) -> Targets:
        return Targets.of(self.min_rates, self.min_sinr, self.max_received, self.min_received)

    def _check_options(self) -> None:
        super()._check_options()
        self.max_received, self.min_received = self._targets.received
        targeted = self._targets.values is not None
        if self.surface.amplifies and self._targets.received.present:
            raise InputError(
                f"the surface {self.surface.name}, whose noise would count, does not go with "
                "max_received or min_received"
            )
        if isinstance(self.objective, LeastPower) and not targeted:
            raise InputError("least-power needs targets, or sends nothing: give min_rates or min_sinr")
        if self.surface.amplifies and (targeted or self.objective.counts_power):
            what = self.objective.name if self.objective.counts_power else "rate targets"
            raise InputError(f"the surface {self.surface.name}, whose own power would count, does not go with {what}")

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        super()._check(channels)
        self._targets.check(channels.weights)

    def _check_tunable(self, theta: Any) -> None:
        given = {"surface": type(self.surface) is not Passive, "bits": self.bits, "irs=False": not self.irs}
        if options := [name for name, present in (given | {"theta": theta is not None}).items() if present]:
            raise InputError(
                f"a Tunable has variables and no IRS, so it does not go with {' or '.join(options)}: write the surface "
                "into its function, or solve network.at(variables) to hold them fixed"
            )

    def _idle(self, channels: Channels, given: Given) -> Reasons:
        reasons, finds_phases = (
            super()._idle(channels, given),
            self.irs and channels.sizes.elements and given.phi is None,
        )
        if self.min_received is None:
            if self.starts == 1 and given.phi is None:  # The seed also sets random phases.
                reasons["seed"] = "only the starts after the first are random, and starts is 1"
        elif finds_phases and not given.warm and self.starts <= _STARTS_WITH_A_FLOOR:
            reasons["starts"] = f"a floor beside a surface takes {_STARTS_WITH_A_FLOOR} starts at least"
        return reasons

    def _footprint(self, channels: Channels) -> int:
        free = self.surface.count(channels) if self.irs else 0
        variables = free + 2 * channels.subcarriers * channels.sizes.users * channels.user_antennas * channels.streams
        starts = max(self.starts, _STARTS_WITH_A_FLOOR * (self.min_received is not None and free > 0))
        return starts * (super()._footprint(channels) + 3 * MEMORY * variables)

    def _chunk(self, channels: Channels, size: int | None) -> int:
        """The draws in a chunk, made even: threads split a product by draws, so on two threads three cost as much as
        four.

        The other methods keep their released chunks, since another split can change their last digits.
        """
        count = super()._chunk(channels, size)
        return count + count % 2 if size is None and 1 < count < len(channels) else count

    def _design(self, links: Links, run: Run) -> Design:
        """Find the optimum outside autograd, and then attach its gradient if one is wanted."""
        targets = self._targets
        links = links._replace(targets=targets.rates(links.weights))
        if targets.received.present:
            links = with_limits(links, targets.received)
        problem, asked = self._problem(links), links.targets
        sent, needs_gradient = run.ring.sent, torch.is_grad_enabled()
        links = start.prepared_links(problem, links, run.ring)
        with _outside_autograd(), host_may_wait(self.tolerance > 0):
            design = self._optimum(problem, links, run, sent)
            design = design._replace(w=aligned(links, design.w, design.theta.conj(), run.ring))
            if asked is not None and links.targets is not None:  # A user who is out of reach is a proof too.
                unreached = ((asked > 0) & (links.targets == 0)).any(1)
                proved = design.impossible is not None and not problem.size and design.impossible
                # A user's function was seen only at some points, which proves nothing.
                design = design._replace(impossible=(unreached | proved) & (links.tuning is None))
        if not needs_gradient:
            return design
        design = tree_map(torch.clone, design)
        held = design.dual.surface if self.bits and design.dual else None
        held = held if run.held is None else _free(problem, run.held)
        run_further = partial(self._run_further, problem)
        return differentiable(problem, links, design, held, run_further, cut_short=self.rounds < QuasiNewton.rounds)

    def _run_further(self, problem: DualProblem, links: Links, point: Dual, held: bool) -> Dual:
        """The point after more rounds at a strict tolerance, for a gradient. If `held`, the surface does not move."""
        with _outside_autograd(), host_may_wait(True):
            rounds, longest_wait = max(self.rounds, QuasiNewton.rounds), None
            if problem.period:
                rounds = longest_wait = _PERIODIC_ROUNDS_FACTOR * QuasiNewton.rounds
            method = Iteration(problem, ring := Ring(links.stations), None, _SETTLING, longest_wait)
            state = method.begin(links, point, ring, _uplink_alone(point) if held else None)
            later = iterate(method, state, rounds, _SETTLING, Run(ring)).dual
        assert later is not None
        return tree_map(torch.clone, later)

    def _optimum(self, problem: DualProblem, links: Links, run: Run, sent: int) -> Design:
        """The best design of all starts. `sent` is the ring's count before the solve began."""
        ring = run.ring
        copies, point, w = self._starts(problem, links, run)
        starts = len(copies.direct) // len(links.direct)
        first, *later = stage_rounds(self.rounds) if self.bits and links.elements else [self.rounds]
        warm = None
        if later and w is not None:
            check = Iteration(problem, ring)
            warm = check.extract(check.begin(copies, point, ring, w=w), ring)
        start_up = ring.sent - sent

        def shown(design: Design) -> Design:
            return self._best_start(rounded(problem, design, self.bits), starts, start_up, Ring(ring.size))

        movable = None if run.held is None else _uplink_alone(point)
        design = optimize_from(problem, copies, point, first, self.tolerance, run.seeing(shown), w, movable)
        if self.bits and later:
            design = onto_grid(problem, copies, design, self.bits, later, self.tolerance, run.seeing(shown), warm)
        return self._best_start(design, starts, start_up, ring)

    def _starts(self, problem: DualProblem, links: Links, run: Run) -> tuple[Links, Dual, Tensor | None]:
        """The batch of all starts: links with each draw repeated for its starts, their points, and any warm
        precoder.
        """
        ring, warm = run.ring, run.warm
        w, held = None if warm is None else to_double(warm.w), None if run.held is None else _free(problem, run.held)
        if held is not None:
            point = start.first_point(problem, links, problem.free(held), ring)
        else:
            point = (
                start.cold_point(problem, links, ring) if warm is None else start.warm_point(problem, links, warm, ring)
            )
        points, starts = [point], self.starts
        if links.floors is not None and problem.size and warm is None and held is None:
            points += [start.towards_floors(problem, links, ring)] if links.elements else []
            starts = max(starts, _STARTS_WITH_A_FLOOR)
        if starts == 1:
            return links, point, w
        draws = torch.arange(len(links.direct), device=links.direct.device)[:, None]
        point = start.with_random_points(problem, links, points, starts, self.seed, ring)
        links, w, held = take((links, w, held), draws.expand(-1, starts).flatten())
        return links, point if held is None else point._replace(surface=held), w

    def _best_start(self, design: Design, starts: int, start_up: int, ring: Ring) -> Design:
        """Each draw's best start. Its count of symbols covers all its starts, and the `start_up` before them."""
        if starts == 1:
            return design._replace(symbols=design.symbols + start_up)
        assert design.value is not None
        values, sent = design.value.view(-1, starts), ring.sent
        draws = torch.arange(len(values), device=values.device)
        top = values.amax(1, keepdim=True)
        first = (values >= top - _TIE * top.abs()).int().argmax(1)
        best = take(design, ring.broadcast(first) + starts * draws)
        return best._replace(symbols=design.symbols.view(-1, starts).sum(1) + (start_up + ring.sent - sent))

    def _differentiated(self, solution: Solution, design: Design, estimated: bool) -> Solution:
        """The solution in which the objective takes its gradient straight from the dual's value (the envelope theorem).

        That does not hold if the design was made for `estimated` channels, and scored on others.
        """
        changes: dict[str, Any] = {}
        if not estimated and design.value is not None:
            names = ("objective", "sum_rate") if type(self.objective) is SumRate else ("objective",)
            changes = {name: with_gradient_of(getattr(solution, name), design.value) for name in names}
        if self.objective.period and type(self.objective).roots is Objective.roots:
            why = f"has no gradient for {self.objective.name}, which has multipliers of its own: use a smooth objective"
            return tree_map(lambda x: refused(x, x, self.name, why) if x.requires_grad else x, solution)
        if solution.trace:
            why = "has no gradient for the rounds before its optimum: use UnrolledUplink"
            rates = refused(solution.trace.sum_rate, solution.rates, self.name, why)
            changes["trace"] = dataclasses.replace(solution.trace, sum_rate=rates)
        return dataclasses.replace(solution, **changes)


def _outside_autograd() -> Any:
    return torch.no_grad() if inside_transform() else torch.inference_mode()


def _uplink_alone(point: Dual) -> Tensor:
    """The `movable` mask that holds the surface fixed and lets T move."""
    return torch.cat([0 * point.surface, torch.ones_like(point.uplink)], 1)


def _free(problem: DualProblem, phi: Tensor) -> Tensor:
    return problem.surface.start(to_double(phi)).flatten(1)
