"""Small tensor helpers, and maps over nested records of tensors that share a leading draw axis."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")

DTYPES = {"single": torch.complex64, "double": torch.complex128}

NEGLIGIBLE = 1e-18
"""Guards divisions by a dead link's gain. Only for normalised units, where noise and power are 1."""


def abs2(z: Tensor) -> Tensor:
    """|z|², with a finite gradient at 0."""
    return (z * z.conj_physical()).real


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm over the last two axes, which are kept with length 1."""
    return abs2(matrix).sum((-2, -1), keepdim=True)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`torch.bmm`. BLAS shares even one tiny product among its threads, which then spin and slow all that follows."""
    if a.shape[0] == 1 and a.is_cpu and a.numel() * b.shape[2] <= 4096:
        return (a.unsqueeze(3) * b).sum(2)
    return torch.bmm(a, b)


def unit(z: Tensor) -> Tensor:
    """z/|z|, and 1 where z is 0, so that the result is always a phase."""
    return (z + z.logical_not()).sgn()


def widen(x: Tensor) -> Tensor:
    """`x` in double precision, where its device has that. Small ill-conditioned systems need it."""
    return x if x.device.type == "mps" else x.to(torch.promote_types(x.dtype, torch.float64))


def generator(*keys: int) -> torch.Generator:
    """A CPU generator whose stream is independent of that of any other tuple of keys."""
    seed = np.random.SeedSequence(keys[0], spawn_key=keys[1:]).generate_state(1)[0]
    return torch.Generator().manual_seed(int(seed))


def tree_map(function: Callable[..., Tensor], tree: T, *others: T) -> T:
    """Apply `function` to matching tensors of nested tuples and dataclasses. Other leaves pass through."""
    first: Any = tree
    if isinstance(first, Tensor):
        mapped: Any = function(first, *others)
    elif isinstance(first, tuple):
        parts = [tree_map(function, *group) for group in zip(first, *others, strict=True)]
        mapped = type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    elif dataclasses.is_dataclass(first):
        names = [field.name for field in dataclasses.fields(first)]
        fields = {n: tree_map(function, *(getattr(t, n) for t in (first, *others))) for n in names}
        mapped = first.__class__(**fields)
    else:
        mapped = first
    return mapped


def leaves(tree: Any) -> list[Tensor]:
    """The tensors of nested tuples, in order."""
    if isinstance(tree, tuple):
        return [leaf for part in tree for leaf in leaves(part)]
    return [tree] if isinstance(tree, Tensor) else []


def take(tree: T, draws: Tensor) -> T:
    """The draws with the given indices."""
    return tree_map(lambda x: x.index_select(0, draws), tree)


def join(trees: Sequence[T]) -> T:
    """The draws of several records, one after another."""
    return trees[0] if len(trees) == 1 else tree_map(lambda *xs: torch.cat(xs), *trees)


def choose(condition: Tensor, chosen: T, otherwise: T) -> T:
    """Draw by draw, `chosen` where `condition` (S) holds."""
    return tree_map(lambda x, y: torch.where(condition.view(-1, *[1] * (x.ndim - 1)), x, y), chosen, otherwise)
