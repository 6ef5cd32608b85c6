"""One base station's part in a distributed solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcf.defaults import STATION_TIMEOUT
from torchcf.distributed.group import joined
from torchcf.distributed.ring import ProcessRing
from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.tunable import Tunable
from torchcf.settings import Positive, checked
from torchcf.solvers.base import Solver, checked_input, solve_on
from torchcf.solvers.given import Given
from torchcf.solvers.solution import Solution


def solve_station(
    solver: Solver,
    own: Channels,
    *,
    timeout: float = STATION_TIMEOUT,
    chunk: int | None = None,
    progress: Callable[[int], object] | None = None,
    warm: Solution | None = None,
    theta: Any = None,
) -> Solution:
    """Run a decentralized solver as the BS whose index is this process's rank. Every rank gets the solution.

    Args:
        solver: the same on every rank.
        own: this BS's channels, with B = 1, as from `Channels.station`.
        timeout: seconds to wait for another BS before raising `StationError`.
        chunk: how many draws a message carries.
        progress: called with the number of draws in each finished chunk.
        warm: an earlier result for the whole network, of which this BS uses its own part.
        theta: phases to keep, the same on every rank.

    Returns:
        The `Solution` of the whole network, with `w` (S,B,K,Nt) in √W.

    Raises:
        InputError: if the solver is not decentralized, or the ranks differ in their settings or sizes.
        StationError: if another rank dies, or does not answer in time.

    Example:
        solution = solve_station(QuasiNewton(), load_channels(f"bs{os.environ['RANK']}.npz"))
    """
    timeout = checked("timeout", timeout, Positive)
    if isinstance(own, Tunable):
        raise InputError("a Tunable needs all its data in one place: solve it in one process, or pass network.at(...)")
    if solver.surface.amplifies:
        raise InputError("an active surface couples all BSs, so it cannot run on the ring: run it as one process")
    if not solver.decentralized:
        raise InputError(f"{solver.name} needs all channels in one place: run it as one process, or use quasi-newton")
    if own.sizes.stations != 1:
        raise InputError(f"a station holds the channels of one BS, not of {own.sizes.stations}: see Channels.station")
    with joined(timeout), torch.no_grad():
        ring = ProcessRing(timeout)
        given = checked_input(solver, own, _own_part(warm, ring), theta, ring.size)
        _check_agreement(ring, solver, own, given)
        return _gathered(solve_on(ring, solver, own, given, chunk, progress), ring)


def _gathered(solution: Solution, ring: ProcessRing) -> Solution:
    """With the W and the prices of all BSs. The algorithm has ended, so this is not backhaul."""
    w, dual = torch.cat(ring.gather(solution.w).unbind(), _station_axis(solution.w)), solution.dual
    dual = dual and dual._replace(prices=torch.cat(ring.gather(dual.prices).unbind(), 1))
    return dataclasses.replace(solution, w=w, dual=dual)


def _station_axis(w: Tensor) -> int:
    return 1 if w.ndim == 4 else 2


def _own_part(warm: Any, ring: ProcessRing) -> Any:
    if not isinstance(warm, Solution):
        return warm
    if (stations := warm.w.shape[_station_axis(warm.w)]) != ring.size:
        raise InputError(f"the warm result has {stations} BSs, but the ring has {ring.size}")
    dual = warm.dual and warm.dual._replace(prices=warm.dual.prices.tensor_split(ring.size, 1)[ring.rank])
    return dataclasses.replace(warm, w=warm.w.narrow(_station_axis(warm.w), ring.rank, 1), dual=dual)


def _check_agreement(ring: ProcessRing, solver: Solver, own: Channels, given: Given) -> None:
    def listed(*tensors: Tensor | None) -> list[Any]:
        return [None if x is None else x.tolist() for x in tensors]

    facts = {
        "solver settings": solver.settings,
        "model": listed(*solver.parameters()),
        "sizes": (own.irs_ue.shape, own.sizes, own.streams),
        "realizations or prelog": (own.realizations, own.prelog),
        "noise or weights": listed(own.noise, own.weights),
        "sides, kind of power limit, or having a mask": (listed(own.side), own.power is None, own.served is None),
        "having an estimate_error": own.estimate_error is None,
        "given phases or warm start": (listed(given.phi), given.warm and (listed(given.warm.phi), not given.warm.dual)),
    }
    for name, fact in facts.items():
        ring.check_same(name, fact)
