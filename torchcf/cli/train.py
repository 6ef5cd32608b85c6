"""`torchcf train`."""

import dataclasses
import json
from argparse import Namespace
from pathlib import Path

from torchcf.cli.options import check_no_reading, given, read, reading
from torchcf.distributed.group import is_first
from torchcf.learning.recipe import Recipe
from torchcf.statistics import Estimate


def run(options: Namespace) -> None:
    changes = given(options, "out", "method", "model", "steps", "seed", "processes", "device", "memory_limit")
    if options.files:
        changes |= {"channels": options.files if options.files[1:] else options.files[0], "vary": {}, "scenes": 0}
    recipe = Recipe.from_file(options.config, **changes) if options.config else Recipe(**changes)
    if recipe.channels:
        recipe = dataclasses.replace(recipe, read=recipe.read | reading(options))
        read(options, path=recipe.channels, memory_limit=recipe.memory_limit, **recipe.read)
    else:
        check_no_reading(options, "add --channels FILE")

    from torchcf.learning.training import train  # Lightning is slow to load, and a bad recipe need not wait.

    train(recipe, progress=True)
    if is_first():
        out = Path(recipe.out)
        test = json.loads((out / "test.json").read_text())
        steps = f" and MM steps {test['mm_steps']}" if test["mm_steps"] else ""
        print(f"On {test['draws']} test draws, with {test['rounds']} rounds{steps}:")
        for name, rate in test["sum_rates"].items():
            print(f"  {name:<17}{Estimate(**rate):.3f} bit/s/Hz")
        print(f"Wrote {out / 'model.safetensors'}; see the run with: tensorboard --logdir {out}")
