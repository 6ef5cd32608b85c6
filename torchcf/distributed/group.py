"""Joining the processes that torchrun or srun started, and noticing when one of them is gone."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch.distributed as dist

from torchcf.errors import InputError, StationError

_FIRST_PORT, _PORTS = 15_000, 10_000
"""Above the ports of common services, and below those that the system hands out."""
_STEP_STRIDE = 997
"""A prime, so that the steps of a job differ from each other, and from the jobs whose numbers are near."""


def launched() -> tuple[int, int]:
    """This process's rank and the number of processes, from torchrun or srun; (0, 1) when it runs alone.

    A job's mere allocation, SLURM_NTASKS, is no launch.
    """
    if "WORLD_SIZE" not in os.environ and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_STEP_NUM_TASKS"])
    rank = os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0) if "WORLD_SIZE" in os.environ else 0)
    return int(rank), int(os.environ.get("WORLD_SIZE", 1))


def meeting_point() -> tuple[str, int]:
    """The host and port of rank 0. srun names neither, so they come from its first node, job and step."""
    address, port = os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT")
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
    if not (address or nodes):
        raise InputError("several processes need MASTER_ADDR and MASTER_PORT: start them with torchrun or srun")
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes or "").split(",")[0]  # gpu[03-05,9],cpu7 begins with gpu03.
    job, step = (int(os.environ.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
    return address or first, int(port or _FIRST_PORT + (job + _STEP_STRIDE * step) % _PORTS)


def is_first() -> bool:
    """Whether this is the process that reports. Lightning's own launcher sets LOCAL_RANK alone."""
    return launched()[0] == 0 and os.environ.get("LOCAL_RANK", "0") == "0"


@contextmanager
def awaiting(whom: str, timeout: float) -> Iterator[None]:
    """Report a failure of the transport as a `StationError`."""
    try:
        yield
    except RuntimeError as error:
        raise StationError(f"{whom} died or did not answer within {timeout:g} s, so there is no result") from error


@contextmanager
def joined(timeout: float) -> Iterator[None]:
    """The default process group: the caller's if it has one, and otherwise a gloo group for this block."""
    if dist.is_initialized():
        if "cpu:" not in (backends := dist.get_backend_config()):
            mend = 'start it with init_process_group("cpu:gloo,cuda:nccl")'
            raise InputError(f"messages travel on the CPU, but the process group has only {backends}: {mend}")
        yield
        return
    with awaiting("another process", timeout):
        (rank, size), (address, port) = launched(), meeting_point()
        os.environ.update(MASTER_ADDR=address, MASTER_PORT=str(port))
        dist.init_process_group("gloo", rank=rank, world_size=size, timeout=timedelta(seconds=timeout))
    try:
        yield
    finally:
        dist.destroy_process_group()
