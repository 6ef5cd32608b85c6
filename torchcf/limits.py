"""What the machine can do: its memory limit and its devices."""

import os

import torch

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.settings import Positive, checked


def check_memory(what: str, numbers: float, limit: float = MEMORY_LIMIT) -> None:
    """Refuse work that holds `numbers` complex128 values if they take more than `limit` GB."""
    if (needed := 16 * numbers / 1e9) > checked("the memory limit", limit, Positive):
        raise InputError(
            f"{what} would take {needed:.3g} GB, beyond the memory limit of {limit:g} GB: "
            "make it smaller, or raise --memory-limit"
        )


def check_device(device: torch.device) -> None:
    if device.type == "mps":
        raise InputError("torch has no complex `solve` or `inv`, nor double precision, on mps: use --device cpu")


def find_device(name: str | torch.device) -> torch.device:
    """The device of that name, once it is seen to compute. Under a launcher, "cuda" is the GPU of the local rank."""
    try:
        device = torch.device(name)
        check_device(device)
        local_rank = os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID"))
        if device == torch.device("cuda") and local_rank and torch.cuda.device_count():
            device = torch.device("cuda", int(local_rank) % torch.cuda.device_count())
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"the device {str(name)!r} is not available here: use --device cpu") from None
    return device
