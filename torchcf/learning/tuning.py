"""A search over the constants of a classical solver, for the best rate within a budget."""

import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from torchcf.errors import InputError
from torchcf.files.paths import PathLike
from torchcf.model.channels import Channels
from torchcf.settings import Count, Positive, checked
from torchcf.solvers.base import all_idle_options, checked_input
from torchcf.solvers.registry import make_solver

_MOST_ROUNDS = 200
"""Under a budget of symbols or time alone: twice the solvers' own limit, so that the budget is what binds."""
_SHARED: dict[str, list[dict[str, Any]]] = {
    "start": [{"start": start} for start in ("mrt", "rzf")],
    "mm_steps": [{"mm_steps": steps} for steps in (1, 2, 5, 10, 20)],
}
_RHO: list[dict[str, Any]] = [{"rho": "auto", "rho_scale": scale} for scale in (0.1, 0.3, 1.0, 3.0, 10.0)]
_RHO += [{"rho": rho, "rho_scale": 1.0} for rho in (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1.0)]
_SPACES = {"admm": _SHARED | {"rho": _RHO}, "relay": _SHARED, "centralized": _SHARED}


@dataclass(frozen=True)
class _Trial:
    settings: dict[str, Any]
    sum_rate: float
    costs: dict[str, float]


def tune(
    channels: Channels,
    method: str = "admm",
    *,
    rounds: int | None = None,
    symbols: int | None = None,
    milliseconds: float | None = None,
    logs: PathLike | None = None,
    progress: Callable[[int], object] | None = None,
    **fixed: Any,
) -> dict[str, Any]:
    """Tune a classical solver's start, ρ, MM steps and rounds, one at a time, until no change helps.

    Args:
        channels: the draws to tune on.
        method: "admm", "relay" or "centralized".
        rounds: the most that a draw may run. Give at least one of the three budgets.
        symbols: the most backhaul that a draw may send, start-up included.
        milliseconds: the most time a draw may take here, solved in one batch with the others.
        logs: a folder for TensorBoard's HParams.
        progress: called with 1 after each trial.
        fixed: solver options that are not searched.

    Returns:
        The best settings, for `solve(channels, **settings)`.

    Raises:
        InputError: if no budget is given, none of the settings keeps it, or the method has nothing to tune.

    Example:
        >>> from torchcf import Scenario
        >>> tune(Scenario().draw(4, seed=0), "relay", rounds=1, mm_steps=1)["rounds"]
        1
    """
    if method not in _SPACES:
        raise InputError(f"{method!r} has no constants to tune: choose from {', '.join(_SPACES)}")
    if rounds is None and symbols is None and milliseconds is None:
        raise InputError("give a budget: --rounds, --symbols or --milliseconds")
    solver = make_solver(method, **fixed)
    if symbols is not None and not solver.decentralized:
        raise InputError(f"{method} counts no symbols: give --rounds or --milliseconds")
    budget: dict[str, float] = {"rounds": checked("rounds", _MOST_ROUNDS if rounds is None else rounds, Count)}
    for name, limit in (("symbols", symbols), ("milliseconds", milliseconds)):
        if limit is not None:
            budget[name] = checked(name, limit, Positive)

    axes = [choices for choices in _SPACES[method].values() if not choices[0].keys() & fixed.keys()]
    current = {"method": method} | fixed | {key: solver.settings[key] for choices in axes for key in choices[0]}
    idle = all_idle_options(solver, channels, checked_input(solver, channels))
    axes = [choices for choices in axes if choices[0].keys() - idle.keys()]
    trials: dict[str, _Trial | None] = {}

    def rate(settings: dict[str, Any]) -> float:
        if (key := repr(settings)) not in trials:
            trials[key] = trial = _within(budget, channels, settings)
            if trial and logs:
                _log(trial, logs)
            if trial and progress:
                progress(1)
        return trial.sum_rate if (trial := trials[key]) else -1

    previous = None
    while current != previous:
        previous = current
        for choices in axes or [[]]:
            current = max([current, *(current | choice for choice in choices)], key=rate)
    if (best := trials[repr(current)]) is None:
        raise InputError("not even the start-up and one round fit this budget: raise it")
    return best.settings


def _within(budget: dict[str, float], channels: Channels, settings: dict[str, Any]) -> _Trial | None:
    """The trial with the best number of rounds among those that the budget allows, if it allows any."""
    rounds = int(budget["rounds"])
    if len(budget) > 1:  # Costs are about linear in the rounds.
        one, five = (_run(channels, settings | {"rounds": n, "tolerance": 0}).costs for n in (1, 5))
        for name, limit in budget.items():
            if five[name] > one[name]:
                rounds = min(rounds, max(1 + int((limit - one[name]) * 4 / (five[name] - one[name])), 1))
    while rounds:
        trial = _run(channels, settings | {"rounds": rounds})
        share = min(limit / max(trial.costs[name], 1e-9) for name, limit in budget.items())
        if share >= 1:
            break
        rounds = min(int(rounds * share), rounds - 1)
    else:
        return None
    trace = make_solver(**trial.settings)(channels, trace=True).trace
    peak = int(trace.sum_rate.mean(0)[1:].argmax()) + 1
    shorter = _run(channels, settings | {"rounds": peak}) if peak < rounds else trial
    return shorter if shorter.sum_rate >= trial.sum_rate else trial


def _run(channels: Channels, settings: dict[str, Any]) -> _Trial:
    solver, started = make_solver(**settings), time.perf_counter()
    with torch.no_grad():
        solution = solver(channels)
    rate = solution.sum_rate.mean().item()
    costs = {
        "milliseconds": 1e3 * (time.perf_counter() - started) / len(channels),
        "rounds": float(solution.rounds.max()),
        "symbols": 0.0 if solution.symbols is None else float(solution.symbols.max()),
    }
    return _Trial(settings, rate, costs)


def _log(trial: _Trial, logs: PathLike) -> None:
    # ρ is "auto" or a number, and a column of HParams has one type.
    plain = {k: x if isinstance(x, int | float) and k != "rho" else str(x) for k, x in trial.settings.items()}
    metrics = {f"tune/{name}": x for name, x in ({"sum_rate": trial.sum_rate} | trial.costs).items()}
    with SummaryWriter(f"{logs}/trial-{uuid.uuid4().hex[:8]}") as writer:
        writer.add_hparams(plain, metrics, run_name=".")
