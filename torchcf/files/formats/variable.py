"""What every format gives: variables, with fields named as `ch.Hd` and cells stacked into one array."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError

Shape = tuple[int, ...]

DEEPEST, MOST_PARTS = 16, 100_000
"""Limits on a file's nesting, and on its fields or cells. A file can hold itself, and would be read without end."""


class Variable(NamedTuple):
    """A variable of a file, whose shape is known before its data is read."""

    shape: Shape  # with MATLAB's axes in MATLAB's order
    read: Callable[[], NDArray[Any]]
    problem: str = ""  # what it is, if it is not numbers
    matlab: bool = False  # trailing axes of length 1 may have been dropped, and draws come last
    cells: Sequence[Any] = ()  # the variables in a cell array, in the order of MATLAB's single index


Variables = dict[str, Variable]


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Parsers fail on a damaged file in too many ways to list. This makes them one error."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated, damaged or not {kind}: save or copy it again") from error


def within_limit(count: int, what: str) -> None:
    """Refuse a struct or a cell array with too many parts."""
    if count > MOST_PARTS:
        raise InputError(f"{what} has more than {MOST_PARTS:,} fields or cells: stack them into arrays")


def other(problem: str) -> Variable:
    """A variable that cannot be used. It does no harm until it is asked for."""
    return Variable((), lambda: np.array(None), problem)


def held(array: NDArray[Any]) -> Variable:
    """A variable for an array that is already in memory."""
    if array.dtype.kind in "US":
        return Variable((), lambda: array, "text")
    return Variable(array.shape, lambda: array) if array.dtype.kind in "biufc" else other("an object")


def stacked(shape: Shape, cells: Sequence[Variable]) -> Variable:
    """A cell array of `shape` as one array: its own axes, then those of a cell. A row or a column is one axis.

    `cells` run through the last axis first.
    """

    def squeezed(sizes: Shape) -> Shape:
        return tuple(n for n in sizes if n != 1) if len(sizes) == 2 and 1 in sizes else sizes

    by_index = [cells[i] for i in np.arange(len(cells)).reshape(shape).ravel("F").tolist()]
    if not cells or any(cell.problem or cell.shape != cells[0].shape for cell in cells):
        return other("a cell array or list whose entries are not numbers of one shape")._replace(cells=by_index)
    whole = squeezed(shape) + squeezed(cells[0].shape)
    return Variable(whole, lambda: np.stack([cell.read() for cell in cells]).reshape(whole), cells=by_index)


def gathered(shape: Shape, cells: Sequence[Variables]) -> Variables:
    """A cell array or a struct array as variables: each field is stacked over the cells.

    A cell lists its fields, or has the one name "" if it is a plain array. So does the result.
    """
    fields = dict.fromkeys(field for cell in cells for field in cell) or {"": None}
    within_limit(len(fields), "a cell array")
    return {field: stacked(shape, [cell.get(field, other("absent")) for cell in cells]) for field in fields}


def within(name: str, fields: Variables) -> Variables:
    """The `fields` under their full names, such as ch.Hd. The field "" is `name` itself."""
    within_limit(len(fields), name)
    return {f"{name}.{field}" if field else name: variable for field, variable in fields.items()}
