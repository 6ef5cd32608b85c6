"""Channel files with known results. They are not distributed with torchcf: TORCHCF_CHANNELS names their folder."""

import os
from pathlib import Path
from typing import Any

from torchcf.files.config import read_config

FOLDER = Path(os.environ.get("TORCHCF_CHANNELS", Path(__file__).parents[1] / "channels"))

ON_STRONG_IRS: list[dict[str, Any]] = [
    {"objective": "min-rate"},
    {"surface": "active,power=0.1mW,noise=4e-12"},
    {"surface": "beyond-diagonal,group=16"},
    {"surface": "lossy"},
]


def options_of(name: str) -> dict[str, Any]:
    """The surface and the objective of a case, such as "surfaces/star"."""
    return read_config(path) if (path := FOLDER / f"{name}.yaml").exists() else {}


def cases(part: str) -> list[str]:
    return [f"{part}/{path.stem}" for path in sorted((FOLDER / part).glob("*.npz")) if not path.stem.endswith(".peer")]
