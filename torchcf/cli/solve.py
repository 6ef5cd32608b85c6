"""`torchcf solve`, alone or as one BS under torchrun."""

import dataclasses
import itertools
import signal
from argparse import Namespace
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import Tensor
from tqdm import tqdm

from torchcf.cli.estimate_only import ESTIMATE_ONLY, robust_drop_rates, robust_scores
from torchcf.cli.options import config, design_file, given, memory_limit, overridden, read, solver_options, streams_of
from torchcf.cli.summary import drop_lines, mean_of, objective_lines
from torchcf.defaults import METHODS
from torchcf.distributed.group import is_first, launched
from torchcf.distributed.station import solve_station
from torchcf.errors import InputError, StationError
from torchcf.files.arrays import WRITABLE
from torchcf.files.channels import Loaded
from torchcf.files.designs import NAMES
from torchcf.files.events import write_curves
from torchcf.files.paths import writable, writable_folder
from torchcf.files.reading.layout import missing
from torchcf.files.results import load_solution, save_solution
from torchcf.learning.store import find_solver
from torchcf.model.audit import has_mean_power
from torchcf.model.channels import Channels
from torchcf.model.targets import Targets
from torchcf.no_effect import warn_of_no_effect
from torchcf.settings import Natural, checked
from torchcf.solvers.base import OVERFLOW, Solver, check_solve_size, checked_input
from torchcf.solvers.given import random_phases
from torchcf.solvers.ring import relayed_symbols
from torchcf.solvers.solution import Solution


def run(options: Namespace) -> None:
    rank, size = launched()
    files = [[name.replace("{rank}", str(b)) for name in options.files] for b in range(size)]
    out = writable(options.out, WRITABLE, [*itertools.chain(*files), options.config, options.theta])
    logs = options.tensorboard and writable_folder(options.tensorboard)
    if logs and size > 1:
        raise InputError("a rate by round needs all BSs' channels: use --tensorboard without torchrun")
    streams = streams_of(options, values := config(options))
    solver, model = _solver(options, values)
    channels = (loaded := read(options, designs=True, path=files[rank], **streams)).channels
    if size > 1 and loaded.estimate_only:
        raise InputError("rates on an estimate with no true channel need all BSs' errors: solve without torchrun")
    if size > 1 and files[0] == files[1]:
        if channels.sizes.stations != size:
            raise InputError(f"the channels have {channels.sizes.stations} BSs: start that many processes, not {size}")
        channels = channels.station(rank)
    check_solve_size(solver, channels, memory_limit(options))
    checked_input(solver.to(channels.direct.device), channels, stations=size if size > 1 else None)
    warm = options.warm and load_solution(options.warm, memory_limit=memory_limit(options))
    extras = {"warm": warm, "theta": _theta(options, solver, loaded), "chunk": options.chunk}

    with torch.no_grad(), tqdm(total=len(channels), unit="draw", delay=0.5, disable=rank > 0) as bar:
        if size > 1:
            signal.signal(signal.SIGTERM, _stop)
            solution = solve_station(solver, channels, timeout=options.timeout, progress=bar.update, **extras)
        else:
            solution = solver(channels, progress=bar.update, trace=bool(logs), **extras)
    if loaded.estimate_only:
        scores = robust_scores(channels, solution.w, solution.phi, solver.surface, solver.objective)
        solution = dataclasses.replace(
            solution, **scores, **robust_drop_rates(channels, solution.w, solution.phi, solver.surface)
        )
        solution = solver._scored(solution, channels)
        print(ESTIMATE_ONLY)
    if not solution.sum_rate.isfinite().all():
        raise InputError(OVERFLOW)
    if rank == 0:
        solution.settings.update(model | given(options, "warm", "theta"))
        save_solution(out, dataclasses.replace(solution, trace=None))
        if logs:
            _log(solution, logs / f"{solver.name}-{out.stem}")
        relayed = relayed_symbols(channels, solver.irs, size if size > 1 else None)
        print(*_summary(solution, solver, channels, relayed), f"Wrote {out}", sep="\n")


