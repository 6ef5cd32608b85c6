"""What can be told of a user's own module, and how it is run without changing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.pilots.pilots import Pilots
from torchcf.model.surfaces import Passive, Surface, find_surface
from torchcf.solvers.base import Solver
from torchcf.solvers.uplink.search.quasi_newton import QuasiNewton


def surface_of(model: Any) -> Surface:
    """The surface that a module's designs are for: its own `surface`, or else that of the solvers inside it."""
    if isinstance(own := getattr(model, "surface", None), Surface | str | dict):
        return find_surface(own)
    parts = model.modules() if isinstance(model, nn.Module) else ()
    found = [part.surface for part in parts if isinstance(part, Solver) and type(part.surface) is not Passive]
    if any(surface.settings != found[0].settings for surface in found):
        raise InputError(f"{type(model).__name__} holds solvers for several surfaces: name its own in `self.surface`")
    return found[0] if found else Passive()


def measures(model: Any) -> bool:
    """Whether a module holds `Pilots`, and so makes its own estimate of the truth."""
    return isinstance(model, nn.Module) and any(isinstance(part, Pilots) for part in model.modules())


def seen_by(model: Any, channels: Channels) -> Channels:
    """What a user's module or function is given."""
    if measures(model):
        return channels.replace(estimate=None)
    return channels if isinstance(model, Solver) else channels.estimate or channels


def solved_if_channels(answer: Any) -> Any:
    """A module may end at an estimate, which the default solver then takes."""
    return QuasiNewton()(answer) if isinstance(answer, Channels) else answer


def check_same_surface(answer: Any, surface: Surface) -> None:
    """A solver's result says which surface it is for, and is not scored on another."""
    settings = getattr(answer, "settings", {})
    if (kind := settings.get("surface", {}).get("kind", "passive")) not in ("passive", surface.name):
        raise InputError(f"its result is for the surface {kind}, not {surface.name}: name that in its `surface`")


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """With no dropout, and with batch statistics at rest. Afterwards each part is in the mode that it had."""
    modes = [(part, part.training) for part in model.modules()] if isinstance(model, nn.Module) else []
    try:
        if modes:
            model.eval()
        yield
    finally:
        for part, mode in modes:
            part.training = mode
