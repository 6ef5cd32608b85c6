"""Trained models on disk: tensors in safetensors, and settings as JSON beside them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from torchcf.defaults import MEMORY_LIMIT, METHODS
from torchcf.errors import InputError, unknown
from torchcf.files.formats.torch_files import load_tensors
from torchcf.files.formats.variable import readable
from torchcf.files.paths import PathLike, existing, replacing, writable
from torchcf.model.objectives import OBJECTIVES
from torchcf.settings import Count, checked, from_mapping
from torchcf.solvers.base import Solver
from torchcf.solvers.learnable import Learnable
from torchcf.solvers.registry import UNROLLED, make_solver
from torchcf.steps.own import is_ours

MODEL_VERSION = 1
SHIPPED = Path(__file__).with_name("models")

_OWN = "module"
"""The method in the settings of a file that holds a user's own module, or a solver with a step of theirs."""


class Snapshot(NamedTuple):
    """A model as plain values."""

    header: str
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, model: Any, notes: Mapping[str, Any]) -> "Snapshot":
        """Of one of our unrolled solvers, the layers that run; of any other module, its whole `state_dict`."""
        settings: dict[str, Any] = {"method": _OWN, "class": type(model).__name__}
        state, rounds = model.state_dict(), min(model.rounds, model.layers) if isinstance(model, Learnable) else None
        if _is_wholly_ours(model):
            settings, state = model.settings, model._stored().state_dict()
            state = {name: x[:rounds] if name.endswith(model.by_round) else x for name, x in state.items()}
        if others := [name for name, x in state.items() if not isinstance(x, Tensor)]:
            raise InputError(f"{others[0]} in the model's state_dict is no tensor, and cannot be stored without pickle")
        settings |= {} if rounds is None else {"rounds": rounds}
        header = {"format_version": MODEL_VERSION, "settings": settings, "notes": notes}
        return cls(json.dumps(header), {name: x.detach().cpu().contiguous().clone() for name, x in state.items()})

    def write(self, path: PathLike) -> None:
        with replacing(writable(path, [".safetensors"])) as file:
            file.write(safetensors.torch.save(self.tensors, {"torchcf": self.header}))

    def settings(self, path: Path) -> dict[str, Any]:
        """Those of the model, once it is seen that this release can use it. Errors name `path`."""
        with readable(path, "a torchcf model"):
            header = json.loads(self.header)
            if header["format_version"] > MODEL_VERSION or header["settings"]["method"] not in (*UNROLLED, _OWN):
                raise InputError(f"{path} holds a model of a newer release: upgrade torchcf")
        if not all(torch.isfinite(x).all() for x in self.tensors.values()):
            raise InputError(f"{path} holds NaN or Inf: train the model again")
        return header["settings"]

    def model(self, path: Path, method: str | None = None, **options: Any) -> Any:
        """The solver that these values stand for."""
        settings = self.settings(path)
        if settings["method"] == _OWN:
            raise InputError(
                f"{path} holds the weights of your own {settings['class']}: use load_model(path, into=...)"
            )
        with readable(path, "a torchcf model"):
            kind, layers = UNROLLED[settings.pop("method")], settings["rounds"]
            if method not in (None, kind.name):
                raise InputError(f"{path} is a model of {kind.name}, not of {method}: use --method {kind.name}")
            for name in kind.fixed:
                if options.get(name, stored := settings.get(name, False)) != stored:
                    raise InputError(f"{name} is {stored} in this model, and only training can change it")
            model = from_mapping(kind, settings | options | {"rounds": layers}, f"{kind.name} option")
            own = tuple(f"{name}." for name in options if name.endswith("_step"))  # A user's step keeps its weights.
            state = {name: x for name, x in model._stored().state_dict().items() if name.startswith(own)}
            model._stored().load_state_dict({n: x for n, x in self.tensors.items() if not n.startswith(own)} | state)
        model.rounds = min(checked("rounds", options.get("rounds", layers), Count), layers)
        return model.requires_grad_(False)

    def load_into(self, model: Any, path: Path) -> Any:
        """`model`, with these weights. One of our solvers may have more layers than they fill."""
        settings = self.settings(path)
        target = model._stored() if settings["method"] != _OWN and isinstance(model, Learnable) else model
        state = dict(self.tensors)
        for name, x in target.state_dict().items() if target is not model or _is_wholly_ours(model) else ():
            if name.endswith(model.by_round) and name in state:
                state[name] = torch.cat([state[name].to(x), x[len(state[name]) :]])
        try:
            target.load_state_dict(state)
        except RuntimeError as error:
            raise InputError(f"the weights in {path} do not fit {type(model).__name__}: {error!s:.400}") from None
        if "rounds" in settings:
            model.rounds = settings["rounds"]
        return model

    @classmethod
    def read(cls, path: Path) -> "Snapshot":
        with readable(path, "a torchcf model or checkpoint"):
            if path.suffix == ".ckpt":
                return cls(*load_tensors(path, MEMORY_LIMIT)["torchcf"]["best"])
            with safetensors.safe_open(path, "pt") as file:
                return cls(file.metadata()["torchcf"], {name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118


def _is_wholly_ours(model: nn.Module) -> bool:
    """Whether its settings are enough to make it again."""
    if not isinstance(model, Learnable) or not isinstance(model, Solver) or not isinstance(model.objective.name, str):
        return False
    parts = (model, *model.children(), model.surface, model.objective)
    named = model.objective.name in OBJECTIVES and not any(isinstance(x, Tensor) for x in vars(model).values())
    return named and all(map(is_ours, parts)) and not list(model.parameters(recurse=False))


def save_model(path: PathLike, model: nn.Module) -> None:
    """Write an unrolled solver, or the weights of any module, as .safetensors."""
    Snapshot.of(model, {}).write(path)


def load_model(source: PathLike, method: str | None = None, *, into: nn.Module | None = None, **options: Any) -> Any:
    """A trained solver, with gradients to its parameters switched off. It moves to the device of its input.

    Args:
        source: a shipped model ("general", "paper" or "strong-irs"), a .safetensors file, or a checkpoint of `train`.
        method: "uplink", "admm" or "relay". A shipped model needs it; a file is checked against it.
        into: your own module, or a solver with a step of yours, to put the weights of a file into.
        options: solver options to change, such as `bits`. `rounds` can only lower the number of layers.

    Example:
        >>> load_model("general", "relay").rounds
        6
    """
    path = _find(source, method)
    if into is None:
        return Snapshot.read(path).model(path, method, **options)
    if options:
        raise InputError(f"the module that is given has its own options: leave out {' and '.join(options)}")
    return Snapshot.read(path).load_into(into, path)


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
        methods = [name for name in UNROLLED if (SHIPPED / f"{source}-{name}.safetensors").exists()]
        if method is None:
            raise InputError(f"the model {source} comes for {' and '.join(methods)}: choose one with --method")
        if method not in methods:
            raise InputError(f"the model {source} comes for {' and '.join(methods)}: for {method}, use --model general")
        return SHIPPED / f"{source}-{method}.safetensors"
    if not Path(source).suffix and not Path(source).exists():
        raise unknown("model", source, names)
    return existing(source)
