"""`torchcf draw`."""

import dataclasses
from argparse import Namespace

from torchcf.cli.options import drawn
from torchcf.files.arrays import WRITABLE
from torchcf.files.channels import save_channels
from torchcf.files.config import find_scenario
from torchcf.files.paths import writable


def run(options: Namespace) -> None:
    out = writable(options.out, WRITABLE, [options.scenario])
    channels, scenario = drawn(options), find_scenario(options.scenario or "paper")
    save_channels(out, channels, {"scenario": dataclasses.asdict(scenario), "seed": int(options.seed)})
    print(f"Wrote {out}: {channels.sizes}")
