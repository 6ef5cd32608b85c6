"""`torchcf draw`."""

import dataclasses
from argparse import Namespace

from torchcf.cli.options import drawn, scenario_of
from torchcf.files.arrays import WRITABLE
from torchcf.files.channels import save_channels
from torchcf.files.paths import writable


def run(options: Namespace) -> None:
    out = writable(options.out, WRITABLE, [options.scenario])
    channels, scenario = drawn(options), scenario_of(options)
    save_channels(out, channels, {"scenario": dataclasses.asdict(scenario), "seed": int(options.seed)})
    print(f"Wrote {out}: {channels.describe() if channels.realizations > 1 else channels.sizes}")
