"""`torchcf solve`, alone or as one BS under torchrun."""

import signal
from argparse import Namespace
from typing import Any, NoReturn

import torch
from tqdm import tqdm

from torchcf.cli.options import given, memory_limit, read, solver_options
from torchcf.defaults import METHODS
from torchcf.distributed.group import launched
from torchcf.distributed.station import solve_station
from torchcf.errors import InputError, StationError
from torchcf.files.arrays import WRITABLE
from torchcf.files.config import read_config
from torchcf.files.paths import writable
from torchcf.files.results import save_solution
from torchcf.learning.store import load_model
from torchcf.limits import check_memory
from torchcf.model.channels import Channels
from torchcf.solvers.base import OVERFLOW, Solver
from torchcf.solvers.registry import make_solver
from torchcf.solvers.solution import Solution
from torchcf.statistics import estimate


def run(options: Namespace) -> None:
    rank, size = launched()
    files = [options.file.replace("{rank}", str(b)) for b in range(size)]
    out = writable(options.out, WRITABLE, [*files, options.config])
    solver, model = _solver(options)
    channels = read(options, path=files[rank])
    if size > 1 and "{rank}" not in options.file:
        if channels.sizes.stations != size:
            raise InputError(f"{options.file} has {channels.sizes.stations} BSs: start that many processes, not {size}")
        channels = channels.station(rank)
    _check_size(solver, channels, options)

    with torch.no_grad(), tqdm(total=len(channels), unit="draw", delay=0.5, disable=rank > 0) as bar:
        if size > 1:
            signal.signal(signal.SIGTERM, _stop)
            solution = solve_station(
                solver, channels, timeout=options.timeout, chunk=options.chunk, progress=bar.update
            )
        else:
            solution = solver(channels, chunk=options.chunk, progress=bar.update)
    if not solution.sum_rate.isfinite().all():
        raise InputError(OVERFLOW)
    if rank == 0:
        solution.settings.update(model)
        save_solution(out, solution)
        print(*_summary(solution), f"Wrote {out}", sep="\n")


def _solver(options: Namespace) -> tuple[Solver, dict[str, Any]]:
    values = {str(key): x for key, x in read_config(options.config).items()} if options.config else {}
    values |= given(options, "method", "rounds", "model", "seed") | solver_options(options)
    if (model := values.pop("model", None)) is not None:
        return load_model(str(model), **values), {"model": str(model)}
    return make_solver(**{"method": METHODS[0]} | values), {}


def _check_size(solver: Solver, channels: Channels, options: Namespace) -> None:
    draws, stations, users, antennas, elements = channels.sizes
    results = 2 * draws * (stations * users * antennas + elements)
    check_memory("this solve", 4 * solver._footprint(channels.sizes) + results, memory_limit(options))


def _stop(*_: object) -> NoReturn:
    raise StationError("this BS was told to stop, as torchrun does when another fails, so there is no result")


def _summary(solution: Solution) -> list[str]:
    draws, rate = len(solution.w), estimate(solution.sum_rate.numpy(force=True))
    interval = " (95 % confidence interval)" if draws > 1 else ""
    converged, rounds = solution.converged.sum(), solution.rounds.float().mean()
    lines = [
        f"{solution.settings['method']}: mean sum-rate {rate:.4f} bit/s/Hz{interval}",
        f"{converged} of {draws} draws converged; {rounds:.1f} rounds on average",
    ]
    if solution.symbols is not None and solution.residual is not None:
        symbols, residual = solution.symbols.double().mean(), solution.residual.mean()
        lines.append(f"{symbols:.0f} backhaul symbols a draw; residual {residual:.2g}")
    return lines
