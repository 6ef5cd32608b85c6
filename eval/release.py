"""An earlier commit in a process of its own, so that the benchmark can take turns with it."""

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torchcf

_SERVER = """
import cProfile, json, sys, torchcf
from torchcf.solvers.registry import make_solver
print(json.dumps(torchcf.__version__), flush=True)
loaded = {}
for path, device, trace, counted, options in map(json.loads, sys.stdin):
    if path not in loaded:
        loaded[path] = torchcf.load_channels(path, device=device)
    if counted:
        (profile := cProfile.Profile(builtins=False)).runcall(make_solver(**options), loaded[path])
        answer = sum(entry.callcount for entry in profile.getstats())
    else:
        solution = make_solver(**options)(loaded[path], trace=trace)
        answer = (solution.trace or solution).sum_rate.mean(0).tolist()
    print(json.dumps(answer), flush=True)
"""


class Release:
    def __init__(self, folder: Path, process: subprocess.Popen[str]) -> None:
        self.folder, self.process = folder, process
        self.version = self._answer()

    def load(self, channels: torchcf.Channels) -> tuple[str, str]:
        """A handle for `rate`. The release reads the channels once, in the warm-up."""
        path = self.folder / f"{len(list(self.folder.iterdir()))}.npz"
        torchcf.save_channels(path, channels)
        return str(path), str(channels.direct.device)

    def rate(self, handle: tuple[str, str], trace: bool = False, method: str = "quasi-newton", **options: Any) -> Any:
        """The mean sum-rate or, with `trace`, a list of it by round."""
        return self._asked(*handle, trace, False, {"method": method} | options)

    def calls(self, handle: tuple[str, str], **options: Any) -> int:
        """The calls of Python functions that a solve by `quasi-newton` makes."""
        return self._asked(*handle, False, True, {"method": "quasi-newton"} | options)

    def _asked(self, *question: Any) -> Any:
        print(json.dumps(question), file=self.process.stdin, flush=True)
        return self._answer()

    def _answer(self) -> Any:
        assert self.process.stdout
        return json.loads(self.process.stdout.readline())


@contextmanager
def started(commit: str) -> Iterator[Release | None]:
    """None where git or the commit is missing."""
    try:
        export = ["git", "archive", "--format=zip", "--end-of-options", commit, "torchcf"]
        archive = subprocess.run(export, cwd=Path(__file__).parents[1], check=True, capture_output=True).stdout
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [sys.executable, "-c", _SERVER], cwd=folder, env=os.environ | {"PYTHONPATH": folder}, **pipes
        ) as process:
            yield Release(Path(folder), process)
