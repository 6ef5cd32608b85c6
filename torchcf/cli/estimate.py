"""`torchcf estimate`."""

import hashlib
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torchcf.cli.options import given, memory_limit, read
from torchcf.errors import InputError
from torchcf.files.arrays import WRITABLE
from torchcf.files.channels import save_channels
from torchcf.files.config import CONFIGS, find_scenario
from torchcf.files.paths import writable, writable_folder
from torchcf.learning.store import load_model, save_model
from torchcf.limits import check_memory
from torchcf.model.audit import decibels
from torchcf.model.channels import Channels, named_links
from torchcf.model.pilots.fitting import Draws
from torchcf.model.pilots.observation import check_narrow, stacked
from torchcf.model.pilots.pilots import Pilots
from torchcf.model.pilots.settings import PilotSettings, as_mapping
from torchcf.no_effect import warn_of_no_effect
from torchcf.settings import Natural, checked
from torchcf.tensors import abs2


def run(options: Namespace) -> None:
    inputs, seed = [*options.files, *(options.train or ()), options.model], checked("seed", options.seed, Natural)
    out, logs = writable(options.out, WRITABLE, inputs), options.tensorboard and writable_folder(options.tensorboard)
    kept = options.save and writable(options.save, [".safetensors"], inputs)
    pilots, channels = _pilots(options), read(options).channels
    check_narrow(channels)
    pilots._prepare(channels.sizes)
    draws, stations, users, antennas, elements = channels.sizes
    check_memory(
        "this estimate",
        4 * draws * stations * users * (1 + elements + pilots.options.length) * antennas,
        memory_limit(options),
    )

    unfitted = not getattr(pilots.estimator, "fitted", True) or pilots.angles.requires_grad
    if unfitted and not options.train:
        if options.model:
            raise InputError(f"{options.model} holds no learned patterns: add --train to learn them")
        raise InputError("a prior and learned patterns need other draws to be fitted to: add --train, or --model")
    if unfitted:
        pilots.fit(
            _training(options, channels), seed=seed, progress=True, logs=logs, memory_limit=memory_limit(options)
        )
    else:
        warn_of_no_effect({f"--{name}": "there is nothing to fit" for name in given(options, "train", "tensorboard")})
    if kept:
        save_model(kept, pilots)
    with torch.no_grad():
        estimated = pilots(channels, seed)
    save_channels(out, estimated, {"pilots": pilots.settings, "seed": seed})
    print(_errors(estimated), f"Wrote {out}", sep="\n")


def _pilots(options: Namespace) -> Pilots:
    keys = as_mapping(options.pilots or {}) | given(options, "estimator", "patterns")
    if not options.model:
        if "length" not in keys:
            raise InputError("the pilots need a length: add --pilots length=15, say")
        return Pilots(**vars(PilotSettings.of(keys)))
    if not isinstance(pilots := load_model(options.model, **keys), Pilots):
        raise InputError(f"{options.model} holds a solver, and no pilots: give it to `torchcf solve`")
    pilots.angles.requires_grad_(pilots.options.patterns == "learned" and not pilots.angles.numel())
    return pilots


def _training(options: Namespace, channels: Channels) -> Any:
    """The scenario or the channels of --train, once they are seen to be other draws of the same network."""
    if Path(first := options.train[0]).suffix.lower() in ("", *CONFIGS):
        source: Any = find_scenario(first)
    else:
        source = read(options, path=options.train, dtype=torch.complex64).channels
        if shared := _shared_draws(source, channels):
            print(
                f"warning: --train holds {shared} of the draws that are estimated, "
                "so the estimate is better than it would be"
            )
    sizes = Draws.of(source, None, 0).sizes
    if sizes._replace(draws=0, users=0) != channels.sizes._replace(draws=0, users=0):
        raise InputError(f"a prior from --train, with {sizes}, does not fit the channels, with {channels.sizes}")
    return source


def _shared_draws(training: Channels, channels: Channels) -> int:
    """How many draws of `channels` are among the training draws too, in single precision."""

    def marks(of: Channels) -> list[bytes]:
        links = torch.cat([x.flatten(1).to(torch.complex64) for x in named_links(of).values()], 1)
        return [hashlib.sha256(row.tobytes()).digest() for row in links.numpy(force=True)]

    trained = set(marks(training))
    return sum(mark in trained for mark in marks(channels))


def _errors(channels: Channels) -> str:
    assert channels.estimate is not None
    truth = stacked(channels)
    errors, powers = (abs2(x).sum((0, 1, 2, 4)) for x in (stacked(channels.estimate) - truth, truth))
    parts = {"direct": slice(1), "cascaded": slice(1, None)}
    shown = [
        f"{name} {decibels(errors[rows].sum() / powers[rows].sum()):.1f} dB"
        for name, rows in parts.items()
        if powers[rows].any()
    ]
    return f"squared error over the channel's power: {', '.join(shown)}"
