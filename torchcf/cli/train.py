"""`torchcf train`."""

import dataclasses
import json
from argparse import Namespace
from pathlib import Path

from torchcf.cli.options import given, reading
from torchcf.distributed.group import is_first
from torchcf.errors import InputError
from torchcf.learning.recipe import Recipe
from torchcf.statistics import Estimate


def run(options: Namespace) -> None:
    changes = given(options, "out", "method", "model", "steps", "seed", "processes", "device", "memory_limit")
    if options.file:
        changes |= {"channels": options.file, "vary": {}}
    recipe = Recipe.from_file(options.config, **changes) if options.config else Recipe(**changes)
    if reading(options) and not recipe.channels:
        raise InputError("--key, --axes, --power and --noise describe a channel file: add --channels FILE")
    recipe = dataclasses.replace(recipe, read=recipe.read | reading(options))

    from torchcf.learning.training import train  # Lightning is slow to load, and a bad recipe need not wait.

    train(recipe, progress=True)
    if is_first():
        out = Path(recipe.out)
        test = json.loads((out / "test.json").read_text())
        print(f"On {test['draws']} test draws, with {test['rounds']} rounds and MM steps {test['mm_steps']}:")
        for name, rate in test["sum_rates"].items():
            print(f"  {name:<17}{Estimate(**rate):.3f} bit/s/Hz")
        print(f"Wrote {out / 'model.safetensors'}; see the run with: tensorboard --logdir {out}")
