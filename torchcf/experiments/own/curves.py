"""One curve of a comparison: a method of ours, a user's own function, or results from elsewhere."""

import dataclasses
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcf.defaults import METHODS
from torchcf.errors import InputError, unknown
from torchcf.experiments.jobs import Job, Outcome, assess, solved
from torchcf.files.arrays import ArrayFile
from torchcf.files.designs import read_coefficients, read_precoders
from torchcf.learning.store import find_solver
from torchcf.model.channels import Channels
from torchcf.model.designs import design_of
from torchcf.model.surfaces import Surface, find_surface
from torchcf.settings import Bits, checked, plain
from torchcf.solvers.base import Solver
from torchcf.solvers.registry import SOLVERS, option_names

_SHORT: dict[str, dict[str, Any]] = {"random-phases": {"theta": "random"}, "no-irs": {"irs": False}}
_OF_OUTSIDERS = ("surface", "bits")
"""The options that say how a design of someone else's is scored."""


class Entry(NamedTuple):
    """`keys` are those of a config for `solve`, with `theta: random`; or `results` with their `keys` and `axes`."""

    label: str
    keys: dict[str, Any]

    @classmethod
    def each(cls, methods: Any) -> list["Entry"]:
        """From a list of curves, or a mapping of labels to them."""
        if not methods or not isinstance(methods, Mapping | list | tuple):
            raise InputError("give the curves as a list, or with --method for each, such as --method admm --method zf")
        pairs = methods.items() if isinstance(methods, Mapping) else [(None, method) for method in methods]
        entries = [cls.of(method, label) for label, method in pairs]
        labels = [entry.label for entry in entries]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"two curves are called {twice[0]!r}: give one a label")
        return entries

    @classmethod
    def of(cls, method: Any, label: Any = None) -> "Entry":
        if isinstance(method, Entry):
            return method
        if isinstance(method, str | Path):
            keys = {"label": str(method)} | _parsed(str(method))
        else:
            keys = {str(key): x for key, x in method.items()} if isinstance(method, Mapping) else {"method": method}
        own = keys.pop("label", None)
        name = keys.get("method", METHODS[0])
        default = ",".join(
            _named(x) if key in ("method", "results") else f"{key}={_named(x)}" for key, x in keys.items()
        )
        if isinstance(name, str) and name in _SHORT:
            keys |= {"method": METHODS[0]} | _SHORT[name]
        entry = cls(str(next(text for text in (label, own, default or name) if text is not None)), keys)
        entry._check()
        return entry

    @property
    def outside(self) -> bool:
        """Whether its design comes from elsewhere than one of our methods by name."""
        return "results" in self.keys or callable(self.keys.get("method"))

    def takes(self, key: str, common: Mapping[str, Any]) -> bool:
        """Whether a shared or varied option, such as "rounds" or "surface.group", applies to this curve."""
        name, _, part = key.partition(".")
        if part:
            surface = self.keys.get("surface", common.get("surface", "passive"))
            return (
                name == "surface" and not self._is_solver and part in find_surface(surface).settings.keys() - {"kind"}
            )
        if key in self.keys or self._is_solver:
            return False
        if self.outside:
            return key in _OF_OUTSIDERS
        kind = type(find_solver(self.keys.get("method"), self.keys.get("model")))
        return key in (field.name for field in dataclasses.fields(kind))

    def at(self, common: Mapping[str, Any], varied: Mapping[str, Any]) -> dict[str, Any]:
        """Its keys at one point. Its own win over the varied one, and that over the common ones."""
        keys = {key: x for key, x in (dict(common) | dict(varied)).items() if self.takes(key, common)} | self.keys
        for key in [key for key in keys if key.startswith("surface.")]:
            surface = find_surface(keys.get("surface", "passive"))
            keys["surface"] = dataclasses.replace(surface, **{key.partition(".")[2]: keys.pop(key)})  # type: ignore[type-var]
        return keys

    def stored(self) -> dict[str, Any]:
        python = {"python": _named(self.keys["method"])} if callable(self.keys.get("method")) else {}
        return (
            {"label": self.label}
            | {key: x for key, x in self.keys.items() if not (python and key == "method")}
            | python
        )

    @property
    def _is_solver(self) -> bool:
        return isinstance(self.keys.get("method"), Solver)

    def _check(self) -> None:
        if "python" in self.keys:
            raise InputError(
                f"the curve {self.label!r} was the Python object {self.keys['python']}: remake it from Python"
            )
        if "results" in self.keys:
            known = ["results", "keys", "axes", *_OF_OUTSIDERS]
        elif self.outside:
            known = ["method", *(["theta"] if self._is_solver else _OF_OUTSIDERS)]
        else:
            known = ["method", "model", "theta", "seed", *option_names()]
            if (name := self.keys.get("method", METHODS[0])) not in list(SOLVERS):
                raise unknown("method", name, [*SOLVERS, *_SHORT])
        for key in self.keys.keys() - known:
            raise unknown(f"key of the curve {self.label!r},", key, known)
        if not isinstance(theta := self.keys.get("theta", "random"), str) or theta != "random":
            raise InputError(f"theta of the curve {self.label!r} can only be random: give other phases as a function")


