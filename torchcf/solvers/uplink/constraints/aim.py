"""Where the solver aims while caps and floors cannot yet be met exactly.

It aims inside the limits by a margin while the prices are off, and below the floors while the surface turns to them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_RESERVE, _RESERVE_KEPT, _LAST_RESERVE = 0.3, 0.8, 1e-3
"""The share of the budget that floors must leave to the users. One that began small would switch weak users off."""
_RISING = 0.1
"""The reserve stays while a round raises the level by more than this share of it: the surface is still turning."""
_MOST_MARGIN, _MARGIN_KEPT, _NO_MARGIN = 0.03, 0.3, 1e-6
"""While the prices are off, designs miss what was aimed at. So the aim lies inside the limits by half as much again."""
_SMALL_MARGIN = 1e-4
"""One that costs no more than the gap at which a run may give up."""
_MOST_KEPT = 0.92
"""The margin moves the prices, whose error moves the margin. A bound that shrinks ends that chase."""
_TOLERANCE = 1e-8
"""Of the received powers, relatively, beside a tenth of the margin."""
_LEEWAY, _LEAST_RISE = 0.05, 1e-6
"""The value's error is of second order in theirs. This share of the root of a trial's rise keeps it far below that
rise. The last rounds, whose designs are kept, get none."""


class Aim(NamedTuple):
    """Each tensor is (S,1). `signs` (L) are 1 for a cap and −1 for a floor, and `multipliers` (S,L) are their ν."""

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
        """Of each limit, (S,L)."""
        return torch.where(signs > 0, 1 - self.margin, self.level * (1 + self.margin))

    def levelled(self, signs: Tensor, multipliers: Tensor, budget: Tensor) -> "Aim":
        """With the highest level, up to 1, that leaves the reserve of the budget (S)."""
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
        return (((self.level < 1) & (self.reserve > _LAST_RESERVE)) | (self.margin > _SMALL_MARGIN))[:, 0]

    def _asked(self, signs: Tensor, multipliers: Tensor) -> Tensor:
        """What the whole floors would take of the budget."""
        return (multipliers * (signs < 0)).sum(1, keepdim=True) * (1 + self.margin)
