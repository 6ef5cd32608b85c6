"""Solvers by name."""

from dataclasses import fields
from typing import Any

from torchcf.errors import InputError, unknown
from torchcf.model.channels import Channels
from torchcf.model.tunable import Tunable
from torchcf.settings import Count, checked, from_mapping
from torchcf.solvers.base import Solver
from torchcf.solvers.drops.team import Team
from torchcf.solvers.drops.textbook import Textbook
from torchcf.solvers.fractional.admm import ADMM
from torchcf.solvers.fractional.centralized import Centralized
from torchcf.solvers.fractional.relay import Relay
from torchcf.solvers.fractional.unrolled import UnrolledADMM, UnrolledRelay
from torchcf.solvers.local import MRT, RZF, ZF
from torchcf.solvers.solution import Solution
from torchcf.solvers.uplink.mmse import MMSE
from torchcf.solvers.uplink.search.quasi_newton import QuasiNewton
from torchcf.solvers.uplink.unrolled.solver import UnrolledUplink

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (QuasiNewton, Relay, ADMM, Centralized, MRT, ZF, RZF, UnrolledUplink, MMSE, Textbook, Team)
}
UNROLLED: dict[str, type[Any]] = {solver.name: solver for solver in (UnrolledADMM, UnrolledRelay, UnrolledUplink)}


def make_solver(method: str, **options: Any) -> Solver:
    """The solver with this name. An option that it does not have is refused."""
    if not isinstance(method, str) or method not in SOLVERS:
        raise unknown("method", method, SOLVERS)
    if not hasattr(SOLVERS[method], "rounds"):  # It runs none, which meets any limit.
        checked("rounds", options.pop("rounds", 1), Count)
    for option in options:
        owners = [name for name, kind in SOLVERS.items() if option in (field.name for field in fields(kind))]
        if owners and method not in owners:
            raise InputError(f"{method} has no option {option!r}: leave it out, or use {' or '.join(owners)}")
    untrained = {"hidden": 0} if method in UNROLLED and SOLVERS[method] is UNROLLED[method] else {}
    return from_mapping(SOLVERS[method], untrained | options, f"{method} option")


def option_names() -> list[str]:
    """The options of all methods."""
    return list({field.name: None for kind in (*SOLVERS.values(), *UNROLLED.values()) for field in fields(kind)})


def solve(
    channels: Channels | Tunable,
    method: str = QuasiNewton.name,
    *,
    warm: Solution | None = None,
    theta: Any = None,
    **options: Any,
) -> Solution:
    """Find the precoders and the surface's phases for some channels, by the method of a name.

    Args:
        channels: `Channels` or, for quasi-newton, a `Tunable`. If they carry an estimate, the method sees only that.
        method: "quasi-newton", "uplink", "team", "admm", "relay", "centralized", "textbook", "mmse", "mrt", "zf" or
            "rzf".
        warm: an earlier result of the same shapes, from which an iterative method goes on.
        theta: phases (S,M) or (M) to keep, or "random". Only the precoders are then found.
        options: the arguments of the method's class, such as `rounds`, `objective` or `surface`.

    Returns:
        A `Solution`, whose `w` is (S,B,K,Nt) in √W and whose `rates` are (S,K) in bit/s/Hz, on the true channels.

    Raises:
        InputError: if the method or an option is unknown, or the method cannot take these channels.

    Example:
        >>> from torchcf import Scenario
        >>> solve(Scenario().draw(8, seed=0), "admm", rounds=3).sum_rate.shape
        torch.Size([8])
    """
    return make_solver(method, **options)(channels, warm=warm, theta=theta)
