"""What all solvers share: options, scaling, chunks and scoring."""

import copy
import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.limits import check_device, check_memory
from torchcf.model.absent import Absent
from torchcf.model.channels import Channels
from torchcf.model.drops import ergodic_rates, hardening_bounds, hardening_rates
from torchcf.model.links import Links, precoder_shape, scaled_error, stream_count, to_physical
from torchcf.model.objectives import SumRate, find_objective
from torchcf.model.problem import Problem
from torchcf.model.scores import Scores, score
from torchcf.model.surfaces import Passive, find_surface
from torchcf.model.targets import NO_TARGETS, Targets
from torchcf.model.tunable import Tunable
from torchcf.no_effect import Reasons, among_those_set, warn_of_no_effect
from torchcf.settings import Bits, Count, Registered, check_fields, check_tensors, checked, plain
from torchcf.solvers.derivatives import first_order, forward_mode_error, noticed, refused, with_gradient_of
from torchcf.solvers.given import Given, earlier_result, kept_coefficients, random_phases, with_tuning
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Solution, Trace
from torchcf.steps.own import is_ours, runs_our_code
from torchcf.tensors import has_tangent, join, leaves, take, tree_map

OVERFLOW = "the signal-to-noise ratios overflow: check the units, as `torchcf inspect` does, or use double precision"

_NOT_TUNABLE = "cannot tune the variables of a Tunable: use quasi-newton, or call it on network.at(variables)"

LENT = "lent_"
"""How the names begin under which a solver holds the parameters of its surface and its objective."""

_CPU_CHUNK_BYTES = 40 * 2**20  # about a last-level cache
_ACCELERATOR_CHUNK_BYTES = 2**30  # enough to fill a GPU, and a small part of its memory