def _solver(options: Namespace, stored: dict[str, Any]) -> tuple[Solver, dict[str, Any]]:
    flags = given(options, "method", "rounds", "model", "seed") | solver_options(options)
    values = overridden(stored, flags)
    if options.theta == "random" and values.get("method", METHODS[0]) != METHODS[0]:
        values.pop("seed", None)  # It is that of the phases.
    model = {"model": str(values["model"])} if values.get("model") is not None else {}
    solver, idle = find_solver(**values), {}
    # A solver cannot tell where its weights and its given phases come from, so it passes over these.
    if options.seed is not None and options.theta != "random" and getattr(solver, "starts", 1) == 1:
        idle = {"--seed": "nothing is drawn at random here"} if model or options.theta else {}
    if options.theta in (None, "random"):
        named = [f"--{flag} {name}" for flag in ("key", "axes") for name, _ in getattr(options, flag) if name in NAMES]
        idle |= dict.fromkeys(named, "no design is read with --theta")
    warn_of_no_effect(idle)
    return solver, model


def _theta(options: Namespace, solver: Solver, loaded: Loaded) -> Tensor | None:
    if options.theta is None:
        return None
    if options.theta == "random":
        seed = getattr(solver, "seed", 0) if options.seed is None else checked("seed", options.seed, Natural)
        return random_phases(loaded.channels, seed, solver.bits, solver.surface)
    design = design_file(options, options.theta, loaded)
    if (phi := design.coefficients(solver.surface).phi) is None:
        raise missing(design.file, "theta")
    if is_first():
        print(f"Read the phases from {', '.join(design.sources)} in {design.file.path}")
    return phi.conj()


def _log(solution: Solution, run: Path) -> None:
    """The means over the draws, up to the last round in which any of them moved."""
    assert solution.trace is not None
    curves = {"sum_rate": solution.trace.sum_rate.mean(0)}
    if solution.trace.residual.any():
        curves["residual"] = solution.trace.residual.mean(0)
    curves |= {name: x.mean(0) for name in ("rho", "hardening") if (x := getattr(solution.trace, name)) is not None}
    moved = curves["sum_rate"].diff().nonzero()
    count = max(int(solution.rounds.max()), int(moved.max()) + 1 if len(moved) else 0) + 1
    write_curves(run, {name: curve[:count].tolist() for name, curve in curves.items()})
    print(f"See the rounds with: tensorboard --logdir {run.parent}")


def _stop(*_: object) -> NoReturn:
    raise StationError("this BS was told to stop, as torchrun does when another fails, so there is no result")


def _summary(solution: Solution, solver: Solver, channels: Channels, relayed: int) -> list[str]:
    assert solution.feasible is not None
    draws, rate = len(solution.w), mean_of(solution.sum_rate, solution.feasible, channels.realizations)
    interval = " (95 % confidence interval)" if channels.drops > 1 else ""
    converged, rounds = solution.converged.sum(), solution.rounds.float().mean()
    lines = [
        f"{solution.settings['method']}: mean sum-rate {rate:.4f} bit/s/Hz{interval}",
        f"{converged} of {draws} draws converged; {rounds:.1f} rounds on average",
    ]
    targets = Targets.among(solution.settings)
    lines += objective_lines(solver.objective, targets, solution, channels.realizations, solution.proved_infeasible)
    lines += drop_lines(channels, solution.ergodic_rates, solution.hardening_rates, has_mean_power(solution.settings))
    if solution.symbols is not None and solution.residual is not None:
        symbols, residual = solution.symbols.double().mean(), solution.residual.mean()
        lines.append(
            f"{symbols:.0f} backhaul symbols a draw, where relaying all channels takes {relayed}; "
            f"residual {residual:.2g}"
        )
    return lines
