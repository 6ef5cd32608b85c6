"""Batched, differentiable beamforming for cell-free networks aided by intelligent reflecting surfaces.

The names here are the whole public interface. Each loads on first use, so that `torchcf --help` needs no torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torchcf.errors import InputError, StationError
from torchcf.version import VERSION as __version__

if TYPE_CHECKING:
    from torchcf.distributed.station import solve_station
    from torchcf.files.adapters import from_deepmimo, from_sionna
    from torchcf.files.channels import load_channels, save_channels
    from torchcf.files.results import load_solution, save_solution
    from torchcf.learning.recipe import Recipe
    from torchcf.learning.store import load_model, save_model
    from torchcf.learning.training import train
    from torchcf.learning.tuning import tune
    from torchcf.model.channels import Channels
    from torchcf.model.rates import SINR, WeightedSumRate
    from torchcf.model.scenario import Scenario
    from torchcf.model.surrogate import AugmentedLagrangian, Surrogate
    from torchcf.solvers.admm import ADMM
    from torchcf.solvers.centralized import Centralized
    from torchcf.solvers.local import MRT, RZF, ZF
    from torchcf.solvers.quasi_newton import QuasiNewton
    from torchcf.solvers.registry import solve
    from torchcf.solvers.relay import Relay
    from torchcf.solvers.solution import Solution
    from torchcf.solvers.unrolled import UnrolledADMM, UnrolledRelay

_MODULES = {
    "distributed.station": ["solve_station"],
    "files.adapters": ["from_deepmimo", "from_sionna"],
    "files.channels": ["load_channels", "save_channels"],
    "files.results": ["load_solution", "save_solution"],
    "learning.recipe": ["Recipe"],
    "learning.store": ["load_model", "save_model"],
    "learning.training": ["train"],
    "learning.tuning": ["tune"],
    "model.channels": ["Channels"],
    "model.rates": ["SINR", "WeightedSumRate"],
    "model.scenario": ["Scenario"],
    "model.surrogate": ["AugmentedLagrangian", "Surrogate"],
    "solvers.admm": ["ADMM"],
    "solvers.centralized": ["Centralized"],
    "solvers.local": ["MRT", "RZF", "ZF"],
    "solvers.quasi_newton": ["QuasiNewton"],
    "solvers.registry": ["solve"],
    "solvers.relay": ["Relay"],
    "solvers.solution": ["Solution"],
    "solvers.unrolled": ["UnrolledADMM", "UnrolledRelay"],
}
__all__ = [
    "ADMM", "MRT", "RZF", "SINR", "ZF", "AugmentedLagrangian", "Centralized", "Channels", "InputError",
    "QuasiNewton", "Recipe", "Relay", "Scenario", "Solution", "StationError", "Surrogate", "UnrolledADMM",
    "UnrolledRelay", "WeightedSumRate", "__version__", "from_deepmimo", "from_sionna", "load_channels",
    "load_model", "load_solution", "save_channels", "save_model", "save_solution", "solve", "solve_station",
    "train", "tune",
]  # fmt: skip


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"torchcf.{module}"), name)
        raise AttributeError(f"module 'torchcf' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
