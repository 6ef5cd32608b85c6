"""One solve of one point, and the cache that lets a run resume."""

import hashlib
import json
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.experiments.priors import cached_pilots
from torchcf.files.channels import load_channels
from torchcf.files.paths import existing, expanded, replacing
from torchcf.learning.store import find_solver
from torchcf.model.audit import broken_constraints, has_mean_power
from torchcf.model.channels import Channels
from torchcf.model.drops import ergodic_rates, hardening_rates, objective_of_bounds
from torchcf.model.estimates import with_estimate
from torchcf.model.objectives import find_objective
from torchcf.model.pilots.pilots import Pilots
from torchcf.model.scenario import Scenario
from torchcf.model.scores import score_design
from torchcf.model.surfaces import Surface
from torchcf.model.targets import Targets
from torchcf.model.tunable import Tunable
from torchcf.no_effect import one_of_many
from torchcf.solvers.base import OVERFLOW, Solver
from torchcf.solvers.given import random_phases
from torchcf.solvers.ring import relayed_symbols
from torchcf.tensors import DTYPES, over_drops

Outcome = dict[str, NDArray[Any]]
"""What `assess` gives and, from a solver, its rounds, residual, symbols, seconds a draw, and any trace_…."""


class Source(NamedTuple):
    """Where draws come from: a scenario, or files."""

    scenario: Scenario | None
    draws: int | None  # the drops; of files, the first so many, and None is all
    seed: int
    precision: str
    files: tuple[str, ...] = ()
    read: str = "{}"  # JSON: the arguments of `load_channels`
    changes: str = "{}"  # JSON: those of `Channels.replace`, and any csi_error
    memory_limit: float = MEMORY_LIMIT

    def pilots(self, cache: Path | None, progress: bool = False) -> Pilots | None:
        """Those of the scenario, fitted, if there is a `cache` to keep them in."""
        if self.scenario is None or self.scenario.pilots is None or cache is None:
            return None
        return cached_pilots(self.scenario, cache, _package_digest(), progress=progress, memory_limit=self.memory_limit)

    def channels(self, device: str, cache: Path | None = None) -> Channels:
        dtype = DTYPES[self.precision]
        if self.scenario is not None:
            pilots = self.pilots(cache)
            with one_of_many():
                drawn = self.scenario.draw(self.draws or 1, self.seed, dtype=dtype, device=device, pilots=pilots)
            return self._changed(drawn)
        how = json.loads(self.read)
        channels = load_channels(self.files, dtype=dtype, device=device, memory_limit=self.memory_limit, **how)
        return self._changed(channels[: self.draws and self.draws * channels.realizations])

    def parts(self, device: str, cache: Path) -> Iterator[Channels]:
        """The same channels one drop at a time, which saves memory, or all at once if they have no realizations."""
        if self.scenario is not None and self.scenario.realizations > 1:
            drops = self.scenario._parts(self.draws or 1, self.seed, self.pilots(cache))
            return (self._changed(drop.to(device, DTYPES[self.precision])) for drop in drops)
        channels = self.channels(device, cache)
        return channels._each_drop() if channels.realizations > 1 else iter([channels])

    def _changed(self, channels: Channels) -> Channels:
        changes = json.loads(self.changes)
        error, known = changes.pop("csi_error", 0), changes.pop("csi_error_known", False)
        return with_estimate(channels.replace(**changes) if changes else channels, error, self.seed, known=known)


class Job(NamedTuple):
    source: Source
    options: str  # JSON: the keys of a config for `solve`, and "theta": "random"
    traced: bool = False
    scoring: str = "{}"  # JSON: the objective that is the metric, and any min_rates or min_sinr
    drift: float | None = (
        None  # start warm, from the converged result for h and v that have this correlation with the draws
    )

    @property
    def by_drop(self) -> bool:
        """Whether it can take its drops one at a time."""
        return "theta" not in json.loads(self.options) and self.drift is None

    def solver(self) -> Solver:
        return find_solver(**{key: x for key, x in json.loads(self.options).items() if key != "theta"})

    def path(self, folder: Path, device: str) -> Path:
        """Results of other code, other inputs or another device are never resumed."""
        model = json.loads(self.options).get("model", "")
        inputs = [*expanded(self.source.files), *[model] * bool(Path(model).suffix)]
        facts = self, torch.device(device).type, torch.__version__, _package_digest(), list(map(_file_digest, inputs))
        return folder / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}.npz"


