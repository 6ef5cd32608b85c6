"""Anderson's acceleration of a fixed-point iteration in positive numbers, which several processes may share."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

_MEMORY = 4
"""Steps that are mixed. Few of the numbers move at once, and each step more costs messages."""
_LONGEST = 1.0
"""What the mixing may add to a step in the logarithm, since a guess from few steps can be far off."""
_RIDGE = 1e-8
"""Of each step's own size. Successive steps are often nearly parallel."""


class Group(Protocol):
    """Processes that each hold some of the numbers."""

    def total(self, terms: Any) -> Any: ...

    def broadcast(self, message: Any) -> Any: ...


class Anderson(NamedTuple):
    """The last steps in the logarithm, newest last, each (S,·,P)."""

    goals: Tensor  # where the plain step led
    moves: Tensor  # and how far that was

    @classmethod
    def first(cls, values: Tensor) -> "Anderson":
        return cls(*[values.new_zeros(len(values), 0, values.shape[1])] * 2)

    def mixed(self, values: Tensor, stepped: Tensor, trusted: Tensor, group: Group) -> tuple["Anderson", Tensor]:
        """The values that the last steps point to, in the draws (S) in which they are `trusted`."""
        goal = stepped.log().unsqueeze(1)
        goals, moves = (
            torch.cat([old[:, -_MEMORY:], new], 1)
            for old, new in zip(self, (goal, goal - values.log().unsqueeze(1)), strict=True)
        )
        if goals.shape[1] == 1:
            return Anderson(goals, moves), stepped
        changes = moves[:, -1:] - moves[:, :-1]
        gram, right = group.total((changes @ changes.mT, changes @ moves[:, -1:].mT))
        ridge = torch.diag_embed(gram.diagonal(0, 1, 2) * _RIDGE + 1e-40)
        weights = torch.linalg.solve_ex(gram + ridge, right).result.nan_to_num(0, 0, 0)
        weights = group.broadcast(weights * trusted.view(-1, 1, 1))
        shift = (weights.mT @ (goals[:, :-1] - goal))[:, 0]
        return Anderson(goals, moves), stepped * shift.clamp(-_LONGEST, _LONGEST).exp()
