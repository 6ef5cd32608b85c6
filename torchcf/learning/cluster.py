"""Where training runs: alone, under a launcher, or in workers that it starts itself. And how it is told to stop."""

import dataclasses
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

from torchcf.distributed.group import launched
from torchcf.errors import InputError, Interrupted, StationError
from torchcf.learning.recipe import Recipe

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def under_launcher() -> bool:
    """Whether torchrun or srun started several processes. A job's mere allocation, SLURM_NTASKS, is no launch."""
    return launched()[1] > 1 or int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1


def placement(device: torch.device) -> dict[str, Any]:
    """The arguments that tell Lightning's Trainer where this process stands. Left alone, it would guess."""
    size = launched()[1]
    environment: Any
    if size > 1:
        environment, here = TorchElasticEnvironment(), int(os.environ.get("LOCAL_WORLD_SIZE", size))
    elif under_launcher():
        if "SLURM_NTASKS_PER_NODE" not in os.environ:
            raise InputError("srun must start as many tasks on each node: give it --ntasks-per-node")
        environment, here = SLURMEnvironment(auto_requeue=False), int(os.environ["SLURM_NTASKS_PER_NODE"])
        size = int(os.environ["SLURM_STEP_NUM_TASKS"])
    else:
        environment, here = LightningEnvironment(), 1
    if size % here:
        raise InputError(f"{size} processes cannot stand {here} to a node: start as many on each")
    chosen = here == 1 and device.index is not None and device.type != "cpu"
    return {
        "accelerator": device.type,
        "devices": [device.index] if chosen else here,
        "num_nodes": size // here,
        "strategy": "ddp_find_unused_parameters_true" if size > 1 else "auto",
        "plugins": [environment],
    }


class Stop:
    """Notes SIGTERM and Ctrl-C, so that training can end after a whole step. A second Ctrl-C ends it at once."""

    def __init__(self) -> None:
        self.signal, self.presses = 0, 0

    def listen(self) -> None:
        """Call it again once Lightning has put handlers of its own in place."""
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._note)

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = {number: signal.getsignal(number) for number in _SIGNALS}
        self.listen()
        try:
            yield
        finally:
            if threading.current_thread() is threading.main_thread():
                for number, handler in before.items():
                    signal.signal(number, handler)

    def _note(self, number: int, _: object) -> None:
        self.signal, self.presses = number, self.presses + (number == signal.SIGINT)
        if self.presses > 1:
            raise Interrupted("interrupted twice, so the last steps are not saved", number)


def stopped(recipe: Recipe, number: int) -> Interrupted:
    resume = f"run the same command again, or: torchcf train --config {Path(recipe.out) / 'recipe.yaml'}"
    return Interrupted(
        f"{signal.Signals(number).name} stopped the training, which is saved. To resume, {resume}", number
    )


def run_workers(recipe: Recipe, progress: bool, stop: Stop) -> None:
    """Train in `recipe.processes` new processes. They run torchcf alone, never the caller's script."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    group |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(recipe.processes))
    group |= {"GROUP_RANK": "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    threads = {"OMP_NUM_THREADS": str(max(torch.get_num_threads() // recipe.processes, 1))}
    command = [sys.executable, "-m", "torchcf.learning.worker", json.dumps([dataclasses.asdict(recipe), progress])]
    ranks = (dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank)) for rank in range(recipe.processes))
    workers = [subprocess.Popen(command, env=threads | dict(os.environ) | group | rank) for rank in ranks]
    told = False
    try:
        while None in (statuses := [worker.poll() for worker in workers]):
            if any(status not in (None, 0, *(128 + number for number in _SIGNALS)) for status in statuses):
                break
            if stop.signal and not told:
                workers[0].terminate()  # It tells the others.
                told = True
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    if all(status is not None and status > 128 for status in statuses):
        raise stopped(recipe, stop.signal or int(statuses[0] or 0) - 128)
    if stop.signal and any(statuses):
        raise Interrupted("the training was stopped before its first step", stop.signal)
    if any(statuses):
        raise StationError("a training process failed, as it says above: the same command resumes the run")
