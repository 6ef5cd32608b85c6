"""Joining the processes that torchrun started, and noticing when one of them is gone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch.distributed as dist

from torchcf.errors import InputError, StationError


def launched() -> tuple[int, int]:
    """This process's rank and the number of processes; (0, 1) when it runs alone."""
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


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
        dist.init_process_group("gloo", timeout=timedelta(seconds=timeout))
    try:
        yield
    finally:
        dist.destroy_process_group()
