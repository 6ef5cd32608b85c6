"""What a curve does at one point: run a solver, call a user's function, or read results from elsewhere."""

import json
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcf.errors import InputError
from torchcf.experiments.jobs import Job, Outcome, assess, solved
from torchcf.files.advice.designs import hints
from torchcf.files.arrays import ArrayFile
from torchcf.files.designs import DesignFile
from torchcf.files.reading.formula import Factor
from torchcf.files.reading.stacks import Stated
from torchcf.learning.store import find_solver
from torchcf.model.audit import has_mean_power
from torchcf.model.channels import Channels
from torchcf.model.designs import design_of
from torchcf.model.surfaces import Surface, find_surface
from torchcf.model.tunable import Tunable
from torchcf.settings import plain
from torchcf.solvers.base import Solver
from torchcf.solvers.modules import check_same_surface, evaluating, seen_by, solved_if_channels


@dataclass(frozen=True)
class SolverRun:
    """One of our methods: a user's `Solver`, or the keys of a config for `solve`."""

    options: Solver | Mapping[str, Any]
    theta: str | None = None
    network: Tunable | None = None  # to be tuned; the channels are then those at its start

    def solver(self) -> Solver:
        return self.options if isinstance(self.options, Solver) else find_solver(**self.options)

    def as_text(self) -> str | None:
        """The keys as JSON, unless they hold a user's own code, which cannot be sent to a worker or cached."""
        if isinstance(self.options, Solver) or self.network is not None:
            return None
        surface = find_surface(self.options.get("surface", "passive"))
        if not vars(type(surface)).get("kind") or not type(surface).__module__.startswith("torchcf."):
            return None
        if not isinstance(self.options.get("objective", ""), str | Mapping):
            return None
        keys = dict(self.options) | {"surface": surface.settings} | ({"theta": self.theta} if self.theta else {})
        try:
            return json.dumps(plain(keys), sort_keys=True)
        except TypeError:
            return None

    def outcome(self, channels: Channels, job: Job) -> Outcome:
        with _naming_precision(channels), evaluating(solver := self.solver()):
            return solved(solver, channels, job, self.network)


@dataclass(frozen=True)
class FunctionRun:
    function: Callable[[Channels], Any]
    surface: Surface
    bits: int | None
    limit: Mapping[str, Any]  # the curve's `power_limit`, if it has one
    network: Tunable | None

    def outcome(self, channels: Channels, job: Job) -> Outcome:
        # The function gets a copy of what our solvers see, so it can neither look at the truth nor change it.
        seen = seen_by(self.function, channels)._map(lambda _, x: x.clone())
        if isinstance(self.function, nn.Module) and (kinds := {p.dtype.to_real() for p in self.function.parameters()}):
            seen = seen.to(kinds.pop().to_complex()) if kinds in ({torch.float32}, {torch.float64}) else seen
        started = time.perf_counter()
        with _naming_precision(channels), evaluating(self.function):
            answer = solved_if_channels(self.function(seen))
        seconds = np.array((time.perf_counter() - started) / len(channels))
        with torch.no_grad():
            check_same_surface(answer, self.surface)
            parts = answer if isinstance(answer, Mapping) else getattr(answer, "__dict__", {})
            channels = _at_variables(self.network, channels, parts.get("variables"))
            design = design_of(answer, channels, self.surface)
            mean_power = has_mean_power({**getattr(answer, "settings", {}), **self.limit})
            return assess(channels, *design, self.surface, self.bits, job.scoring, mean_power) | {"seconds": seconds}


@dataclass(frozen=True)
class FileRun:
    path: Any
    surface: Surface | None  # None is that of a result of torchcf, and otherwise the passive one
    bits: int | None
    limit: Mapping[str, Any]
    network: Tunable | None
    keys: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    formula: Factor | None = None

    def outcome(self, channels: Channels, job: Job) -> Outcome:
        file = ArrayFile(self.path, job.source.memory_limit)
        if "variables" in file.shapes:
            channels = _at_variables(self.network, channels, file.read("variables")[: len(channels)])
        stated = Stated.taken_from(json.loads(job.source.read).get("axes", {}))
        design = DesignFile(file, channels, self.keys, self.axes, self.formula, stated)
        if job.source.files and job.source.draws:  # The design may be for all the draws of the file.
            design = design.or_first_of(len(job.source._replace(draws=None, changes="{}").channels("cpu")))
        surface = self.surface or find_surface(file.settings().get("surface", "passive"))
        w, coefficients = design.precoders(), design.coefficients(surface)
        notes = [f"Read the design in {file.path} from {', '.join(design.sources)}"]
        if coefficients.phi is None and channels.sizes.elements:
            warnings.warn(f"{file.path} has no theta or phi, so it is scored without the IRS", stacklevel=2)
        for hint in hints(design, w, coefficients, surface):
            warnings.warn(f"in {file.path}, {hint}", stacklevel=2)
        mean_power = has_mean_power({**file.settings(), **self.limit})
        outcome = assess(channels, w, coefficients.phi, surface, self.bits, job.scoring, mean_power)
        return outcome | {"notes": np.array(notes)}


Run = SolverRun | FunctionRun | FileRun


def _at_variables(network: Tunable | None, channels: Channels, variables: Any) -> Channels:
    """The channels that a design is for: those at its own variables, if it has tuned the network."""
    if network is None or variables is None:
        return channels
    return network._under(channels).at(variables).to(channels.direct.dtype)


@contextmanager
def _naming_precision(channels: Channels) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "dtype" not in str(error) and "scalar type" not in str(error):
            raise
        other = "single" if channels.direct.dtype == torch.complex128 else "double"
        raise InputError(f"it fails on {channels.direct.dtype} ({error}): set precision={other!r}") from error