@cache
def _package_digest() -> str:
    root = Path(__file__).parents[1]
    files = sorted([*root.rglob("*.py"), *root.rglob("*.safetensors")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _file_digest(name: str) -> str:
    status = existing(name).stat()
    return _content_digest(Path(name).resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache
def _content_digest(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def assess(
    channels: Channels,
    w: Tensor,
    phi: Tensor | None,
    surface: Surface,
    bits: int | None,
    scoring: str,
    mean_power: bool,
) -> Outcome:
    """Score anyone's design.

    The outcome has its `rates` (S,K), and which receivers are `users` who want data (S,K); its `sum_rate`, the metric
    as `value`, and `feasible` (S); and the limits that it has `broken`, as text. Each drop has its `ergodic` rates,
    any `hardening` bounds, and the users' `weights`, all (drops,K). `relayed` symbols would relay a draw's channels.
    """
    how = json.loads(scoring)
    targets, weights = Targets.among(how), channels.weights.expand(len(channels), -1)
    objective = find_objective(how.get("objective", "sum-rate"))
    scores, hardening = (
        score_design(channels, w, phi, surface, objective, targets),
        hardening_rates(channels, w, phi, surface),
    )
    if how.get("of_bounds") and hardening is not None:
        scores = scores._replace(objective=objective_of_bounds(channels, objective, hardening, scores.left_out))
    wanted = targets.rates(weights)
    users = weights > 0 if wanted is None else (weights > 0) | (wanted > 0)
    if not scores.sum_rate.isfinite().all():
        raise InputError(OVERFLOW)
    numbers = _arrays(
        {"rates": scores.rates, "sum_rate": scores.sum_rate, "value": scores.objective, "feasible": scores.feasible}
    )
    numbers |= _arrays(
        {
            "users": users,
            "weights": over_drops(weights, channels.realizations),
            "ergodic": ergodic_rates(channels, scores.rates),
            "hardening": hardening,
        }
    )
    broken = "; ".join(broken_constraints(channels, w, phi, surface, bits, mean_power))
    facts = {"broken": broken, "mean_power": mean_power, "prelog": channels.prelog}
    facts["relayed"] = relayed_symbols(channels, phi is not None)
    return numbers | {name: np.array(x) for name, x in facts.items()}


def solved(solver: Solver, channels: Channels, job: Job, network: Tunable | None = None) -> Outcome:
    """On one thread, so that the numbers do not depend on how the work is shared.

    A `network` is tuned under the limits and the noise of the `channels`, which are those at its start.
    """
    network = None if network is None else network._under(channels)
    random = json.loads(job.options).get("theta") == "random"
    with _one_thread(), one_of_many(), torch.no_grad():
        theta, warm = random_phases(channels, job.source.seed, solver.bits, solver.surface) if random else None, None
        if job.drift is not None:
            earlier = with_estimate(channels, 1 - job.drift**2, job.source.seed).estimate
            assert earlier is not None
            warm = find_solver(solver.name)(earlier.replace(bs_irs=channels.bs_irs))
        started = time.perf_counter()
        solution = solver(channels if network is None else network, trace=job.traced, theta=theta, warm=warm)
        channels = channels if network is None else network.at(solution.variables).to(solution.w.dtype)
        counts = _arrays(
            {
                name: getattr(solution, name)
                for name in ("rounds", "converged", "residual", "symbols", "proved_infeasible")
            }
        )
        if not getattr(solver, "tolerance", 1):  # A run of fixed length does not ask whether it has converged.
            del counts["converged"]
        counts["seconds"] = np.array((time.perf_counter() - started) / len(channels))
        if solution.trace:
            counts |= _arrays({f"trace_{name}": x for name, x in vars(solution.trace).items()})
        design = solution.w, solution.phi, solver.surface, solver.bits
        return counts | assess(channels, *design, job.scoring, has_mean_power(solution.settings))


def _merged(drops: list[Outcome]) -> Outcome:
    """The outcomes of several drops as one."""
    merged = {name: np.concatenate([drop[name] for drop in drops]) if x.ndim else x for name, x in drops[0].items()}
    broken = [drop["broken"].item() for drop in drops if drop["broken"].item()]
    text = f"{broken[0]}, and in {len(broken) - 1} more drops" if len(broken) > 1 else "".join(broken)
    return merged | {"broken": np.array(text), "seconds": np.array(np.mean([drop["seconds"] for drop in drops]))}


def run_job(job: Job, folder: Path, device: str) -> None:
    # Random phases are drawn for all drops at once.
    parts = job.source.parts(device, folder) if job.by_drop else [job.source.channels(device, folder)]
    solver = job.solver().to(device)
    outcome: dict[str, Any] = _merged([solved(solver, part, job) for part in parts])
    with replacing(job.path(folder, device)) as file:
        np.savez_compressed(file, **outcome)


def cached(job: Job, folder: Path, device: str) -> Outcome | None:
    """The outcome of a job, unless it is absent or damaged."""
    try:
        with job.path(folder, device).open("rb") as file, np.load(file) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        return None


def _arrays(tensors: dict[str, Tensor | None]) -> Outcome:
    return {name: x.numpy(force=True).astype(float) for name, x in tensors.items() if x is not None}


@contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
