"""The working limits that the solver aims at while caps and floors on received power cannot yet be met exactly.

While the prices are wrong, it aims inside the limits by a margin, so that its designs still meet them. While the
surface is still turning towards the floors, it lowers them to a level that leaves the users a reserve of power.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_RESERVE, _RESERVE_KEPT, _LAST_RESERVE = 0.3, 0.8, 1e-3
"""The share of the budget that floors must leave to the users: its first value, its factor in each round, and its
last value. A reserve that began small would switch weak users off.
"""
_RISING = 0.1
"""The reserve does not shrink while the level grows, relatively, by more than this times the reserve in a round. The
surface is then still turning.
"""
_MOST_MARGIN, _MARGIN_KEPT, _NO_MARGIN = 0.03, 0.3, 1e-6
"""The largest margin, the share of it that a round keeps at least, and the size below which it becomes 0. Within
those bounds the margin is 1.5 times what the last design missed its aim by, so that the next one meets the limit.
"""
_SMALL_MARGIN = 1e-4
"""A margin below this no longer keeps a draw running. It costs no more than the gap at which a draw may stall."""
_MOST_KEPT = 0.92
"""The factor by which the bound on the margin shrinks in each round. The margin moves the prices, whose error moves
the margin, and a shrinking bound ends that chase.
"""
_TOLERANCE = 1e-8
"""The relative tolerance on the received powers in the search for ν. A tenth of the margin is added to it."""
_LEEWAY, _LEAST_RISE = 0.05, 1e-6
"""That tolerance also grows by this share of the square root of the increase that a trial step predicts.

The value's error is of second order in that of the received powers, so it stays far below that increase. Below the
second number nothing is added, since those are the last rounds, whose designs are kept.
"""


class Aim(NamedTuple):
    """The working limits of each draw. Each tensor is (S,1).

    In the methods, `signs` (L) are 1 for a cap and −1 for a floor, and `multipliers` (S,L) are their ν.
    """

    margin: Tensor
    most_margin: Tensor
    tolerance: Tensor  # of the search for ν
    reserve: Tensor
    level: Tensor  # the share of the floors that leaves the reserve
    last_level: Tensor  # that of the round before
    level_cost: Tensor  # what ln level costs U

    @classmethod
    def first(cls, zero: Tensor, warm: bool) -> "Aim":
        reserve = _LAST_RESERVE if warm else _FIRST_RESERVE
        return cls(zero, zero + _MOST_MARGIN, zero + _TOLERANCE, zero + reserve, zero + 1, zero, zero)

    def shares(self, signs: Tensor) -> Tensor:
        """The working limits as shares of the true ones, (S,L)."""
        return torch.where(signs > 0, 1 - self.margin, self.level * (1 + self.margin))

    def levelled(self, signs: Tensor, multipliers: Tensor, budget: Tensor) -> "Aim":
        """The aim with the highest level, up to 1, at which the floors leave the reserve of the `budget` (S)."""
        caps = (multipliers * (signs > 0)).sum(1, keepdim=True) * (1 - self.margin)
        spare = budget.unsqueeze(1) * (1 - self.reserve) + caps
        return self._replace(level=spare / self._asked(signs, multipliers).maximum(spare))

    def after(
        self, signs: Tensor, multipliers: Tensor, missed: Tensor, predicted_rise: Tensor, power_price: Tensor
    ) -> "Aim":
        """The aim for the next round.

        `missed` is the share by which this round's design was off its aim, and `predicted_rise` is the relative
        increase that its trial step predicted. `power_price` is ∂U/∂budget.
        """
        margin = (1.5 * missed).maximum(_MARGIN_KEPT * self.margin).minimum(self.most_margin)
        margin = margin * (margin > _NO_MARGIN)
        leeway = (_LEEWAY * predicted_rise.sqrt() * (predicted_rise > _LEAST_RISE)).clamp_max(_MOST_MARGIN / 3)
        rising = (self.level < 1) & (self.level > self.last_level * (1 + _RISING * self.reserve))
        return self._replace(
            margin=margin,
            most_margin=self.most_margin * _MOST_KEPT,
            tolerance=_TOLERANCE + margin / 10 + leeway,
            reserve=self.reserve.where(rising, (self.reserve * _RESERVE_KEPT).clamp_min(_LAST_RESERVE)),
            last_level=self.level,
            level_cost=power_price * self._asked(signs, multipliers) * self.level,
        )

    def provisional(self) -> Tensor:
        """The draws (S) whose working limits are still on their way to the true ones."""
        return (((self.level < 1) & (self.reserve > _LAST_RESERVE)) | (self.margin > _SMALL_MARGIN))[:, 0]

    def _asked(self, signs: Tensor, multipliers: Tensor) -> Tensor:
        """What the whole floors would take of the budget."""
        return (multipliers * (signs < 0)).sum(1, keepdim=True) * (1 + self.margin)
