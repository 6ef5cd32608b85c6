"""What a run's folder already holds. A finished or a foreign run is named, and never passed off as a new one."""

import copy
import dataclasses
import math
import warnings
from pathlib import Path

from torchcf.errors import InputError
from torchcf.files.formats.torch_files import load_tensors
from torchcf.files.formats.variable import readable
from torchcf.learning.module import Learner
from torchcf.learning.recipe import OWN_MODULE, Recipe, inputs_from

_FREE_ON_RESUME = {"steps", "patience", "checkpoint", "device", "processes", "memory_limit", "out"}
_SAME = 1e-3
"""How far, relatively, another machine's rounding may move the objective of the same model."""


def steps_taken(learner: Learner, out: Path) -> int | None:
    """By the run in `out`, once it is seen to be this one. None if there is none."""
    recipe, last = learner.recipe, out / "last.ckpt"
    if not last.exists():
        if (out / "model.safetensors").exists():
            warnings.warn(f"{out} holds a model but no checkpoint, and this run will replace it", stacklevel=3)
        return None
    given, settings = learner.identity, learner.best.settings(last)
    with readable(last, "a torchcf checkpoint"):
        checkpoint = load_tensors(last, recipe.memory_limit)
        then = Recipe(**inputs_from(out, checkpoint["torchcf"]["recipe"]))
        learner.on_load_checkpoint(checkpoint)
    stored, own = dataclasses.replace(then, out=recipe.out).stored(), recipe.method == OWN_MODULE
    differing = {key for key, value in recipe.stored().items() if stored[key] != value} - _FREE_ON_RESUME
    if changed := sorted(differing - ({"method"} if own else set())):
        raise InputError(f"{out} holds a run with another {', '.join(changed)}: choose a new --out")

    shapes = [
        {name: x.shape for name, x in state.items()} for state in (checkpoint["state_dict"], learner.state_dict())
    ]
    same = shapes[0] == shapes[1]
    if own:  # Otherwise the recipe says what the model is.
        earlier = learner.best.settings(last)
        same &= all(earlier.get(key) == settings.get(key) for key in ("method", "class", "surface", "objective"))
        same = same and learner.identity.allows(given.digest) and _behaves_as_stored(learner, out)
    if not same:
        raise InputError(f"{out} holds a run with another model, or one whose code has changed: choose a new --out")
    return checkpoint["global_step"]


def _behaves_as_stored(learner: Learner, out: Path) -> bool:
    """Whether the model gives what the run's did, with the same weights. It gets its own back."""
    if math.isnan(learner.identity.probe):  # A run of an earlier release.
        return True
    model = learner.model
    weights = copy.deepcopy(model.state_dict())
    rounds = {"rounds": model.rounds} if hasattr(model, "rounds") else {}
    try:
        learner.best.load_into(model, out)
        return math.isclose(learner.probe(), learner.identity.probe, rel_tol=_SAME)
    finally:
        model.load_state_dict(weights)
        vars(model).update(rounds)