@dataclass(eq=False, kw_only=True)
class Solver(nn.Module):
    """The base of all methods. Call one on `Channels` to get a `Solution`.

    Args:
        irs: False solves and scores the network without its IRS.
        bits: the resolution of the phases; None is continuous.
        surface: a `Surface`, or its config such as {"kind": "star"}. Any but the passive one needs `QuasiNewton`
            or `UnrolledUplink`.
        objective: a name or config, such as "min-rate", an `Objective`, or a function of the rates (S,K). Any but the
            sum-rate needs one of those two, or `Team`.
    """

    name: ClassVar[str]
    decentralized: ClassVar[bool] = False
    takes_wide: ClassVar[bool] = False
    first_order_only: ClassVar[bool] = False
    tensor_options: ClassVar[tuple[str, ...]] = ()
    consensus_options: ClassVar[tuple[str, ...]] = ()

    irs: bool = True
    bits: Bits | None = None
    surface: Any = Registered("passive")
    objective: Any = Registered("sum-rate")

    def __new__(cls, *_: Any, **__: Any) -> Self:
        solver = super().__new__(cls)
        nn.Module.__init__(solver)  # Before the fields are set, since they may hold parameters and modules.
        return solver

    def __post_init__(self) -> None:
        check_fields(self, self.tensor_options)
        surface, objective = find_surface(self.surface), find_objective(self.objective)
        del self.surface, self.objective  # A module's place takes no other kind of value.
        self.surface, self.objective = surface, objective
        self._check_options()
        for owner, part in (("surface", surface), ("objective", objective)):
            for name, x in vars(part).items() if not isinstance(part, nn.Module) else ():
                if isinstance(x, nn.Parameter | nn.Module):  # They are the solver's, for its optimizer and its files.
                    setattr(self, f"{LENT}{owner}_{name}", x)

    def forward(
        self,
        channels: Channels | Tunable,
        *,
        trace: bool = False,
        checkpoint: bool = False,
        chunk: int | None = None,
        progress: Callable[[int], object] | None = None,
        warm: Solution | None = None,
        theta: Any = None,
    ) -> Solution:
        """Solve every draw, on the device and in the precision of `channels`.

        Args:
            channels: what to solve. If they carry an estimate, the solver sees only that. `QuasiNewton` also takes a
                `Tunable`.
            trace: also return the rate, residual and symbols after each round.
            checkpoint: recompute each round in the backward pass instead of storing it.
            chunk: how many draws to solve at once. By default, as many as suit the device.
            progress: called with the number of draws in each finished chunk.
            warm: an earlier result of the same shapes, from which an iterative method goes on.
            theta: phases (S,M) or (M) to keep, or "random". Only W is then solved for.

        Returns:
            A `Solution`, whose `w` is (S,B,K,Nt) in √W and whose `rates` are (S,K) in bit/s/Hz, on the true channels.

        Raises:
            InputError: if this method cannot take the channels, or `warm` or `theta` does not fit them.
        """
        if isinstance(channels, Tunable):
            self._check_tunable(theta)
            network, channels = channels, channels._untuned
            given = with_tuning(checked_input(self, channels, warm), network, warm)
        else:
            given = checked_input(self, channels, warm, theta)
        solver, device = self, channels.direct.device
        if any(p.device != device and not p.requires_grad for p in self.parameters()):
            solver = copy.deepcopy(self) if device.type == "meta" else self  # No weight comes back from there.
            solver._follow(device)
        return solve_on(Ring(channels.sizes.stations), solver, channels, given, chunk, progress, trace, checkpoint)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's name and every option."""
        options = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        steps = [name for name in options if name.endswith("_step")]
        options |= {name: type(options[name]).__name__ for name in steps}
        options = {name: x for name, x in options.items() if name not in steps or not is_ours(getattr(self, name))}
        options = {name: plain(x) if leaves(x) else x for name, x in options.items()}
        return (
            {"method": self.name} | options | {"surface": self.surface.settings, "objective": self.objective.settings}
        )

    @property
    def _targets(self) -> Targets:
        return NO_TARGETS

    def _design(self, problem: Any, run: Run) -> Design:
        """The method itself. It gets a `Problem` or, if it `takes_wide` networks, `Links`."""
        raise NotImplementedError

    def _follow(self, device: torch.device) -> None:
        """Move a loaded model's weights once, or every layer would copy its own. Those in training stay put."""
        if not any(parameter.requires_grad for parameter in self.parameters()):
            with torch.inference_mode(False):
                self.to(device)

    def _check_options(self) -> None:
        if type(self.surface) is not Passive:
            raise InputError(f"{self.name} takes the passive surface alone, not {self.surface.name}: use quasi-newton")
        if type(self.objective) is not SumRate:
            raise InputError(f"{self.name} maximises the sum-rate alone, not {self.objective.name}: use quasi-newton")

    def _check_tunable(self, theta: Any) -> None:
        """Refuse a `Tunable`, or the options that do not go with one."""
        raise InputError(f"{self.name} {_NOT_TUNABLE}")

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        """Refuse channels that this solver cannot take, before any work is done. On a ring, B is `stations`."""
        if isinstance(channels, Tunable):
            raise InputError(f"{self.name} {_NOT_TUNABLE}")
        if not isinstance(channels, Channels):
            raise InputError(f"a solver takes Channels, not {type(channels).__name__}: see load_channels")
        if not len(channels):
            raise InputError("the channels hold no draws: the index that picked them selects none")
        check_device(channels.direct.device)
        traits = {
            "subcarriers": channels.subcarriers > 1,
            "users of several antennas": channels.user_antennas > 1,
            "antenna limits": channels.antenna_power is not None,
            "cascaded channel": self.irs and (channels.estimate or channels).cascaded is not None,
        }
        if not self.takes_wide and (found := [trait for trait, present in traits.items() if present]):
            raise InputError(f"{self.name} takes no {' and no '.join(found)}: use quasi-newton")

    def _idle(self, channels: Channels, given: Given) -> Reasons:
        """The options that have no effect on this input, whether or not they were set."""
        reasons = {} if channels.estimate_error is not None else {"robust": "the channels state no estimate_error"}
        of_surfaces = ["bits", *["surface"] * (type(self.surface) is not Passive)]
        if not channels.sizes.elements:
            return reasons | dict.fromkeys(("irs", *of_surfaces), "the channels have no IRS")
        return reasons if self.irs else reasons | dict.fromkeys(of_surfaces, "irs is false")

    def _absent(self, channels: Channels, ring: Ring) -> Tensor | None:
        """The `count_absent` of each draw, if this method chooses its steps by the size of the network."""
        return None

    def _footprint(self, channels: Channels) -> int:
        """Roughly how many complex numbers one draw keeps in use."""
        _, stations, users, antennas, elements = channels.sizes
        rows = users * channels.user_antennas
        return channels.subcarriers * stations * (elements + rows) * (antennas + rows) + cascaded_size(channels)

    def _chunk(self, channels: Channels, size: int | None) -> int:
        if size is None:
            room = _CPU_CHUNK_BYTES if channels.direct.is_cpu else _ACCELERATOR_CHUNK_BYTES
            numbers = room // channels.direct.element_size()
            count = math.ceil(len(channels) / max(numbers // self._footprint(channels), 1))
            size = math.ceil(len(channels) / count)
        return checked("chunk", size, Count)

    def _scored(self, solution: Solution, channels: Channels) -> Solution:
        """A method's last word on a solution that has the rates of its drops."""
        return solution

    def _differentiated(self, solution: Solution, design: Design, estimated: bool) -> Solution:
        """A method's last word on the gradients of its solution. By default they are those of its steps."""
        return solution


def checked_input(
    solver: Solver, channels: Channels, warm: Any = None, theta: Any = None, stations: int | None = None
) -> Given:
    """Refuse what `solver` cannot take, before any work is done. On a ring of processes, B is `stations`."""
    solver._check(channels, stations)
    check_tensors(solver)
    check_tensors(solver.objective)
    elements, phi = channels.sizes.elements * solver.irs, None
    if theta is not None:
        if not elements:
            raise InputError("theta is given, but there is no IRS to take it")
        if isinstance(theta, str) and theta == "random":
            theta = random_phases(channels, getattr(solver, "seed", 0), solver.bits, solver.surface)
        phi = kept_coefficients(channels, theta, solver.surface, solver.bits)
    if warm is None:
        return Given(phi)
    if not hasattr(solver, "rounds"):
        raise InputError(
            f"{solver.name} does not iterate, so it takes no warm start: leave it out, or use quasi-newton"
        )
    return Given(phi, earlier_result(channels, warm, bool(elements) and phi is None, stream_count(channels, stations)))


def idle_options(solver: Solver, channels: Channels, given: Given, stations: int | None = None) -> Reasons:
    """The options that were set, and that have no effect on this input. On a ring of processes, B is `stations`."""
    return among_those_set(solver, all_idle_options(solver, channels, given, stations))


def all_idle_options(solver: Solver, channels: Channels, given: Given, stations: int | None = None) -> Reasons:
    """The same, with those that are at their defaults."""
    lone = solver.consensus_options if (stations or channels.sizes.stations) == 1 else ()
    return dict.fromkeys(lone, "one BS has no other to agree with") | solver._idle(channels, given)


def cascaded_size(channels: Channels) -> int:
    """The numbers of one draw's cascaded channels, true and estimated."""
    return sum(x.cascaded[0].numel() for x in (channels, channels.estimate) if x is not None and x.cascaded is not None)


def check_solve_size(solver: Solver, channels: Channels, memory_limit: float, draws: int | None = None) -> None:
    """Refuse a solve if the work on one draw and the results of all, or of so many `draws`, would not fit."""
    result = math.prod(precoder_shape(channels)[1:]) + (solver.surface.count(channels) if solver.irs else 0)
    check_memory("this solve", 4 * solver._footprint(channels) + 2 * (draws or len(channels)) * result, memory_limit)


def solve_on(
    ring: Ring,
    solver: Solver,
    channels: Channels,
    given: Given,
    chunk: int | None = None,
    progress: Callable[[int], object] | None = None,
    trace: bool = False,
    checkpoint: bool = False,
) -> Solution:
    """Solve each draw by itself, and score whole drops. `channels` are those of the BSs that this process holds."""
    warn_of_no_effect(idle_options(solver, channels, given, ring.size))
    solution = _in_chunks(ring, solver, channels._apart(), given, chunk, progress, trace, checkpoint)
    return with_drop_rates(solution, channels, solver, ring.pooled)


def with_drop_rates(
    solution: Solution, channels: Channels, solver: Solver, pooled: Callable[[Tensor], Tensor] = Tensor.contiguous
) -> Solution:
    """The solution with its ergodic rates and its hardening bounds."""
    hardening = hardening_rates(channels, solution.w, solution.phi, solver.surface, pooled)
    return dataclasses.replace(
        solution, ergodic_rates=ergodic_rates(channels, solution.rates), hardening_rates=hardening
    )


def _in_chunks(
    ring: Ring,
    solver: Solver,
    channels: Channels,
    given: Given,
    chunk: int | None,
    progress: Callable[[int], object] | None,
    trace: bool,
    checkpoint: bool,
) -> Solution:
    parts, size = [], solver._chunk(channels, chunk)
    ring.check_same("sizes, precision or chunk", (channels.direct.shape, channels.direct.dtype, size))
    for first in range(0, len(channels), size):
        draws = itemgetter(slice(first, first + size))
        parts.append(_by_size(solver, draws(channels), tree_map(draws, given), Run(ring, None, checkpoint), trace))
        if progress:
            progress(len(parts[-1].w))
    return join(parts)


def _by_size(solver: Solver, channels: Channels, given: Given, run: Run, trace: bool) -> Solution:
    """Draws that differ in what is absent from them are solved apart, so that each gives the same in any batch."""
    counts = None if channels.direct.is_meta else solver._absent(channels, run.ring)
    if counts is None:
        return solve_chunk(solver, channels, given, run, trace)
    if (counts == counts[0]).all():
        return solve_chunk(solver, channels, given, run._replace(absent=Absent(*map(int, counts[0]))), trace)
    groups, parts = [(counts == kind).all(1).nonzero()[:, 0] for kind in counts.unique(dim=0)], []
    for draws in groups:
        absent = Absent(*map(int, counts[draws[0]]))
        parts.append(solve_chunk(solver, channels[draws], take(given, draws), run._replace(absent=absent), trace))
    return take(join(parts), torch.cat(groups).argsort())


def solve_chunk(solver: Solver, channels: Channels, given: Given, run: Run, trace: bool) -> Solution:
    """One chunk: the method sees the estimate, if there is one, and is scored on the truth."""
    ring, rows = run.ring, list[Trace]()
    truth, seen = [given.tuning.links(channels)] * 2 if given.tuning else _links(solver, channels, ring.size)
    counted = solver.decentralized and not given.tuning  # A user's function needs all the data in one place.

    def scores(design: Design) -> Scores:
        phi = design.theta.conj() if truth.wiring.count(truth) else None
        return score(truth, design.w, phi, solver.surface, solver.objective, solver._targets, ring.pooled)

    def record(design: Design | None) -> None:
        if design is None:
            return rows.append(rows[-1])
        hardening = None
        if channels.realizations > 1:
            bounds = hardening_bounds(truth, design.w, design.theta.conj() if truth.elements else None, solver.surface)
            hardening = channels.prelog * (truth.weights[:1] * bounds).sum(1)
        counts = {"residual": design.residual, "symbols": design.symbols}
        return rows.append(Trace(sum_rate=scores(design).sum_rate, hardening=hardening, rho=design.rho, **counts))

    constant = not given.tuning and _is_constant(solver, truth, seen, given.phi)
    try:
        with torch.inference_mode() if constant else nullcontext():
            find = _without_surface if run.absent.surface and given.phi is None else _designed
            design = find(solver, seen, given, run._replace(record=record if trace else None))
    except torch.linalg.LinAlgError as error:
        raise InputError(OVERFLOW) from error
    design = ring.settled(tree_map(torch.clone, design))  # Autograd cannot save a tensor of inference mode.
    scored = scores(design)
    if design.optimum:
        exact = scores(design._replace(w=design.optimum[0], theta=design.optimum[1]))
        scored = tree_map(lambda x, twin: with_gradient_of(x, twin) if twin.requires_grad else x, scored, exact)
    solution = Solution(
        w=to_physical(design.w, channels),
        theta=design.theta if truth.elements and truth.wiring.diagonal else None,
        phi=design.theta.conj_physical() if truth.elements else None,
        **scored._asdict(),
        rounds=design.rounds,
        converged=design.converged,
        residual=design.residual if counted else None,
        symbols=design.symbols if counted else None,
        settings=solver.settings,
        dual=design.dual,
        variables=given.tuning.variables(design.theta) if given.tuning else None,
        fit=design.fit,
        proved_infeasible=design.impossible
        if design.impossible is None or seen is truth
        else design.impossible & False,
    )
    if trace:
        if not rows:
            record(design)
        rows[0] = dataclasses.replace(rows[0], rho=rows[min(1, len(rows) - 1)].rho)
        solution = dataclasses.replace(solution, trace=tree_map(lambda *column: torch.stack(column, 1), *rows))
    if constant:
        return solution
    solution = solver._differentiated(solution, design, seen is not truth)
    if solver.bits and truth.elements and given.phi is None:
        solution = _with_rounded_phases(solution, solver.name)
    return first_order(solution, solver.name) if solver.first_order_only else solution


def _with_rounded_phases(solution: Solution, method: str) -> Solution:
    """Rounded phases stand still and then jump. All else has a gradient between the jumps."""
    mend = "leave bits out to train, and round afterwards"
    why = f"has no gradient for rounded phases: {mend}"
    phases: Any = {name: refused(getattr(solution, name), solution.rates, method, why) for name in ("phi", "theta")}
    told = f"the gradient holds the rounded phases of {{}} fixed, and does not see them jump: {mend}"
    return dataclasses.replace(noticed(solution, torch.ones_like(solution.converged), told), **phases)


def _links(solver: Solver, channels: Channels, stations: int) -> tuple[Links, Links]:
    """The network that is scored, and the one that the method sees."""

    def wired(network: Channels) -> Links:
        links = Links.of(network, stations)
        if not solver.irs:  # Any stated error stays, and bounds that of the direct link.
            return links.without_irs()
        return links if type(solver.surface) is Passive else links.wired(solver.surface.shape(channels))

    truth = wired(channels)
    if (estimate := channels.estimate) is None:
        return truth, truth
    seen = wired(estimate)
    return truth, seen._replace(error=scaled_error(channels)) if getattr(solver, "robust", False) else seen


def _is_constant(solver: Solver, *inputs: Any) -> bool:
    """Whether it is certain that no derivative is wanted. Inference mode then saves a quarter of a small batch's time.

    A user's code can hold a tensor anywhere, so with any of it the answer is no.
    """
    held = tuple(x for part in (solver, solver.surface, solver.objective) for x in vars(part).values())
    tensors = [x for x in (*leaves((inputs, held)), *solver.parameters()) if x.is_floating_point() or x.is_complex()]
    if any(map(has_tangent, tensors)):
        if solver.first_order_only:
            raise forward_mode_error(solver.name)
        return False
    if not all(map(runs_our_code, (*solver.modules(), solver.surface, solver.objective))):
        return False
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))


