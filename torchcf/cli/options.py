"""Parsed flags as the library's arguments."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import torch

from torchcf.cli.parser import SOLVER_FLAGS
from torchcf.cli.summary import what_was_read
from torchcf.defaults import MEMORY_LIMIT
from torchcf.distributed.group import is_first
from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile
from torchcf.files.channels import Loaded, read_channels
from torchcf.files.config import find_scenario, read_config
from torchcf.files.designs import NAMES, DesignFile
from torchcf.files.keys import GIVEN
from torchcf.limits import check_memory, find_device
from torchcf.model.audit import unit_warnings
from torchcf.model.channels import Channels
from torchcf.model.pilots.cache import pilots_of
from torchcf.model.scenario import Scenario
from torchcf.model.targets import RATE_KEYS
from torchcf.settings import Count, Natural, checked
from torchcf.tensors import DTYPES

DROP_KEYS = {"realizations", "prelog"}
"""The flags that go with a scenario as well as with a file."""


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """The flags among `names` that the user set."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def memory_limit(options: Namespace) -> float:
    return MEMORY_LIMIT if options.memory_limit is None else options.memory_limit


def device(options: Namespace) -> torch.device:
    return find_device(options.device or "cpu")


def reading(options: Namespace) -> dict[str, Any]:
    """The arguments of `load_channels` that say how a file is laid out."""
    layout = {"keys": dict(options.key), "axes": dict(options.axes)}
    return {name: value for name, value in layout.items() if value} | given(options, "formula", *GIVEN)


def check_no_reading(options: Namespace, mend: str, taken: Collection[str] = ()) -> None:
    """Refuse the flags that describe a channel file, but for those that the command has `taken` for a scenario."""
    if flags := [f"--{'key' if name == 'keys' else name}" for name in reading(options) if name not in taken]:
        raise InputError(f"only a channel file takes {' and '.join(flags)}: {mend}")


def load(options: Namespace, designs: bool = False, **changes: Any) -> Loaded:
    """With `designs`, --key and --axes may also name the arrays of a design."""
    dtype = DTYPES[getattr(options, "precision", None) or "double"]
    common = {"path": options.files, "dtype": dtype, "device": device(options), "memory_limit": memory_limit(options)}
    how = common | reading(options) | changes
    for part in ("keys", "axes"):
        how[part] = {name: x for name, x in how.get(part, {}).items() if name not in NAMES or not designs}
    loaded = read_channels(**how)
    for name in ("power", "noise"):  # The reader takes any level that it is given for that of a flag.
        if loaded.sources.get(name) == f"--{name}" and how[name] != getattr(options, name):
            varied = any(key == name for key, _ in getattr(options, "vary", None) or ())
            loaded.sources[name] = "--vary" if varied else "the config"
    return loaded


def remarks(loaded: Loaded) -> list[str]:
    doubts = [*loaded.doubts, *(f"the units look wrong: {doubt}" for doubt in unit_warnings(loaded.channels))]
    return [loaded.note] * bool(loaded.note) + [f"warning: {doubt}" for doubt in doubts]


def read(options: Namespace, **changes: Any) -> Loaded:
    """The channels of the command's files. The first process prints what it took them for."""
    loaded = load(options, **changes)
    if is_first():
        print(*what_was_read(loaded), *remarks(loaded), sep="\n", flush=True)
    return loaded


def config(options: Namespace) -> dict[str, Any]:
    return {str(key): x for key, x in read_config(options.config).items()} if options.config else {}


def scenario_of(options: Namespace) -> Scenario:
    return find_scenario(options.scenario or "paper").replace(**given(options, "realizations"))


def drawn(options: Namespace) -> Channels:
    scenario, draws = scenario_of(options), checked("draws", options.draws, Count)
    check_memory(f"{draws} draws", scenario.footprint(draws), memory_limit(options))
    seed, where = checked("seed", options.seed, Natural), device(options)
    pilots = scenario.pilots and pilots_of(scenario, progress=True, memory_limit=memory_limit(options))
    channels = scenario.draw(draws, seed, dtype=DTYPES[options.precision], device=where, pilots=pilots)
    return channels if options.prelog is None else channels.replace(prelog=options.prelog)


def solver_options(options: Namespace) -> dict[str, Any]:
    values = given(options, *SOLVER_FLAGS)
    if options.no_irs:
        values["irs"] = False
    if options.robust or options.no_robust:
        values["robust"] = not options.no_robust
    if "," in values.get("rho", ""):
        values["rho"] = values["rho"].split(",")
    if "-" in values.get("graph", ""):
        values["graph"] = [edge.split("-") for edge in values["graph"].split(",")]
    return values


def streams_of(options: Namespace, values: dict[str, Any]) -> dict[str, Any]:
    """Takes `streams` out of a config's `values`, since it belongs to the reading of the channels. The flag wins."""
    streams = values.pop("streams", None)
    return {} if streams is None or options.streams else {"streams": streams}


def design_file(options: Namespace, path: str, loaded: Loaded) -> DesignFile:
    """A design for the loaded channels, read as the flags and the formula say."""
    keys, axes = ({name: x for name, x in pairs if name in NAMES} for pairs in (options.key, options.axes))
    return DesignFile(
        ArrayFile(path, memory_limit(options)), loaded.channels, keys, axes, loaded.surface, loaded.stated
    )


def overridden(values: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Flags win over a config. Either kind of target ends the other."""
    return {key: x for key, x in values.items() if key not in RATE_KEYS or not any(map(flags.get, RATE_KEYS))} | flags
