"""Result files: torchcf's own, and anyone's `w` and `theta`."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchcf.defaults import MEMORY_LIMIT
from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile, write_arrays
from torchcf.files.layout import locate, missing, read_ordered
from torchcf.files.paths import PathLike
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Sizes
from torchcf.solvers.solution import Solution, Trace

_DESIGN = {"w": "S,B,K,Nt", "theta": "S,M"}
_BY_DRAW = ("sum_rate", "rounds", "converged", "residual", "symbols")
_TRACE = ("sum_rate", "residual", "symbols")


def save_solution(path: PathLike, solution: Solution) -> None:
    """Write a solution as .npz or .mat, with its settings and any trace."""
    arrays = {name: getattr(solution, name) for name in (*_DESIGN, "rates", *_BY_DRAW)}
    if solution.trace:
        arrays |= {f"trace_{name}": getattr(solution.trace, name) for name in _TRACE}
    write_arrays(path, arrays, solution.settings)


def load_solution(path: PathLike, *, memory_limit: float = MEMORY_LIMIT) -> Solution:
    """Read what `save_solution` or `torchcf solve` wrote."""
    file = ArrayFile(path, memory_limit)
    for name in ("w", "rates", "sum_rate", "rounds", "converged"):
        if name not in file.shapes:
            raise InputError(f"{path} has no {name!r}, so it is not a result of torchcf: see `torchcf score`")

    def read(name: str) -> Tensor:
        return as_tensor(name, file.read(name))

    w, trace = read("w"), {name: read(f"trace_{name}") for name in _TRACE if f"trace_{name}" in file.shapes}
    by_draw = {name: read(name).flatten() for name in _BY_DRAW if name in file.shapes}
    return Solution(
        w=w.reshape(*w.shape, *[1] * (4 - w.ndim)),
        theta=read("theta") if "theta" in file.shapes else None,
        rates=read("rates"),
        trace=Trace(**trace) if trace else None,
        settings=file.settings(),
        **by_draw | {"converged": by_draw["converged"].bool()},
    )


def load_design(
    path: PathLike, sizes: Sizes, keys: Mapping[str, str], axes: Mapping[str, str], memory_limit: float
) -> tuple[Tensor, Tensor | None]:
    """`w` and `theta` from any file, for channels of the given sizes."""
    file = ArrayFile(path, memory_limit)
    found = locate(file, list(_DESIGN), keys)
    if "w" not in found:
        raise missing(file, "w")
    if "theta" in found and not sizes.elements:
        raise InputError(f"{path} has a theta, but the channels have no IRS")
    arrays = read_ordered(file, found, _DESIGN, axes, dict(zip(("S", "B", "K", "Nt", "M"), sizes, strict=True)))
    design = {name: as_tensor(name, x.astype(np.complex128)) for name, x in arrays.items()}
    design = {name: torch.broadcast_to(x, (sizes.draws, *x.shape[1:])) for name, x in design.items()}
    return design["w"], design.get("theta")
