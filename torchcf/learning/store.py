"""Trained models on disk: tensors in safetensors, and settings as JSON beside them."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcf.defaults import MEMORY_LIMIT, METHODS
from torchcf.errors import InputError, unknown
from torchcf.files.formats.torch_files import load_tensors
from torchcf.files.formats.variable import readable
from torchcf.files.paths import PathLike, existing
from torchcf.files.weights import read_tensors, write_tensors
from torchcf.model.pilots.pilots import Pilots
from torchcf.settings import Count, checked, from_mapping
from torchcf.solvers.base import LENT, Solver
from torchcf.solvers.learnable import Learnable
from torchcf.solvers.registry import UNROLLED, make_solver
from torchcf.steps.own import runs_our_code
from torchcf.steps.taps import Output, Reading

MODEL_VERSION = 2
"""Only a model with complex128 weights needs version 2."""
SHIPPED = Path(__file__).with_name("models")

_PILOTS = "pilots"
_OWN = "module"
"""The method in the settings of a file that holds a user's own module, or a solver with a step of theirs."""


class Snapshot(NamedTuple):
    """A model as plain values."""

    header: str
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, model: Any, notes: Mapping[str, Any]) -> "Snapshot":
        """Of a solver that its settings make again, the layers that run; of any other module, its `state_dict`."""
        state = model.state_dict()
        learnable = isinstance(model, Learnable)
        running = {"rounds": model._depth(), "invariant": model.invariant} if learnable else {}
        if others := [name for name, x in state.items() if not isinstance(x, Tensor) or x.layout != torch.strided]:
            raise InputError(f"{others[0]} in the model's state_dict is no dense tensor, and would need pickle")
        if isinstance(model, Learnable) and isinstance(model, Solver):
            stored = model._stored().state_dict()
            stored = {name: x[: model._depth()] if name.endswith(model.by_round) else x for name, x in stored.items()}
            with suppress(InputError, TypeError):
                snapshot = cls._of(model.settings | running, stored, notes)
                if _alike(snapshot._built(Path()), model):
                    return snapshot
        if type(model) is Pilots and all(map(runs_our_code, model.modules())):
            return cls._of({"method": _PILOTS} | model.settings, state, notes)
        return cls._of({"method": _OWN, "class": type(model).__name__} | running, state, notes)

    @classmethod
    def _of(cls, settings: dict[str, Any], state: Mapping[str, Tensor], notes: Mapping[str, Any]) -> "Snapshot":
        tensors = {name: x.detach().cpu().resolve_conj().contiguous().clone() for name, x in state.items()}
        version = 2 if any(x.dtype == torch.complex128 for x in tensors.values()) else 1
        return cls(json.dumps({"format_version": version, "settings": settings, "notes": notes}), tensors)

    def write(self, path: PathLike) -> None:
        write_tensors(path, self.tensors, self.header)

    def settings(self, path: Path) -> dict[str, Any]:
        """Those of the model, once it is seen that this release can use it. Errors name `path`."""
        with readable(path, "a torchcf model"):
            header = json.loads(self.header)
            if header["format_version"] > MODEL_VERSION or header["settings"]["method"] not in (
                *UNROLLED,
                _OWN,
                _PILOTS,
            ):
                raise InputError(f"{path} holds a model of a newer release: upgrade torchcf")
        return header["settings"]

    def model(self, path: Path, method: str | None = None, **options: Any) -> Any:
        """The solver that these values stand for."""
        model = self._built(path, method, **options)
        _check_finite(model, str(path))
        return model

    def _built(self, path: Path, method: str | None = None, **options: Any) -> Any:
        settings = self.settings(path)
        if settings["method"] == _OWN:
            raise InputError(
                f"{path} holds the weights of your own {settings['class']}: use load_model(path, into=...)"
            )
        if settings["method"] == _PILOTS:
            return self._pilots(path, settings, options)
        with readable(path, "a torchcf model"):
            kind, layers = UNROLLED[settings.pop("method")], settings["rounds"]
            if method not in (None, kind.name):
                raise InputError(f"{path} is a model of {kind.name}, not of {method}: use --method {kind.name}")
            for name in kind.fixed:
                if options.get(name, stored := settings.get(name, False)) != stored:
                    raise InputError(f"{name} is {stored} in this model, and only training can change it")
            model = from_mapping(
                kind, kind.unless_stored | settings | options | {"rounds": layers}, f"{kind.name} option"
            )
            if any(x.dtype == torch.float64 for x in self.tensors.values()):
                model.double()
            own = tuple(f"{name}." for name in options if name.endswith("_step"))  # A user's step keeps its weights.
            state = {name: x for name, x in model._stored().state_dict().items() if name.startswith((*own, LENT))}
            model._stored().load_state_dict({n: x for n, x in self.tensors.items() if not n.startswith(own)} | state)
        model.rounds = min(checked("rounds", options.get("rounds", layers), Count), layers)
        return model.requires_grad_(False)

    def _pilots(self, path: Path, stored: dict[str, Any], options: dict[str, Any]) -> Pilots:
        """A prior serves any pilots. Learned patterns stay, unless other ones are asked for."""
        del stored["method"]
        if options.get("estimator", stored["estimator"]) != stored["estimator"]:
            raise InputError(f"{path} holds the estimator {stored['estimator']}, not {options['estimator']}")
        for name in options.keys() - stored.keys():
            raise unknown("key of pilots", name, stored)
        pilots, renewed = (
            Pilots(**stored | options),
            any(options.get(x, stored[x]) != stored[x] for x in ("patterns", "seed")),
        )
        with readable(path, "a torchcf model"):
            pilots.load_state_dict(self.tensors | ({"angles": pilots.angles} if renewed else {}))
        return pilots.requires_grad_(False).eval()

    def load_into(self, model: Any, path: Path) -> Any:
        """`model`, with these weights, and with the `rounds` and `invariant` that go with them.

        One of our solvers may have more layers than the weights fill.
        """
        settings = self.settings(path)
        ours = settings["method"] != _OWN and isinstance(model, Learnable)
        target = model._stored() if ours else model
        lent = {name: x for name, x in target.state_dict().items() if name.rpartition(".")[2].startswith(LENT)}
        state = lent | self.tensors  # Files of release 0.3 lack the parameters of a surface.
        try:
            for name, x in target.state_dict().items() if ours else ():
                if name.endswith(model.by_round) and name in state:
                    state[name] = torch.cat([state[name].to(x), x[len(state[name]) :]])
            target.load_state_dict(state)
        except RuntimeError as error:
            raise InputError(f"the weights in {path} do not fit {type(model).__name__}: {error!s:.400}") from None
        _check_finite(model, str(path))
        if "rounds" in settings:
            model.rounds = settings["rounds"]
        if isinstance(model, Learnable):
            model.invariant = self.invariant(path)
        return model

    def invariant(self, path: Path) -> bool:
        """That option of a learnable solver, which files from before version 0.5 do not state."""
        return self.settings(path).get("invariant", Learnable.unless_stored["invariant"])

    @classmethod
    def read(cls, path: Path) -> "Snapshot":
        with readable(path, "a torchcf model or checkpoint"):
            if path.suffix == ".ckpt":
                return cls(*load_tensors(path, MEMORY_LIMIT)["torchcf"]["best"])
            return cls(*read_tensors(path))


