"""Trained models on disk: tensors in safetensors, and settings as JSON beside them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from torchcf.defaults import MEMORY_LIMIT, METHODS
from torchcf.errors import InputError, unknown
from torchcf.files.formats.torch_files import load_tensors
from torchcf.files.formats.variable import readable
from torchcf.files.paths import PathLike, existing, replacing, writable
from torchcf.settings import Count, checked, from_mapping
from torchcf.solvers.base import Solver
from torchcf.solvers.fractional.unrolled import Unrolled
from torchcf.solvers.registry import UNROLLED, make_solver

MODEL_VERSION = 1
SHIPPED = Path(__file__).with_name("models")

_FIXED = ("mm_steps", "hidden", "general")


class Snapshot(NamedTuple):
    """A model as plain values."""

    header: str
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, model: Unrolled, rounds: int, notes: Mapping[str, Any]) -> "Snapshot":
        """The first `rounds` layers of `model`."""
        tensors = {name: x.detach().cpu() for name, x in model.policy.state_dict().items()}
        tensors = {name: (x[:rounds] if name in model.policy.BY_ROUND else x).clone() for name, x in tensors.items()}
        header = {"format_version": MODEL_VERSION, "settings": model.settings | {"rounds": rounds}, "notes": notes}
        return cls(json.dumps(header), tensors)

    def write(self, path: PathLike) -> None:
        with replacing(writable(path, [".safetensors"])) as file:
            file.write(safetensors.torch.save(self.tensors, {"torchcf": self.header}))

    def model(self, path: Path, method: str | None = None, **options: Any) -> Unrolled:
        """The solver that these values stand for. Errors name `path`."""
        with readable(path, "a torchcf model"):
            header = json.loads(self.header)
            if header["format_version"] > MODEL_VERSION:
                raise InputError(
                    f"{path} has model version {header['format_version']}, which is newer: upgrade torchcf"
                )
            settings = {"general": False} | header["settings"]
            kind, layers = UNROLLED[settings.pop("method")], len(self.tensors["table"])
            if method not in (None, kind.name):
                raise InputError(f"{path} is a model of {kind.name}, not of {method}: use --method {kind.name}")
            for name in _FIXED:
                if options.get(name, settings[name]) != settings[name]:
                    raise InputError(f"{name} is {settings[name]} in this model, and only training can change it")
            if not all(torch.isfinite(x).all() for x in self.tensors.values()):
                raise InputError(f"{path} holds NaN or Inf: train the model again")
            model = from_mapping(kind, settings | options | {"rounds": layers}, f"{kind.name} option")
            model.policy.load_state_dict(self.tensors)
        model.rounds = min(checked("rounds", options.get("rounds", layers), Count), layers)
        return model.requires_grad_(False)

    @classmethod
    def read(cls, path: Path) -> "Snapshot":
        with readable(path, "a torchcf model or checkpoint"):
            if path.suffix == ".ckpt":
                return cls(*load_tensors(path, MEMORY_LIMIT)["torchcf"]["best"])
            with safetensors.safe_open(path, "pt") as file:
                return cls(file.metadata()["torchcf"], {name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118


def save_model(path: PathLike, model: Unrolled) -> None:
    """Write an unrolled solver as .safetensors."""
    Snapshot.of(model, min(model.rounds, len(model.policy.steps)), {}).write(path)


def load_model(source: PathLike, method: str | None = None, **options: Any) -> Unrolled:
    """A trained solver, with gradients to its parameters switched off.

    Args:
        source: a shipped model ("general", "paper" or "strong-irs"), a .safetensors file, or a checkpoint of `train`.
        method: "admm" or "relay". A shipped model needs it; a file is checked against it.
        options: solver options to change, such as `bits`. `rounds` can only lower the number of layers.

    Example:
        >>> load_model("general", "relay").rounds
        6
    """
    path = _find(source, method)
    return Snapshot.read(path).model(path, method, **options)


def find_solver(method: str | None = None, model: Any = None, **options: Any) -> Solver:
    """The solver that the keys of a config name: a model if there is one, and otherwise a classical method."""
    if model is not None:
        return load_model(str(model), method, **options)
    return make_solver(METHODS[0] if method is None else method, **options)


def _find(source: PathLike, method: str | None) -> Path:
    if method not in (None, *UNROLLED):
        raise InputError(f"{method} has no learned form: a model goes with --method {' or '.join(UNROLLED)}")
    names = sorted({path.stem.rpartition("-")[0] for path in SHIPPED.glob("*.safetensors")})
    if source in names:
        if method is None:
            raise InputError(f"the model {source} comes for {' and '.join(UNROLLED)}: choose one with --method")
        return SHIPPED / f"{source}-{method}.safetensors"
    if not Path(source).suffix and not Path(source).exists():
        raise unknown("model", source, names)
    return existing(source)
