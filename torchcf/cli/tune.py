"""`torchcf tune`."""

from argparse import Namespace

import torch
from tqdm import tqdm

from torchcf.cli.options import DROP_KEYS, check_no_reading, drawn, given, read, solver_options
from torchcf.defaults import TUNING_DRAWS
from torchcf.errors import InputError
from torchcf.files.config import write_config
from torchcf.files.paths import writable, writable_folder
from torchcf.learning.tuning import tune
from torchcf.no_effect import warn_of_no_effect
from torchcf.solvers.registry import solve
from torchcf.statistics import estimate


def run(options: Namespace) -> None:
    out = writable(options.out, [".yaml", ".yml"], [*options.files, options.scenario])
    logs = writable_folder(options.logs or out.with_name(f"{out.stem}-trials"))
    if options.files and options.scenario:
        raise InputError("give a channel file or --scenario, not both")
    if not options.files:
        check_no_reading(options, "name one", DROP_KEYS)
    elif chosen := given(options, "draws", "seed"):
        warn_of_no_effect({f"--{name}": "all the draws of the file are used" for name in chosen})
    options.draws, options.seed = options.draws or TUNING_DRAWS, options.seed or 0
    channels = read(options).channels if options.files else drawn(options)
    # Every second drop is held out. A single drop has only its realizations to hold out.
    odd = torch.arange(len(channels)) // (channels.realizations if channels.drops > 1 else 1) % 2 == 1
    searched, held = channels._apart()[~odd], channels._apart()[odd]

    budget = given(options, "rounds", "symbols", "milliseconds")
    with tqdm(unit="trial", delay=0.5) as bar:
        settings = tune(searched, options.method, **budget, logs=logs, progress=bar.update, **solver_options(options))
    checked, which = (held, "held-out draws") if len(held) else (searched, "draw, the one searched")
    rate = estimate(solve(checked, **settings).sum_rate.numpy(force=True))
    summary = f"{rate:.4f} bit/s/Hz on {len(checked)} {which}"
    write_config(out, settings, f"For `torchcf solve --config`. {summary}.")
    print(", ".join(f"{name} {value}" for name, value in settings.items()), summary, sep="\n")
    print(f"Wrote {out}; see the trials with: tensorboard --logdir {logs}")
