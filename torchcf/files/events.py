"""TensorBoard's event files."""

from collections.abc import Iterable, Mapping
from pathlib import Path


def write_curves(run: Path, curves: Mapping[str, Iterable[float]]) -> None:
    """One run with each curve by round, in place of what that folder held."""
    from torch.utils.tensorboard import SummaryWriter  # It is slow to load.

    stale = list(run.glob("events.out.tfevents.*"))
    with SummaryWriter(str(run)) as writer:
        for name, values in curves.items():
            for index, value in enumerate(values):
                writer.add_scalar(name, value, index)
    for path in stale:
        path.unlink()
