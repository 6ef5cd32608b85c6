"""Parsed flags as the library's arguments."""

from argparse import Namespace
from typing import Any

import torch

from torchcf.cli.parser import SOLVER_FLAGS
from torchcf.defaults import MEMORY_LIMIT
from torchcf.files.channels import load_channels
from torchcf.files.config import find_scenario
from torchcf.limits import check_memory, find_device
from torchcf.model.channels import Channels
from torchcf.settings import Count, checked
from torchcf.tensors import DTYPES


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
    return {name: value for name, value in layout.items() if value} | given(options, "power", "noise")


def read(options: Namespace, **changes: Any) -> Channels:
    dtype = DTYPES[getattr(options, "precision", "double")]
    common = {"path": options.file, "dtype": dtype, "device": device(options), "memory_limit": memory_limit(options)}
    return load_channels(**common | reading(options) | changes)


def drawn(options: Namespace) -> Channels:
    scenario, draws = find_scenario(options.scenario or "paper"), checked("draws", options.draws, Count)
    check_memory(f"{draws} draws", scenario.footprint(draws), memory_limit(options))
    return scenario.draw(draws, options.seed, dtype=DTYPES[options.precision], device=device(options))


def solver_options(options: Namespace) -> dict[str, Any]:
    values = given(options, *SOLVER_FLAGS)
    if options.no_irs:
        values["irs"] = False
    if "," in values.get("rho", ""):
        values["rho"] = values["rho"].split(",")
    if "-" in values.get("graph", ""):
        values["graph"] = [edge.split("-") for edge in values["graph"].split(",")]
    return values
