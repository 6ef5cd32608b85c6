"""Anderson's acceleration of the price step. Near the edge of feasibility the plain step gains 1 % a round, or less."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import identity
from torchcf.solvers.ring import Ring

_MEMORY = 4
"""Steps that are mixed. Few prices are off their floor at once, and each one more costs symbols."""
_LONGEST = 1.0
"""What the mixing may add to a step in ln μ, since a guess from few steps can be far off."""
_RIDGE = 1e-8
"""Of each step's own size. Successive steps are often nearly parallel."""


class Anderson(NamedTuple):
    """A BS's last steps in ln μ, newest last, each (S,·,P)."""

    goals: Tensor  # where the plain step led
    moves: Tensor  # and how far that was

    @classmethod
    def first(cls, prices: Tensor) -> "Anderson":
        return cls(*[prices.new_zeros(len(prices), 0, prices.shape[1])] * 2)

    def mixed(self, prices: Tensor, stepped: Tensor, trusted: Tensor, ring: Ring) -> tuple["Anderson", Tensor]:
        """The prices that the last steps point to, in the draws in which BS 0 has `trusted` (S) them."""
        goal = stepped.log().unsqueeze(1)
        goals, moves = (
            torch.cat([old[:, -_MEMORY:], new], 1)
            for old, new in zip(self, (goal, goal - prices.log().unsqueeze(1)), strict=True)
        )
        if goals.shape[1] == 1:
            return Anderson(goals, moves), stepped
        changes = moves[:, -1:] - moves[:, :-1]
        gram, right = ring.total((changes @ changes.mT, changes @ moves[:, -1:].mT))
        ridge = identity(gram) * (gram * _RIDGE + 1e-40)
        weights = torch.linalg.solve_ex(gram + ridge, right).result.nan_to_num(0, 0, 0)
        weights = ring.broadcast(weights * trusted.view(-1, 1, 1))
        shift = (weights.mT @ (goals[:, :-1] - goal))[:, 0]
        return Anderson(goals, moves), stepped * shift.clamp(-_LONGEST, _LONGEST).exp()
