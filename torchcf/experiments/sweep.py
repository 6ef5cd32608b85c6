"""Runs jobs on all cores, or shares them among the ranks of torchrun."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from tqdm import tqdm

from torchcf.distributed.group import awaiting, joined, launched
from torchcf.errors import InputError
from torchcf.experiments.jobs import Job, Outcome, cached, run_job
from torchcf.files.config import write_config
from torchcf.version import VERSION

RUN_CONFIG = "For `torchcf "
"""How the config of a run begins."""

_RANK_TIMEOUT = 3600.0
"""Seconds. Ranks meet only at the end, so one may wait for as long as another works."""


def sweep(
    jobs: Sequence[Job], folder: Path, device: str, workers: int | None, progress: bool = True
) -> dict[Job, Outcome] | None:
    """The outcome of every job, from `folder` where it is there already. Ranks other than 0 get None."""
    rank, size = launched()
    own = jobs[rank::size]
    pending = [job for job in own if cached(job, folder, device) is None]
    with tqdm(
        total=len(own), initial=len(own) - len(pending), unit="solve", disable=rank > 0 or not progress, mininterval=1
    ) as bar:
        if size > 1:
            with joined(_RANK_TIMEOUT):
                _run(pending, folder, device, workers or 1, bar.update)
                with awaiting("another rank", _RANK_TIMEOUT):
                    dist.barrier()
        else:
            _run(pending, folder, device, workers or (min(_cores(), 8) if device == "cpu" else 1), bar.update)
    if rank:
        return None
    outcomes = {job: outcome for job in jobs if (outcome := cached(job, folder, device))}
    if len(outcomes) < len(jobs):
        raise InputError(f"results are missing from {folder}: all ranks must write to one shared --out folder")
    return outcomes


def write_run_config(out: Path, command: str, values: Mapping[str, Any], device: str) -> None:
    made = f"torchcf {VERSION}, torch {torch.__version__}, {device}"
    write_config(out / "config.yaml", values, f"{RUN_CONFIG}{command} --config`. Made with {made}.")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(jobs: Sequence[Job], folder: Path, device: str, workers: int, done: Callable[[], object]) -> None:
    if min(workers, len(jobs)) <= 1:
        for job in jobs:
            run_job(job, folder, device)
            done()
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        for future in as_completed([pool.submit(run_job, job, folder, device) for job in jobs]):
            future.result()
            done()
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
