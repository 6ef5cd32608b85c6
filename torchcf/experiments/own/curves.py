"""One curve of a comparison: a method of ours, a user's own function, or results from elsewhere."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchcf.defaults import METHODS
from torchcf.errors import InputError, unknown
from torchcf.experiments.own.runs import FileRun, FunctionRun, Run, SolverRun
from torchcf.learning.store import find_solver
from torchcf.model.audit import has_mean_power
from torchcf.model.surfaces import Surface, find_surface
from torchcf.model.targets import RATE_KEYS
from torchcf.model.tunable import Tunable
from torchcf.settings import Bits, checked
from torchcf.solvers.base import Solver
from torchcf.solvers.modules import surface_of
from torchcf.solvers.registry import SOLVERS, option_names

UNTUNED = "untuned"

_SHORT: dict[str, dict[str, Any]] = {"random-phases": {"theta": "random"}, "no-irs": {"irs": False}}
_OF_OUTSIDERS = ("surface", "bits", "power_limit")
"""The options that say how a design of someone else's is scored."""


class Entry(NamedTuple):
    """`keys` are those of a config for `solve`, with `theta: random`; or `results` with their `keys` and `axes`.

    Any curve may have a `scenario`: the fields that differ for it alone. One that `tunes` holds a `Tunable`.
    """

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
        text = str(next(text for text in (label, own, default or name) if text is not None))
        # Under the C locale, the bytes of a flag beyond ASCII arrive undecoded.
        entry = cls(text.encode("utf-8", "surrogateescape").decode("utf-8", "replace"), keys)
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

    def options(self, common: Mapping[str, Any], varied: Mapping[str, Any]) -> dict[str, Any]:
        """Its keys at one point. Its own win over the varied one, and that over the common ones."""
        shared = {key: x for key, x in (dict(common) | dict(varied)).items() if self.takes(key, common)}
        if self.keys.keys() & RATE_KEYS:
            shared = {key: x for key, x in shared.items() if key not in RATE_KEYS}
        keys = shared | {key: x for key, x in self.keys.items() if key != "scenario"}
        for key in [key for key in keys if key.startswith("surface.")]:
            surface = find_surface(keys.get("surface", "passive"))
            keys["surface"] = dataclasses.replace(surface, **{key.partition(".")[2]: keys.pop(key)})  # type: ignore[type-var]
        return keys

    def run(self, common: Mapping[str, Any], varied: Mapping[str, Any]) -> Run:
        keys = self.options(common, varied)
        network = keys.pop("tunes", None)
        theta, bits = keys.pop("theta", None), checked("bits", keys.get("bits"), Bits | None)
        if self._is_solver or not self.outside:
            return SolverRun(keys["method"] if self._is_solver else keys, theta, network)
        limit = {key: x for key, x in keys.items() if key == "power_limit"}
        has_mean_power(limit)  # It refuses a value that it does not know.
        surface = find_surface(keys["surface"]) if keys.get("surface") else None
        if "results" not in keys:
            return FunctionRun(keys["method"], surface or surface_of(keys["method"]), bits, limit, network)
        return FileRun(keys["results"], surface, bits, limit, network, keys.get("keys", {}), keys.get("axes", {}))

    def stored(self) -> dict[str, Any]:
        if "tunes" in self.keys:
            return {"label": self.label, "python": "Tunable"}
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
        if not isinstance(self.keys.get("scenario", {}), Mapping):
            raise InputError(
                f"scenario of the curve {self.label!r} must hold the fields that differ, as {{csi_error: 0.1}}"
            )
        for key in self.keys.keys() - {*known, "scenario"}:
            raise unknown(f"key of the curve {self.label!r},", key, known)
        if not isinstance(theta := self.keys.get("theta", "random"), str) or theta != "random":
            raise InputError(f"theta of the curve {self.label!r} can only be random: give other phases as a function")


def tuning(methods: Any, network: Tunable) -> list[Entry]:
    """The curves for a `Tunable`. Those of quasi-newton tune it, and those of our other methods solve its start.

    So does one more curve, with the options of the first that tunes. A design from elsewhere may bring its variables.
    """

    def tunes(entry: Entry) -> bool:
        method = entry.keys.get("method", METHODS[0])
        return "results" not in entry.keys and getattr(method, "name", method) == METHODS[0]

    entries = Entry.each(methods)
    if UNTUNED in (entry.label for entry in entries):
        raise InputError(f"compare adds the curve {UNTUNED!r} for a Tunable itself: give yours another label")
    untuned = Entry(UNTUNED, next((entry.keys for entry in entries if tunes(entry)), {"method": METHODS[0]}))
    holding = [tunes(entry) or (entry.outside and not entry._is_solver) for entry in entries]
    pairs = zip(entries, holding, strict=True)
    return [
        *(entry._replace(keys=entry.keys | {"tunes": network}) if holds else entry for entry, holds in pairs),
        untuned,
    ]


def _parsed(text: str) -> dict[str, Any]:
    """A curve as a flag gives it: "relay,rounds=6", "quasi-newton,surface=star,surface.coupled=true" or "mine.mat"."""
    text, marked, label = text.partition(",label=")
    name, *pairs = text.split(",")
    keys: dict[str, Any] = {"results" if Path(name).suffix else "method": name.strip()}
    nested: dict[str, dict[str, Any]] = {}
    for key, sign, value in (map(str.strip, pair.partition("=")) for pair in pairs):
        if not sign:
            raise InputError(f"{key!r} in the curve {text!r} must look like key=value")
        group, _, part = key.replace("-", "_").partition(".")
        if group in ("surface", "scenario", "keys", "axes") or (group == "objective" and f"{group}." in text):
            nested.setdefault(group, {})[part or "kind"] = None if value == "none" else value
        else:
            keys[key.replace("-", "_")] = None if value == "none" else value
    return keys | nested | ({"label": label} if marked else {})


def _named(value: Any) -> str:
    if isinstance(value, Mapping | Surface):
        return value.name if isinstance(value, Surface) else str(value.get("kind", value))
    return (
        getattr(value, "__name__", None) or getattr(value, "name", type(value).__name__)
        if callable(value)
        else str(value)
    )
