"""One solve of one point, and the cache that lets a run resume."""

import hashlib
import zipfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchcf.experiments.study import METHODS
from torchcf.files.paths import replacing
from torchcf.learning.store import load_model
from torchcf.model.scenario import Scenario
from torchcf.solvers.registry import make_solver

Outcome = dict[str, NDArray[Any]]
"""sum_rate, residual and symbols: (S), or (S, rounds + 1) for a traced job."""


class Job(NamedTuple):
    preset: str
    scenario: Scenario
    method: str
    draws: int
    seed: int
    rounds: int
    traced: bool = False

    def path(self, folder: Path) -> Path:
        return folder / f"{hashlib.sha256(f'{self!r}{_package_digest()}'.encode()).hexdigest()[:24]}.npz"


@cache
def _package_digest() -> str:
    """Results of other code or other models are never resumed."""
    root = Path(__file__).parents[1]
    files = [path for part in ("model", "steps", "solvers") for path in (root / part).rglob("*.py")]
    files += [*root.glob("learning/models/*.safetensors"), Path(__file__), Path(__file__).with_name("study.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


def run_job(job: Job, folder: Path, device: str) -> None:
    """Solve on one thread, so that the numbers do not depend on how the work is shared."""
    options = dict(METHODS[job.method].options)
    if options["method"] != "quasi-newton":
        options |= {"rounds": job.rounds} | ({"tolerance": 0} if job.traced else {})
    solver = load_model(job.preset, **options) if options.pop("learned", False) else make_solver(**options)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode():
            solution = solver(job.scenario.draw(job.draws, job.seed, device=device), trace=job.traced)
    finally:
        torch.set_num_threads(threads)
    values = {name: getattr(solution.trace or solution, name) for name in ("sum_rate", "residual", "symbols")}
    with replacing(job.path(folder)) as file:
        np.savez(file, **{name: x.numpy(force=True) for name, x in values.items() if x is not None})


def cached(job: Job, folder: Path) -> Outcome | None:
    """The outcome of a job, unless it is absent or damaged."""
    try:
        with job.path(folder).open("rb") as file, np.load(file) as archive:
            return {name: archive[name].astype(float) for name in archive}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