def _without_surface(solver: Solver, seen: Links, given: Given, run: Run) -> Design:
    """The design for a surface that reflects nothing: that of the direct links, in the shapes of one with a surface."""
    free = solver.surface.start(seen.direct.new_ones(len(seen.direct), seen.elements))

    def filled(design: Design) -> Design:
        rho = torch.zeros_like(design.residual).detach() if solver.consensus_options else None
        return design._replace(dual=design.dual and design.dual._replace(surface=free.flatten(1).double()), rho=rho)

    phi, warm = solver.surface.coefficients(free).to(seen.direct), given.warm and given.warm._replace(phi=None)
    return filled(_designed(solver, seen, Given(phi, warm), run.seeing(filled)))


def _designed(solver: Solver, seen: Links, given: Given, run: Run) -> Design:
    """The method's design, with W as (S,F,N,Q)."""

    def whole(design: Design) -> Design:
        w = design.w.reshape(*seen.direct.shape[:2], seen.direct.shape[3], -1)
        if given.phi is None:
            return design._replace(w=w)
        theta = given.phi.conj_physical()
        return design._replace(w=w, theta=theta, optimum=design.optimum and (design.optimum[0], theta))

    warm = given.warm and given.warm._replace(w=seen.within_limits(given.warm.w))
    links = seen._replace(absent=run.absent, served=None if run.absent.mask else seen.served)
    if given.phi is not None and solver.surface.amplifies:  # Its noise and its limit stay in the problem.
        run = run._replace(held=given.phi)
    elif given.phi is not None:
        links = links.frozen(given.phi)
    problem = links if solver.takes_wide else Problem.of(links)
    return whole(solver._design(problem, run._replace(warm=warm).seeing(whole)))
