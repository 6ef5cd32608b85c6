"""The fitted pilots of scenarios, kept so that a prior is fitted once for all lengths, powers and patterns."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchcf.model.pilots.pilots import Pilots
from torchcf.model.pilots.priors import MixturePrior
from torchcf.tensors import on_the_cpu

Keep = Callable[[str, nn.Module, Callable[[], object]], None]
"""A cache. It loads the weights that it has under a key into a module, or else calls the function that fits them."""

_MOST_KEPT = 16
"""The fits that a process remembers: enough for a sweep, and a bound on its memory."""
_KEPT: OrderedDict[str, dict[str, torch.Tensor]] = OrderedDict()
_IRRELEVANT_TO_A_PRIOR = {
    "pilots": None,
    "power": 1,
    "noise": 1,
    "weights": None,
    "weight_spread_db": 0,
    "serving": None,
    "side": None,
    "realizations": 1,
    "coherence": None,
}


def in_memory(key: str, module: nn.Module, make: Callable[[], object]) -> None:
    if key in _KEPT:
        module.load_state_dict(_KEPT.pop(key))
    else:
        make()
    _KEPT[key] = module.state_dict()
    if len(_KEPT) > _MOST_KEPT:
        _KEPT.popitem(last=False)


@on_the_cpu
def pilots_of(scenario: Any, keep: Keep = in_memory, **how: Any) -> Pilots:
    """A scenario's `pilots`, fitted to other seeds of it. `how` are arguments of `Pilots.fit`."""
    with torch.inference_mode(False):
        pilots, links = Pilots(**dataclasses.asdict(scenario.pilots)), scenario.replace(**_IRRELEVANT_TO_A_PRIOR)
        if isinstance(pilots.estimator, MixturePrior):
            keep(repr((links, scenario.pilots.estimator)), pilots.estimator, lambda: pilots.fit(links, steps=0, **how))
        if pilots.angles.requires_grad:
            patterns = nn.ParameterDict({"angles": pilots.angles})  # The prior is kept once, and not with each of them.
            pilots.fit(scenario, steps=0)
            keep(repr(scenario), patterns, lambda: pilots.fit(scenario, **how))
    return pilots.requires_grad_(False).eval()
