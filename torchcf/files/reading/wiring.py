"""A surface that is stored as matrices: diagonal ones, whole ones, or the blocks of its groups."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.model.audit import TOLERANCE


def matrices_of(
    key: str, array: NDArray[Any], said: str | None, draws: int, elements: int, group: int | None, draws_last: bool
) -> NDArray[Any] | None:
    """(S,blocks,n,n), if `array` holds M×M matrices, or blocks of `group` elements, with any draws first or last.

    `said` is the user's order, such as "M,M,S".
    """
    letters = [letter for letter in str(said or "").upper() if letter.isalpha()]
    if elements == 1 or (said and letters.count("M") < 2):
        return None
    found: list[tuple[bool, NDArray[Any]]] = []
    squeezed = array.squeeze()
    for size in dict.fromkeys((group or elements, elements)):
        blocks = elements // size
        for last in [letters[0] == "M"] if said else [draws_last, not draws_last]:
            for count in (draws, 1):
                shape = (size, size, blocks, count) if last else (count, blocks, size, size)
                if size > 1 and squeezed.shape == tuple(n for n in shape if n != 1):
                    stored = squeezed.reshape(shape)
                    found.append((last, stored.transpose(3, 2, 0, 1) if last else stored))
    if len(found) > 1 and not np.array_equal(found[0][1], found[1][1]):
        diagonal = [option for option in found if diagonal_of(option[1]) is not None]
        if not (found := diagonal or found)[1:]:
            return found[0][1]
        choices = "--axes phi=S,M,M or --axes phi=M,M,S"
        warnings.warn(
            f"the draws of {key} are taken to come {'last' if found[0][0] else 'first'}: say {choices}", stacklevel=4
        )
    return found[0][1] if found else None


def diagonal_of(matrices: NDArray[Any]) -> NDArray[Any] | None:
    """The diagonals (S,M) of the matrices, or None if any entry off the diagonal is not 0."""
    diagonal = np.diagonal(matrices, 0, -2, -1).reshape(len(matrices), -1)
    return diagonal if np.count_nonzero(matrices) == np.count_nonzero(diagonal) else None


def as_blocks(key: str, matrices: NDArray[Any], group: int) -> NDArray[Any]:
    """The diagonal blocks (S,M/group,group,group). An entry outside them would be lost, so it is refused."""
    draws, _, size, _ = matrices.shape
    if size == group:
        return matrices
    split = matrices.reshape(draws, size // group, group, size // group, group)
    if (outside := abs(split * (1 - np.eye(size // group))[:, None, :, None]).max()) > TOLERANCE:
        raise InputError(f"{key} reaches {outside:.3g} outside its blocks of {group}: give the surface a larger group")
    return np.diagonal(split, 0, 1, 3).transpose(0, 3, 1, 2)
