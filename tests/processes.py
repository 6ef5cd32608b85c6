"""Several processes on the loopback interface, forked from one server that has imported torch for all of them."""

import multiprocessing
import os
import runpy
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
_CONTEXT.set_forkserver_preload([f"torchcf.cli.{command}" for command in ("solve", "compare", "train")])
PATIENCE = 300
"""Seconds after which a process counts as hung. No test comes near it, even on a busy machine."""


def _enter(function, arguments, env, cwd, log, barrier):
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream)
    import torch

    torch.set_num_threads(1)
    barrier.wait(PATIENCE)  # So that no short timeout runs while the others still start.
    sys.exit(function(*arguments))


@contextmanager
def ranks(count, function, *arguments, env, cwd, nodes=1):
    """Run `function` in processes with torchrun's variables. It gives `ended(rank)`: the exit status and the output."""
    with tempfile.TemporaryDirectory() as folder:
        barrier, local, processes = _CONTEXT.Barrier(count), count // nodes, []

        def ended(rank):
            processes[rank].join(PATIENCE)
            return processes[rank].exitcode, Path(folder, str(rank)).read_text("utf-8")

        try:
            for rank in range(count):
                place = {"RANK": rank, "LOCAL_RANK": rank % local, "GROUP_RANK": rank // local}
                place |= {"WORLD_SIZE": count, "LOCAL_WORLD_SIZE": local, "TORCHELASTIC_RUN_ID": "test"}
                own = env | {name: str(value) for name, value in place.items()}
                work = function, arguments, own, cwd, Path(folder, str(rank)), barrier
                processes.append(_CONTEXT.Process(target=_enter, args=work))
                processes[-1].start()
            yield ended
        finally:
            for process in filter(lambda process: process.pid, processes):
                process.kill()
                process.join()


def run_module(name, *arguments):
    """As `python -m name arguments`."""
    sys.argv[1:] = arguments
    runpy.run_module(name, run_name="__main__", alter_sys=True)
