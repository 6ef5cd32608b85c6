"""What all solvers share: options, scaling, chunks and scoring."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.limits import check_device, check_memory
from torchcf.model.channels import Channels
from torchcf.model.links import Links, precoder_shape, stream_count, to_physical
from torchcf.model.objectives import SumRate, find_objective
from torchcf.model.problem import Problem
from torchcf.model.scores import Scores, score
from torchcf.model.surfaces import Passive, find_surface
from torchcf.settings import Bits, Count, check_fields, checked
from torchcf.solvers.derivatives import first_order, forward_mode_error, has_tangent
from torchcf.solvers.given import Given, earlier_result, kept_coefficients, random_phases
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Solution, Trace
from torchcf.tensors import join, leaves, tree_map

OVERFLOW = "the signal-to-noise ratios overflow: check the units, as `torchcf inspect` does, or use double precision"

_CPU_CHUNK_BYTES = 40 * 2**20  # about a last-level cache
_ACCELERATOR_CHUNK_BYTES = 2**30  # enough to fill a GPU, and a small part of its memory


@dataclass(eq=False, kw_only=True)
class Solver(nn.Module):
    """The base of all methods. Call one on `Channels` to get a `Solution`.

    Args:
        irs: False solves and scores the network without its IRS.
        bits: the resolution of the phases; None is continuous.
        surface: a `Surface`, or its config such as {"kind": "star"}. Only `QuasiNewton` takes any but the passive one.
        objective: "sum-rate", "min-rate", "proportional", an `Objective`, or a function of the rates (S,K). Likewise.
    """

    name: ClassVar[str]
    decentralized: ClassVar[bool] = False
    takes_wide: ClassVar[bool] = False
    first_order_only: ClassVar[bool] = False

    irs: bool = True
    bits: Bits | None = None
    surface: Any = "passive"
    objective: Any = "sum-rate"

    def __post_init__(self) -> None:
        super().__init__()
        check_fields(self)
        self.surface, self.objective = find_surface(self.surface), find_objective(self.objective)
        self._check_options()

    def forward(
        self,
        channels: Channels,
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
            channels: what to solve. If they carry an estimate, the solver sees only that.
            trace: also return the rate, residual and symbols after each round.
            checkpoint: recompute each round in the backward pass instead of storing it.
            chunk: how many draws to solve at once. By default, as many as suit the device.
            progress: called with the number of draws in each finished chunk.
            warm: an earlier result of the same shapes, from which an iterative method goes on.
            theta: phases (S,M) or (M) to keep, or "random". Only W is then solved for.
        """
        given = checked_input(self, channels, warm, theta)
        return solve_on(Ring(channels.sizes.stations), self, channels, given, chunk, progress, trace, checkpoint)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's name and every option."""
        options = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        return {"method": self.name} | options | {"surface": self.surface.settings, "objective": self.objective.name}

    def _design(self, problem: Any, run: Run) -> Design:
        """The method itself. It gets a `Problem` or, if it `takes_wide` networks, `Links`."""
        raise NotImplementedError

    def _check_options(self) -> None:
        if type(self.surface) is not Passive:
            raise InputError(f"{self.name} takes the passive surface alone, not {self.surface.name}: use quasi-newton")
        if type(self.objective) is not SumRate:
            raise InputError(f"{self.name} maximises the sum-rate alone, not {self.objective.name}: use quasi-newton")

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        """Refuse channels that this solver cannot take, before any work is done. On a ring, B is `stations`."""
        if not isinstance(channels, Channels):
            raise InputError(f"a solver takes Channels, not {type(channels).__name__}: see load_channels")
        if not len(channels):
            raise InputError("the channels hold no draws: the index that picked them selects none")
        check_device(channels.direct.device)
        traits = {
            "subcarriers": channels.subcarriers > 1,
            "users of several antennas": channels.user_antennas > 1,
            "antenna limits": channels.antenna_power is not None,
        }
        if not self.takes_wide and (found := [trait for trait, present in traits.items() if present]):
            raise InputError(f"{self.name} takes no {' and no '.join(found)}: use quasi-newton")

    def _footprint(self, channels: Channels) -> int:
        """Roughly how many complex numbers one draw keeps in use."""
        _, stations, users, antennas, elements = channels.sizes
        rows = users * channels.user_antennas
        return channels.subcarriers * stations * (elements + rows) * (antennas + rows)

    def _chunk(self, channels: Channels, size: int | None) -> int:
        if size is None:
            room = _CPU_CHUNK_BYTES if channels.direct.is_cpu else _ACCELERATOR_CHUNK_BYTES
            numbers = room // channels.direct.element_size()
            count = math.ceil(len(channels) / max(numbers // self._footprint(channels), 1))
            size = math.ceil(len(channels) / count)
        return checked("chunk", size, Count)

    def _guarded(self, solution: Solution, believed: Any) -> Solution:
        """`solution`, with the derivatives that would be wrong refused. `believed` is set under an estimate."""
        return first_order(solution, self.name) if self.first_order_only else solution


def checked_input(
    solver: Solver, channels: Channels, warm: Any = None, theta: Any = None, stations: int | None = None
) -> Given:
    """Refuse what `solver` cannot take, before any work is done. On a ring of processes, B is `stations`."""
    solver._check(channels, stations)
    elements, phi = channels.sizes.elements * solver.irs, None
    if theta is not None:
        if not elements:
            raise InputError("theta is given, but there is no IRS to take it")
        if solver.surface.amplifies or len(solver.surface.shape(channels)) > 1:
            raise InputError(f"theta cannot set the surface {solver.surface.name}, which has more than phases")
        if isinstance(theta, str) and theta == "random":
            theta = random_phases(channels, getattr(solver, "seed", 0), solver.bits)
        phi = kept_coefficients(channels, theta, solver.surface, solver.bits)
    if warm is None:
        return Given(phi)
    if not hasattr(solver, "rounds"):
        raise InputError(
            f"{solver.name} does not iterate, so it takes no warm start: leave it out, or use quasi-newton"
        )
    return Given(phi, earlier_result(channels, warm, bool(elements) and phi is None, stream_count(channels, stations)))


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
    """Solve a chunk at a time. `channels` are those of the BSs that this process holds of the `ring`."""
    parts, size = [], solver._chunk(channels, chunk)
    ring.check_same("sizes, precision or chunk", (channels.direct.shape, channels.direct.dtype, size))
    for first in range(0, len(channels), size):
        draws = itemgetter(slice(first, first + size))
        try:
            parts.append(_solved(solver, draws(channels), tree_map(draws, given), Run(ring, None, checkpoint), trace))
        except torch.linalg.LinAlgError as error:
            raise InputError(OVERFLOW) from error
        if progress:
            progress(len(parts[-1].w))
    return join(parts)


def _solved(solver: Solver, channels: Channels, given: Given, run: Run, trace: bool) -> Solution:
    """One chunk: the method sees the estimate, if there is one, and is scored on the truth."""
    ring, rows = run.ring, list[tuple[Tensor, Tensor, Tensor]]()
    truth, seen = _links(solver, channels, ring.size)

    def scores(design: Design) -> Scores:
        phi = design.theta.conj() if truth.elements else None
        return score(truth, design.w, phi, solver.surface, solver.objective, ring.pooled)

    def record(design: Design) -> None:
        rows.append((scores(design).sum_rate, design.residual, design.symbols))

    constant = _is_constant(solver, truth, seen, given.phi)
    with torch.inference_mode() if constant else nullcontext():
        design = _designed(solver, seen, given, run._replace(record=record if trace else None))
    design = ring.settled(tree_map(torch.clone, design))  # Autograd cannot save a tensor of inference mode.
    solution = Solution(
        w=to_physical(design.w, channels),
        theta=design.theta if truth.elements and design.theta.ndim == 2 else None,
        phi=design.theta.conj_physical() if truth.elements else None,
        **scores(design)._asdict(),
        rounds=design.rounds,
        converged=design.converged,
        residual=design.residual if solver.decentralized else None,
        symbols=design.symbols if solver.decentralized else None,
        settings=solver.settings,
        dual=design.dual,
    )
    if trace:
        if not rows:
            record(design)
        rate, residual, symbols = (torch.stack(column, 1) for column in zip(*rows, strict=True))
        solution = dataclasses.replace(solution, trace=Trace(sum_rate=rate, residual=residual, symbols=symbols))
    return solution if constant else solver._guarded(solution, None if seen is truth else (seen, given.phi))


def _links(solver: Solver, channels: Channels, stations: int) -> tuple[Links, Links]:
    """The network that is scored, and the one that the method sees."""
    truth, estimate = Links.of(channels, stations), channels.estimate
    truth = truth if solver.irs else truth.without_irs()
    if estimate is None:
        return truth, truth
    seen = Links.of(estimate, stations)
    return truth, seen if solver.irs else seen.without_irs()


def _is_constant(solver: Solver, *inputs: Any) -> bool:
    """Whether no derivative is wanted. Inference mode then saves a quarter of the time of a small batch."""
    tensors = [x for x in (*leaves(inputs), *solver.parameters()) if x.is_floating_point() or x.is_complex()]
    if any(map(has_tangent, tensors)):
        if solver.first_order_only:
            raise forward_mode_error(solver.name)
        return False
    return not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))


def _designed(solver: Solver, seen: Links, given: Given, run: Run) -> Design:
    """The method's design, with W as (S,F,N,Q)."""

    def whole(design: Design) -> Design:
        w = design.w.reshape(*seen.direct.shape[:2], seen.direct.shape[3], -1)
        return design._replace(w=w, theta=design.theta if given.phi is None else given.phi.conj_physical())

    warm = given.warm and given.warm._replace(w=seen.within_limits(given.warm.w))
    links = seen if given.phi is None else seen.frozen(given.phi)
    problem = links if solver.takes_wide else Problem.of(links)
    return whole(solver._design(problem, run._replace(warm=warm).seeing(whole)))
