"""What `torchcf inspect` prints of a model: its rounds, with the MM steps and the ρ of each."""

import json
from pathlib import Path
from typing import Any

import torch

from torchcf.errors import InputError
from torchcf.files.config import find_scenario
from torchcf.learning.store import Snapshot, model_file, shipped_names
from torchcf.model.channels import Channels
from torchcf.no_effect import one_of_many
from torchcf.solvers.base import Solver
from torchcf.solvers.registry import make_solver

_DRAWS = 64
"""A model adapts ρ to each draw. The mean over so many is steady to a few per cent."""
_CLASSICAL_OPTIONS = ("method", "rounds", "tolerance", "mm_steps", "start", "rho", "rho_scale", "graph", "dual")
"""The options that a model shares with its classical solver."""


def is_model(name: str) -> bool:
    return Path(name).suffix.lower() in (".safetensors", ".ckpt") or name in shipped_names()


def schedule(source: str, method: str | None, channels: Channels | None) -> list[str]:
    """A table of the model by round, beside the same solver untrained. With no `channels`, it draws its own."""
    path = model_file(source, method or ("admm" if source in shipped_names() else None))
    snapshot = Snapshot.read(path)
    if not isinstance(model := snapshot.model(path, method), Solver):
        return [f"Pilots, with {', '.join(f'{key} {x}' for key, x in model.settings.items() if x is not None)}"]
    channels, origin = (channels, "the given channels") if channels is not None else _own_draws(snapshot)
    shared = {key: x for key, x in model.settings.items() if key in _CLASSICAL_OPTIONS}
    with torch.no_grad():
        learned = model(channels, trace=True).trace
        with one_of_many():  # Its options are the model's, and not the user's.
            classical = make_solver(**shared)(channels, trace=True).trace
    assert learned is not None and classical is not None
    solver: Any = model
    columns = {"Round": range(1, solver.rounds + 1), "MM steps": solver._recount()[: solver.rounds]}
    curves = {
        "rho": learned.rho,
        "Classical rho": classical.rho,
        "Residual": None if learned.rho is None else learned.residual,
        "Sum-rate": learned.sum_rate,
        "Classical sum-rate": classical.sum_rate,
    }
    columns |= {name: [f"{x:.4g}" for x in curve.mean(0)[1:]] for name, curve in curves.items() if curve is not None}
    cells = [[name, *map(str, values)] for name, values in columns.items() if values]
    rows = zip(*([cell.rjust(max(map(len, column))) for cell in column] for column in cells), strict=True)
    lines = [f"A learned {model.name} of {solver.rounds} rounds. Means over {origin}; rates in bit/s/Hz."]
    lines += ["  ".join(row) for row in rows]
    about_rho = "rho is the penalty that the BSs really used, in their mean. " * (learned.rho is not None)
    return [*lines, f"{about_rho}Classical is the same solver, with the same options, untrained."]


def _own_draws(snapshot: Snapshot) -> tuple[Channels, str]:
    """Draws of the scenario that the model was trained on or, if its file does not say, of `strong-irs`."""
    recipe = json.loads(snapshot.header).get("notes", {}).get("recipe", {})
    source = "strong-irs" if recipe.get("channels") else recipe.get("scenario", "strong-irs")
    try:
        scenario = find_scenario(source).replace(realizations=1)
    except InputError as error:
        raise InputError(f"the model's scenario cannot be drawn ({error}): name a channel file beside it") from None
    name = f"the scenario {source}" if isinstance(source, str) else "the scenario that it was trained on"
    return scenario.draw(_DRAWS, seed=0, dtype=torch.complex128), f"{_DRAWS} draws of {name}"
