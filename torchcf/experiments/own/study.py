"""What `compare` is asked for: the draws, the curves and the key that varies."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError, unknown
from torchcf.experiments.jobs import Source
from torchcf.experiments.own.curves import Entry
from torchcf.files.channels import check_reading
from torchcf.files.config import find_scenario
from torchcf.files.designs import NAMES
from torchcf.files.paths import found_from, named_from
from torchcf.model.objectives import OBJECTIVES, Objective, find_objective
from torchcf.model.scenario import Scenario
from torchcf.model.targets import RATE_KEYS, TARGET_KEYS
from torchcf.settings import (
    Count,
    Fraction,
    Natural,
    Plain,
    Positive,
    as_keys,
    check_fields,
    checked,
    from_mapping,
    plain,
)
from torchcf.solvers.registry import option_names

Listed = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Plot = Literal["mean", "cdf", "rounds", "symbols", "time"]

_OF_SCENARIOS = [field.name for field in dataclasses.fields(Scenario)]
_OF_FILES = ["power", "antenna_power", "noise"]
_DRAWS = 100
DROP_METRICS = ("ergodic", "hardening")
"""The metrics that are weighted sums of a drop's rates."""


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The keys of a study file. docs/compare.md lists them."""

    scenario: Annotated[str | dict[str, Any] | None, Plain] = None
    channels: Annotated[list[str], Listed, Plain] = field(default_factory=list)
    read: Annotated[dict[str, Any], Plain] = field(default_factory=dict)
    draws: Count | None = None
    seed: Natural = 0
    realizations: Count | None = None
    prelog: Positive | None = None
    methods: Any = ()
    options: Any = field(default_factory=dict)  # of every method that has them; a file gives them at its top level
    vary: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], Plain] = field(default_factory=dict)
    metric: Annotated[str | dict[str, Any] | None, Plain] = None
    baseline: str | None = None
    plots: Annotated[list[Plot], Field(min_length=1), Listed, Plain] = field(default_factory=lambda: ["mean"])
    x_label: str | None = None
    y_label: str | None = None
    bands: bool = True
    precision: Literal["single", "double"] = "double"
    memory_limit: Positive = MEMORY_LIMIT

    def __post_init__(self) -> None:
        check_fields(self)
        check_reading(self.read)
        if isinstance(self.metric, str) and as_keys(self.metric)["kind"] not in (known := [*OBJECTIVES, *DROP_METRICS]):
            raise unknown("objective or metric", self.metric, known)
        find_objective("sum-rate" if self.metric in (None, *DROP_METRICS) else self.metric)
        if (self.scenario is None) == (not self.channels):
            raise InputError("give a channel file or a scenario, and not both")
        if len(self.vary) > 1:
            raise InputError(f"one key can vary, not {' and '.join(self.vary)}: give each value of the other a curve")
        object.__setattr__(self, "methods", Entry.each(self.methods))
        labels = [entry.label for entry in self.methods]
        if self.baseline not in (None, *labels):
            raise unknown("baseline", self.baseline, labels)
        if self.key and not self.varies_channels and self.key.partition(".")[0] not in option_names():
            raise unknown("key to vary", self.key, [*(_OF_FILES if self.channels else _OF_SCENARIOS), *option_names()])
        for key in (*self.options, *[self.key] * bool(self.key and not self.varies_channels)):
            if not any(entry.takes(key, self.options) for entry in self.methods) and key not in (
                "surface",
                "objective",
                *TARGET_KEYS,
            ):
                raise InputError(f"no curve takes {key!r}: each lacks that option, or sets it itself")

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Comparison":
        """From keys that are its own or a solver's, as in a config for `solve`, whose method is then one curve."""
        own = {field.name for field in dataclasses.fields(cls)} - {"options"}
        if "streams" in values and values.get("channels"):
            values = dict(values)
            values["read"] = {"streams": values.pop("streams")} | values.get("read", {})
        named = {key: values[key] for key in ("method", "model") if key in values}
        for key in values.keys() - {*own, *named, *option_names()}:
            raise unknown("key", key, [*sorted(own), *option_names()])
        options = {key: x for key, x in values.items() if key not in own and key not in named}
        given = {key: values[key] for key in own & values.keys()}
        return from_mapping(cls, {"methods": [named] if named else []} | given | {"options": options})

    @property
    def key(self) -> str:
        return next(iter(self.vary), "")

    @property
    def values(self) -> list[Any]:
        return self.vary.get(self.key, [None])

    @property
    def varies_channels(self) -> bool:
        return self.key in _OF_FILES if self.channels else self.key in _OF_SCENARIOS or self.key.startswith("pilots.")

    @property
    def measured(self) -> Objective:
        """The metric. By default it is the objective that all curves share, or one that counts power, if any has it."""
        own = [find_objective(entry.keys["objective"]) for entry in self.methods if "objective" in entry.keys]
        shared = self.options.get("objective", next((x for x in own if x.counts_power), "sum-rate"))
        objective = find_objective("sum-rate" if self.metric in DROP_METRICS else self.metric or shared)
        return objective if OBJECTIVES.get(objective.name) is type(objective) else find_objective("sum-rate")

    @property
    def metric_name(self) -> str:
        return str(self.metric) if self.metric in DROP_METRICS else self.measured.name

    @property
    def of_bounds(self) -> bool:
        """Whether a fair metric is a function of the hardening bounds. It is so for all curves, if one is `team`."""
        methods = (entry.keys.get("method") for entry in self.methods)
        return self.measured.leaves_out and any(getattr(method, "name", method) == "team" for method in methods)

    def scoring(self, entry: Entry, value: Any) -> str:
        """As a `Job` holds it. A curve is judged on its own targets, or else on those of the study."""
        own = entry.keys["method"].settings if hasattr(entry.keys.get("method"), "settings") else entry.keys
        sources = own, {self.key: value}, self.options
        lifted = {key for key in ("max_received", "min_received") if key in entry.keys and entry.keys[key] is None}
        targets: dict[str, Any] = {}
        for keys in (RATE_KEYS, ["max_received"], ["min_received"]):
            stated = ({key: part[key] for key in keys if part.get(key) is not None} for part in sources)
            targets |= next(filter(None, stated), {})
        targets |= {"of_bounds": True} if self.of_bounds else {}
        return json.dumps(plain({"objective": self.measured.settings} | targets | dict.fromkeys(lifted)))

    def reading(self, designs: bool) -> dict[str, Any]:
        """`read` with the keys and axes of the channels, or with those of the result files alone."""
        parts = {part: self.read.get(part, {}) for part in ("keys", "axes")}
        split = {
            part: {name: x for name, x in pairs.items() if (name in NAMES) == designs} for part, pairs in parts.items()
        }
        return split if designs else self.read | split

    def source(self, value: Any, entry: Entry | None = None) -> Source:
        """The draws at one value of the varied key, with the fields that differ for a curve."""
        own = plain(entry.keys.get("scenario", {})) if entry else {}
        changes = ({self.key: value} if self.varies_channels else {}) | own
        sized = {"realizations": self.realizations} if self.realizations else {}
        scaled = {"prelog": self.prelog} if self.prelog else {}
        if self.scenario is not None:
            scenario = find_scenario(self.scenario).replace(**sized | changes)
            source = Source(scenario, self.draws or _DRAWS, self.seed, self.precision, memory_limit=self.memory_limit)
            return source._replace(changes=json.dumps(scaled))
        for key in changes.keys() - (known := [*_OF_FILES, "csi_error", "csi_error_known"]):
            raise unknown("field of the scenario of a file's curve,", key, known)
        read = self.reading(False) | {name: changes.pop(name) for name in ("power", "noise") if name in changes}
        read |= sized | scaled
        hints = {"csi_error": Fraction, "csi_error_known": bool}
        changes |= {name: checked(name, x, hints[name]) for name, x in changes.items() if name in hints}
        how = json.dumps(read), json.dumps(changes)
        return Source(None, self.draws, self.seed, self.precision, tuple(self.channels), *how, self.memory_limit)

    def stored(self, folder: Path) -> dict[str, Any]:
        """The config that remakes this comparison from `folder`."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if self.scenario is not None:
            whole, preset = dataclasses.asdict(find_scenario(self.scenario)), dataclasses.asdict(Scenario())
            values["scenario"] = {key: x for key, x in whole.items() if x != preset[key]}
        values |= {"methods": [entry.stored() for entry in self.methods], **values.pop("options")}
        return _with_files({key: x for key, x in plain(values).items() if x not in (None, [])}, named_from, folder)


def inputs_from(folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """The keys of a study file in `folder`, with the files that they name found."""
    entries = {"methods": [entry.stored() for entry in Entry.each(values["methods"])]} if values.get("methods") else {}
    return _with_files(values | entries, found_from, folder)


def _with_files(values: dict[str, Any], change: Any, folder: Path) -> dict[str, Any]:
    changed: dict[str, Any] = {
        key: change(folder, values[key]) for key in ("scenario", "channels", "model", "results") if key in values
    }
    if values.get("methods"):
        changed["methods"] = [_with_files(entry, change, folder) for entry in values["methods"]]
    return values | changed
