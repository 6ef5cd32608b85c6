"""What to train, on what, and for how long."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.files.config import read_config
from torchcf.files.paths import PathLike
from torchcf.model.scenario import PRESETS, Fraction, Scenario
from torchcf.settings import Count, Natural, NonNegative, Positive, check_fields, from_mapping


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario):
        return dataclasses.asdict(value)
    return str(value) if isinstance(value, Path) else value


Plain = BeforeValidator(_plain)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A training run. The defaults train a small `admm` on `strong-irs`. docs/training.md lists the fields."""

    method: Literal["admm", "relay"] = "admm"
    solver: dict[str, Any] = field(default_factory=dict)

    scenario: Annotated[str | dict[str, Any], Plain] = "strong-irs"
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = field(default_factory=dict)
    channels: Annotated[str | None, Plain] = None
    read: dict[str, Any] = field(default_factory=dict)
    csi_error: Fraction = 0.0
    validation_draws: Count = 256
    test_draws: Count = 512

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

    @classmethod
    def from_file(cls, path: PathLike, **changes: Any) -> "Recipe":
        """Read a recipe. The input files that it names are relative to it; `out` defaults to runs/<its name>."""
        values = read_config(path)
        for key in ("channels", "scenario"):
            if isinstance(name := values.get(key), str) and (key == "channels" or Path(name).suffix):
                values[key] = name if name in PRESETS else str(Path(path).parent / name)
        return from_mapping(cls, {"out": f"runs/{Path(path).stem}"} | values | changes, "recipe key")
