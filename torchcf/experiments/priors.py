"""The fitted pilots of a comparison, kept in its cache for its workers and for a run that resumes."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors
from torch import nn

from torchcf.files.weights import read_tensors, write_tensors
from torchcf.model.pilots.cache import in_memory, pilots_of
from torchcf.model.pilots.pilots import Pilots
from torchcf.model.scenario import Scenario


def cached_pilots(scenario: Scenario, folder: Path, code: str, **how: Any) -> Pilots:
    """`code` stands for the version of torchcf. `how` are arguments of `Pilots.fit`."""

    def keep(key: str, module: nn.Module, make: Callable[[], object]) -> None:
        path = folder / f"{hashlib.sha256((code + key).encode()).hexdigest()[:24]}.safetensors"
        try:
            module.load_state_dict(read_tensors(path)[1])
        except (OSError, safetensors.SafetensorError):  # It is absent or damaged.
            in_memory(key, module, make)
            write_tensors(path, {name: x.contiguous() for name, x in module.state_dict().items()}, "{}")

    return pilots_of(scenario, keep, **how)
