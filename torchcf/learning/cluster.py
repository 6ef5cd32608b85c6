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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins.environments import ClusterEnvironment, LightningEnvironment

from torchcf.distributed.group import launched, meeting_point
from torchcf.errors import Interrupted, StationError
from torchcf.learning.recipe import Recipe

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def under_launcher() -> bool:
    """Whether torchrun or srun started several processes."""
    return launched()[1] > 1


class _Launched(ClusterEnvironment):
    """Shows Lightning each process as a node with one device, however many devices the launcher lets it see."""

    creates_processes_externally = True

    @property
    def main_address(self) -> str:
        return meeting_point()[0]

    @property
    def main_port(self) -> int:
        return meeting_point()[1]

    @staticmethod
    def detect() -> bool:
        return under_launcher()

    def world_size(self) -> int:
        return launched()[1]

    def global_rank(self) -> int:
        return launched()[0]

    def node_rank(self) -> int:
        return launched()[0]

    def local_rank(self) -> int:
        return 0

    def set_world_size(self, size: int) -> None:
        """The launcher has set it."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has set it."""


def placement(device: torch.device, plugins: Sequence[Any] = ()) -> dict[str, Any]:
    """The arguments that tell Lightning's Trainer where this process stands. Left alone, it would guess."""
    size = launched()[1]
    return {
        "accelerator": device.type,
        "devices": 1 if device.index is None or device.type == "cpu" else [device.index],
        "num_nodes": size,
        "strategy": "ddp_find_unused_parameters_true" if size > 1 else "auto",
        "plugins": [_Launched() if size > 1 else LightningEnvironment(), *plugins],
    }


class Stop:
    """Notes SIGTERM and Ctrl-C, so that training can end after a whole step. A second Ctrl-C ends it at once."""

    asked = 0
    """The signal that a worker's parent passed on. Windows can end another process, but cannot signal to it."""

    def __init__(self) -> None:
        self.noted, self.presses = 0, 0

    @property
    def signal(self) -> int:
        return self.noted or Stop.asked

    @staticmethod
    def follow_parent() -> None:
        """In a worker: stop when the parent writes a signal's number to standard input, or is gone."""

        def wait() -> None:
            Stop.asked = int(os.read(sys.stdin.fileno(), 16) or signal.SIGTERM)

        threading.Thread(target=wait, daemon=True).start()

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
        self.noted, self.presses = number, self.presses + (number == signal.SIGINT)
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
    workers = [
        subprocess.Popen(command, env=threads | dict(os.environ) | group | rank, stdin=subprocess.PIPE)
        for rank in ranks
    ]
    told = False
    try:
        while None in (statuses := [worker.poll() for worker in workers]):
            if any(status not in (None, 0, *(128 + number for number in _SIGNALS)) for status in statuses):
                break
            if stop.signal and not told:
                assert workers[0].stdin
                with suppress(OSError):  # It may have ended just now.
                    os.write(workers[0].stdin.fileno(), str(stop.signal).encode())  # It tells the others.
                told = True
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    if all(status is not None and status > 128 for status in statuses):
        raise stopped(recipe, stop.signal or int(statuses[0] or 0) - 128)
    if stop.signal and any(statuses):
        raise Interrupted("the training was stopped before its first step", stop.signal)
    if any(statuses):
        raise StationError("a training process failed, as it says above: the same command resumes the run")