def _alike(rebuilt: Any, model: Any) -> bool:
    """Whether a solver that was made from a model's settings has the same parts, and so gives the same numbers."""

    def parts(solver: Any) -> list[tuple[str, object]]:
        return [*solver.named_modules(), ("surface", solver.surface), ("objective", solver.objective)]

    # Training's own hooks on the taps do not change a solve.
    ours = all(runs_our_code(part) or type(part) in (Output, Reading) for _, part in parts(model))
    kinds = ([(name, type(part)) for name, part in parts(solver)] for solver in (rebuilt, model))
    return ours and next(kinds) == next(kinds) and rebuilt.state_dict().keys() == model.state_dict().keys()


def _check_finite(model: nn.Module, what: str) -> None:
    """A buffer or a frozen weight of a user's may be infinite on purpose, as a mask of attention is."""
    for name, x in model.named_parameters():
        if not (~x.isnan() if not isinstance(model, Solver) else x.isfinite()).all():
            raise InputError(f"{what} holds NaN or Inf in {name}: train the model again")


def save_model(path: PathLike, model: nn.Module) -> None:
    """Write a model to a .safetensors file, whole or not at all.

    Args:
        path: the file. An existing one is replaced.
        model: an unrolled solver, fitted `Pilots`, or any module. Of a module of your own, only the weights are stored.

    Raises:
        InputError: if a weight is not finite, or the model holds state that would need pickle.
    """
    _check_finite(model, "the model")
    Snapshot.of(model, {}).write(path)


def load_model(source: PathLike, method: str | None = None, *, into: nn.Module | None = None, **options: Any) -> Any:
    """Load a trained solver or fitted `Pilots`.

    Args:
        source: a shipped model ("general", "paper" or "strong-irs"), a .safetensors file, or a checkpoint of `train`.
        method: "uplink", "admm" or "relay". A shipped model needs it; a file is checked against it.
        into: your own module, or a solver with a step of yours, to put the weights of a file into. A solver takes
            the file's `rounds` and `invariant` too.
        options: solver options to change, such as `bits`. `rounds` can only lower the number of layers.

    Returns:
        The model, with its parameters frozen, or `into` with the file's weights. A model follows the device of its
        input.

    Raises:
        InputError: if the file is missing, damaged or of a newer release, or holds another method or other weights.

    Example:
        >>> load_model("general", "relay").rounds
        6
    """
    path = model_file(source, method)
    if into is None:
        return Snapshot.read(path).model(path, method, **options)
    if options:
        raise InputError(f"the module that is given has its own options: leave out {' and '.join(options)}")
    return Snapshot.read(path).load_into(into, path)


def find_solver(method: str | None = None, model: Any = None, **options: Any) -> Solver:
    """The solver that the keys of a config name: a model if there is one, and otherwise a classical method."""
    if model is not None:
        if isinstance(solver := load_model(str(model), method, **options), Pilots):
            raise InputError(f"{model} holds pilots, and no solver: give it to `torchcf estimate --model`")
        return solver
    return make_solver(METHODS[0] if method is None else method, **options)


def shipped_names() -> list[str]:
    return sorted({path.stem.rpartition("-")[0] for path in SHIPPED.glob("*.safetensors")})


def model_file(source: PathLike, method: str | None) -> Path:
    if method not in (None, *UNROLLED):
        raise InputError(f"{method} has no learned form: a model goes with --method {' or '.join(UNROLLED)}")
    if source in (names := shipped_names()):
        methods = [name for name in UNROLLED if (SHIPPED / f"{source}-{name}.safetensors").exists()]
        if method is None:
            raise InputError(f"the model {source} comes for {' and '.join(methods)}: choose one with --method")
        if method not in methods:
            raise InputError(f"the model {source} comes for {' and '.join(methods)}: for {method}, use --model general")
        return SHIPPED / f"{source}-{method}.safetensors"
    if not Path(source).suffix and not Path(source).exists():
        raise unknown("model", source, names)
    return existing(source)
