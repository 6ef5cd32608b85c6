"""torchcf's own result files."""

import dataclasses

from torch import Tensor

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile, write_arrays
from torchcf.files.paths import PathLike
from torchcf.model.arguments import as_tensor
from torchcf.model.audit import has_mean_power
from torchcf.solvers.solution import Dual, Solution, TeamFit, Trace

_FLAGS = ("feasible", "proved_infeasible")
_BY_DRAW = ("sum_rate", "objective", "rounds", "converged", "residual", "symbols", "transmit_power", *_FLAGS)
_BY_DROP = ("ergodic_rates", "hardening_rates")
_TRACE = [field.name for field in dataclasses.fields(Trace)]


def save_solution(path: PathLike, solution: Solution) -> None:
    """Write a solution to a file that `load_solution`, NumPy and MATLAB can read.

    Each field keeps its name, shape and unit: `w` in √W, rates in bit/s/Hz and powers in watts. The settings, any trace
    and the state for a warm start are stored too. The file is written whole or not at all.

    Args:
        path: a name that ends in .npz or .mat. An existing file is replaced.
        solution: the result of `solve` or of a solver.

    Returns:
        None.

    Raises:
        InputError: if the suffix is another, the folder cannot be written to, or an array for a .mat file has 2 GB.
    """
    arrays = {
        name: getattr(solution, name)
        for name in ("w", "theta", "phi", "rates", "left_out", "received_power", "variables", *_BY_DRAW, *_BY_DROP)
    }
    if solution.trace:
        arrays |= {f"trace_{name}": getattr(solution.trace, name) for name in _TRACE}
    if solution.dual:
        arrays |= {f"dual_{name}": x for name, x in solution.dual._asdict().items()}
    if solution.fit:
        arrays |= {f"fit_{name}": x for name, x in solution.fit._asdict().items()}
    # An earlier release would take a mean power limit for a broken one.
    surface = solution.settings.get("surface", {"kind": "passive"})
    plain = solution.w.ndim == 4 and surface["kind"] == "passive"
    write_arrays(path, arrays, solution.settings, 4 if has_mean_power(solution.settings) else 1 if plain else 2)


def load_solution(path: PathLike, *, memory_limit: float = MEMORY_LIMIT) -> Solution:
    """Read a solution that `save_solution` or `torchcf solve` wrote.

    Args:
        path: a .npz or .mat file, of this release or an earlier one.
        memory_limit: in GB. A larger array is refused before it is read.

    Returns:
        A `Solution` on the CPU. `w` is (S,B,K,Nt) or (S,F,B,K,D,Nt) in √W, `rates` is (S,K) and `sum_rate` is (S), both
        in bit/s/Hz. The rates are the stored ones, and are not computed again.

    Raises:
        InputError: if the file is missing, damaged or too large, is of a newer format, or is not a result of torchcf.
    """
    file = ArrayFile(path, memory_limit)
    for name in ("w", "rates", "sum_rate", "rounds", "converged"):
        if name not in file.shapes:
            raise InputError(f"{path} has no {name!r}, so it is not a result of torchcf: see `torchcf score`")

    def read(name: str) -> Tensor:
        return as_tensor(name, file.read(name))

    def optional(name: str) -> Tensor | None:
        return read(name) if name in file.shapes else None

    w, trace = read("w"), {name: read(f"trace_{name}") for name in _TRACE if f"trace_{name}" in file.shapes}
    by_draw = {name: read(name).flatten() for name in _BY_DRAW if name in file.shapes}
    theta, left_out = optional("theta"), optional("left_out")
    dual = {name: read(f"dual_{name}") for name in Dual._fields if f"dual_{name}" in file.shapes}
    by_draw |= {name: by_draw[name].bool() for name in ("converged", *_FLAGS) if name in by_draw}
    w = w.reshape(*w.shape, *[1] * ((4 if w.ndim <= 4 else 6) - w.ndim))
    # Earlier releases had no targets, and did not store what follows from w.
    implied = {"objective": by_draw["sum_rate"], "feasible": by_draw["converged"] | True}
    implied["transmit_power"] = w.abs().square().flatten(1).sum(1)
    implied["ergodic_rates"] = read("rates")
    by_draw |= {name: read(name) for name in _BY_DROP if name in file.shapes}
    fit = {name: read(f"fit_{name}") for name in TeamFit._fields if f"fit_{name}" in file.shapes}
    return Solution(
        fit=TeamFit(**fit | {"served": fit["served"].bool()}) if fit.keys() >= set(TeamFit._fields[:-1]) else None,
        w=w,
        theta=theta,
        phi=optional("phi") if theta is None else theta.conj_physical(),
        rates=read("rates"),
        received_power=optional("received_power"),
        variables=optional("variables"),
        left_out=None if left_out is None else left_out.bool(),
        trace=Trace(**trace) if trace else None,
        dual=Dual(**dual) if dual.keys() >= set(Dual._fields) - set(Dual._field_defaults) else None,
        settings=file.settings(),
        **implied | by_draw,
    )