def _parsed(text: str) -> dict[str, Any]:
    """A curve as a flag gives it: "relay,rounds=6", "quasi-newton,surface=star,surface.coupled=true" or "mine.mat"."""
    text, marked, label = text.partition(",label=")
    name, *pairs = text.split(",")
    keys: dict[str, Any] = {"results" if Path(name).suffix else "method": name.strip()}
    surface = {}
    for key, sign, value in (map(str.strip, pair.partition("=")) for pair in pairs):
        if not sign:
            raise InputError(f"{key!r} in the curve {text!r} must look like key=value")
        if key.partition(".")[0] == "surface":
            surface[key.partition(".")[2] or "kind"] = value
        else:
            keys[key] = None if value == "none" else value
    return keys | ({"surface": surface} if surface else {}) | ({"label": label} if marked else {})


def _named(value: Any) -> str:
    if isinstance(value, Mapping | Surface):
        return find_surface(value).name if isinstance(value, Surface) or "kind" in value else str(value)
    return (
        getattr(value, "__name__", None) or getattr(value, "name", type(value).__name__)
        if callable(value)
        else str(value)
    )


def as_text(keys: Mapping[str, Any]) -> str | None:
    """The keys as JSON, unless they hold a user's own code, which cannot be sent to a worker or cached."""
    surface = find_surface(keys.get("surface", "passive"))
    if not vars(type(surface)).get("kind") or not type(surface).__module__.startswith("torchcf."):
        return None
    try:
        return json.dumps(plain(dict(keys) | {"surface": surface.settings}), sort_keys=True)
    except TypeError:
        return None


def own_solver(keys: Mapping[str, Any]) -> Solver | None:
    """The solver of a curve, if it has one."""
    if isinstance(method := keys.get("method"), Solver):
        return method
    if "results" in keys or callable(method):
        return None
    return find_solver(**{key: x for key, x in keys.items() if key != "theta"})


def run_here(keys: Mapping[str, Any], channels: Channels, job: Job) -> Outcome:
    """The outcome of a curve that holds a user's code or files."""
    if solver := own_solver(keys):
        return solved(solver, channels, job)
    surface, bits = find_surface(keys.get("surface", "passive")), checked("bits", keys.get("bits"), Bits | None)
    if "results" in keys:
        file, how = ArrayFile(keys["results"], job.source.memory_limit), (keys.get("keys", {}), keys.get("axes", {}))
        w, phi = read_precoders(file, channels, *how), read_coefficients(file, channels, surface, *how).phi
        return assess(channels, w, phi, surface, bits, job.metric)
    # The function gets a copy of what our solvers see, so it can neither look at the truth nor change it.
    seen, started = (channels.estimate or channels)._map(lambda _, x: x.clone()), time.perf_counter()
    answer = keys["method"](seen)
    seconds = np.array((time.perf_counter() - started) / len(channels))
    return assess(channels, *design_of(answer, channels, surface), surface, bits, job.metric) | {"seconds": seconds}
