"""Named tensors in a safetensors file, with a header of JSON text. Nothing in such a file is executed."""

import json
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from torchcf.files.paths import PathLike, replacing, writable


def write_tensors(path: PathLike, tensors: Mapping[str, Tensor], header: str) -> None:
    """The format has no complex128, so those are stored as pairs of float64, and their names are listed."""
    paired = [name for name, x in tensors.items() if x.dtype == torch.complex128]
    stored = {name: torch.view_as_real(x) if name in paired else x for name, x in tensors.items()}
    with replacing(writable(path, [".safetensors"])) as file:
        file.write(
            safetensors.torch.save(stored, {"torchcf": header} | ({"complex": json.dumps(paired)} if paired else {}))
        )


def read_tensors(path: Path) -> tuple[str, dict[str, Tensor]]:
    with safetensors.safe_open(path, "pt") as file:
        notes, tensors = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    paired = json.loads(notes.get("complex", "[]"))
    return notes["torchcf"], {name: torch.view_as_complex(x) if name in paired else x for name, x in tensors.items()}
