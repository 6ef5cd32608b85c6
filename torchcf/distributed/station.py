"""One base station's part in a distributed solve."""

import hashlib
from collections.abc import Callable

import torch

from torchcf.defaults import STATION_TIMEOUT
from torchcf.distributed.group import joined
from torchcf.distributed.ring import ProcessRing
from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.problem import to_physical
from torchcf.model.rates import superpose
from torchcf.settings import Positive, checked
from torchcf.solvers.base import Solver
from torchcf.solvers.loop import Run
from torchcf.solvers.solution import Design, Solution
from torchcf.tensors import join, tree_map


def solve_station(
    solver: Solver,
    own: Channels,
    *,
    timeout: float = STATION_TIMEOUT,
    chunk: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Solution:
    """Run a decentralized solver as the BS whose index is this process's rank. Every rank gets the solution.

    Args:
        solver: the same on every rank.
        own: this BS's channels, with B = 1, as from `Channels.station`.
        timeout: seconds to wait for another BS before raising `StationError`.
        chunk: how many draws a message carries.
        progress: called with the number of draws in each finished chunk.
    """
    timeout = checked("timeout", timeout, Positive)
    if not solver.decentralized:
        raise InputError(f"{solver.name} needs all channels in one place: run it as one process, or use relay")
    if own.sizes.stations != 1:
        raise InputError(f"a station holds the channels of one BS, not of {own.sizes.stations}: see Channels.station")
    with joined(timeout), torch.no_grad():
        ring, chunks = ProcessRing(own.direct.dtype, timeout), solver._chunks(own, chunk)
        _check_agreement(ring, solver, own, len(chunks[0]))
        parts = []
        for part in chunks:
            parts.append(_solve(solver, part, ring))
            if progress:
                progress(len(part))
        return join(parts)


def _solve(solver: Solver, own: Channels, ring: ProcessRing) -> Solution:
    truth, seen = solver._problems(own)
    design = solver._design(seen, Run(ring))
    # The algorithm has ended. What follows only collects and scores its result, and is not backhaul.
    design = Design(design.w, *tree_map(ring.agree, design[1:]))
    a = ring.gather(superpose(truth.channel(design.theta), design.w)).sum(0)
    w = ring.gather(to_physical(design.w, own)[:, 0]).transpose(0, 1)
    return solver._solution(design, w, a, truth.weights)


def _check_agreement(ring: ProcessRing, solver: Solver, own: Channels, chunk: int) -> None:
    facts = {
        "solver settings": solver.settings,
        "model": [parameter.tolist() for parameter in solver.parameters()],
        "sizes, precision or chunk": (own.sizes, own.irs_ue.ndim, own.direct.dtype, chunk),
        "noise or weights": (own.noise.tolist(), own.weights.tolist()),
    }
    digests = torch.tensor([list(hashlib.sha256(repr(fact).encode()).digest()) for fact in facts.values()])
    for name, by_rank in zip(facts, ring.gather(digests).unbind(1), strict=True):
        if odd := (by_rank != by_rank[0]).any(1).nonzero()[:, 0].tolist():
            raise InputError(f"BS {odd} and BS 0 differ in their {name}: give all the same")
