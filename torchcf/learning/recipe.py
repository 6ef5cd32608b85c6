"""What to train, on what, and for how long."""

import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Final, Literal

from pydantic import Field

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.files.channels import check_reading
from torchcf.files.config import read_config
from torchcf.files.paths import PathLike, found_from, named_from
from torchcf.no_effect import among_those_set, warn_of_no_effect
from torchcf.settings import (
    Count,
    Fraction,
    Natural,
    NonNegative,
    Plain,
    Positive,
    brief_signature,
    check_fields,
    from_mapping,
)

OWN_MODULE: Final = "module"
"""The method of a run that was given its model in Python."""

_INPUTS = ("channels", "scenario", "model")


@brief_signature
@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of a training run. The defaults train a small `admm` on `strong-irs`.

    Args:
        method: the unrolled solver: `admm`, `relay` or `uplink`. It is `module` in the recipe of a run that was given
            its model in Python.
        solver: that solver's options, such as `{rounds: 3}`.
        model: a shipped model or a file to start from.
        scenario: a preset, a file, or the fields of a `Scenario`, from which each step draws new channels.
        vary: lists of values for fields of the scenario. Each step picks one value of each.
        channels: one or more channel files, in place of a scenario.
        read: how those files are laid out: their `formula`, `keys`, `axes`, `power` and `noise`.
        csi_error: an error of estimation that is added to the draws, also to those of a file.
        validation_draws: the draws that pick the best model. They are never trained on, and are at most a sixth of a
            file.
        test_draws: the draws of the final test, likewise.
        scenes: above 0, validation and test use so many picks from `vary`. Training then raises the logarithm of the
            rate, in per cent, so that weak scenes count as much as strong ones.
        steps: the steps of the optimizer.
        batch: the draws of one step, in each process.
        learning_rate: of Adam, with cosine decay.
        validate_every: the steps between two validations.
        patience: training stops after so many validations with no gain.
        round_cost: what a round costs, in bit/s/Hz. Above 0, the number of rounds is learned.
        mm_cost: what an MM step costs, likewise.
        seed: of the draws and of the first weights.
        checkpoint: true recomputes each round in the backward pass, which saves memory in a deep model.
        precision: `single` or `double`.
        device: such as `cpu` or `cuda`.
        processes: how many processes train together, each on its own batch.
        memory_limit: in GB. Larger work is refused before it starts.
        out: the run's folder. A recipe from a file has `runs/` and its own name by default.

    Raises:
        InputError: if a field is out of range, or does not go with another.
    """

    method: Literal["admm", "relay", "uplink", "module"] = "admm"
    solver: Annotated[dict[str, Any], Plain] = field(default_factory=dict)
    model: Annotated[str | None, Plain] = None

    scenario: Annotated[str | dict[str, Any], Plain] = "strong-irs"
    vary: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], Plain] = field(default_factory=dict)
    channels: Annotated[str | list[str] | None, Plain] = None
    read: Annotated[dict[str, Any], Plain] = field(default_factory=dict)
    csi_error: Fraction = 0.0
    validation_draws: Count = 256
    test_draws: Count = 512
    scenes: Natural = 0

    steps: Count = 175
    batch: Count = 32
    learning_rate: Positive = 0.01
    validate_every: Count = 25
    patience: Count = 8
    round_cost: NonNegative = 0.0
    mm_cost: NonNegative = 0.0
    seed: Natural = 0

    checkpoint: bool = False
    precision: Literal["single", "double"] = "single"
    device: str = "cpu"
    processes: Count = 1
    memory_limit: Positive = MEMORY_LIMIT
    out: Annotated[str, Plain] = "runs/train"

    def __post_init__(self) -> None:
        check_fields(self)
        if self.channels and self.vary:
            raise InputError("vary changes a scenario, and cannot change the channels of a file: remove one")
        check_reading(self.read)
        object.__setattr__(self, "out", os.path.expanduser(self.out))  # noqa: PTH111 (it keeps the spelling)
        if self.scenes and not self.vary:
            raise InputError("scenes are picked from the values in vary, which has none: add some, or remove scenes")
        if self.processes > 1 and ":" in self.device and not self.device.startswith("cpu"):
            kind = self.device.partition(":")[0]
            raise InputError(f"{self.device} is one device, but processes is {self.processes}: use --device {kind}")
        idle = {"scenario": "the channels come from a file"} if self.channels else {}
        idle |= {"read": "no channel file is named"} if self.read and not self.channels else {}
        idle |= {"mm_cost": "uplink takes no MM steps"} if self.method == "uplink" else {}
        warn_of_no_effect(among_those_set(self, idle))

    @classmethod
    def from_file(cls, path: PathLike, **changes: Any) -> "Recipe":
        """Read a recipe from a YAML or JSON file.

        Args:
            path: the file. The input files that it names are relative to it.
            changes: fields that take the place of the file's.

        Returns:
            The `Recipe`.

        Raises:
            InputError: if the file cannot be read, or holds an unknown key or a bad value.
        """
        values, folder = {"out": f"runs/{Path(path).stem}"} | read_config(path), Path(path).parent
        if (folder / "last.ckpt").exists() and Path(str(values["out"])).name == folder.resolve().name:
            values["out"] = str(folder)  # A run's own recipe resumes it from any working folder.
        return from_mapping(cls, inputs_from(folder, values) | changes, "recipe key")

    def stored(self) -> dict[str, Any]:
        """The fields as the run's folder keeps them, with the input files relative to it."""
        return dataclasses.asdict(self) | {key: named_from(Path(self.out), getattr(self, key)) for key in _INPUTS}


def inputs_from(folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """Fields that were stored in `folder`, with their input files found."""
    return values | {key: found_from(folder, values[key]) for key in _INPUTS if key in values}
