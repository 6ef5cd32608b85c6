"""Rate targets beside another objective, by an augmented Lagrangian. Each adds its multiplier to ∂U/∂r_k."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.targets import as_sinr
from torchcf.tensors import NEGLIGIBLE

PERIOD = 5
"""Rounds between two steps of the multipliers, as for `min-rate`."""
SLACK = 2e-6
"""The share of its SINR that a design may lack. A result is judged at five times that, after its rounding."""
UNMET = -1e30
"""Times its shortfall, the merit of a design that misses a target: below that of any that meets them."""

_PENALTY = 10.0
"""Over a user's mean share of the objective. More needs fewer steps of the multipliers, but narrows the ridges."""
_FIRST_MARGIN, _MARGIN_KEPT = 0.02, 0.5
"""The climb aims above the targets, so that designs on the way meet them. Each step of the multipliers halves that."""


class RateTargets(NamedTuple):
    """r_k ≥ target_k, as ln(r_k / target_k) ≥ margin. The logarithm keeps such a user from being switched off."""

    multipliers: Tensor  # (S,K)
    penalty: Tensor  # (S,1)
    margin: Tensor  # (S,1)

    @classmethod
    def first(cls, multipliers: Tensor, size: Tensor) -> "RateTargets":
        """`size` (S) is Σ r_k ∂U/∂r_k."""
        penalty = (size * (_PENALTY / multipliers.shape[1]) + NEGLIGIBLE).unsqueeze(1)
        return cls(multipliers, penalty, torch.full_like(penalty, _FIRST_MARGIN))

    def term(self, rates: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """What it adds to U (S), and to each slope (S,K)."""
        active = self._active(rates, targets)
        value = (self.multipliers.square() - active.square()).sum(1) / (2 * self.penalty[:, 0])
        return value, active / rates.clamp_min(NEGLIGIBLE)

    def stepped(self, rates: Tensor, targets: Tensor) -> "RateTargets":
        return self._replace(multipliers=self._active(rates, targets), margin=self.margin * _MARGIN_KEPT)

    def _active(self, rates: Tensor, targets: Tensor) -> Tensor:
        surplus = (rates.clamp_min(NEGLIGIBLE) / targets.clamp_min(NEGLIGIBLE)).log() - self.margin
        return (self.multipliers - self.penalty * surplus).clamp_min(0) * (targets > 0)


def shortfall(rates: Tensor, targets: Tensor) -> Tensor:
    """The largest share of its target's SINR that a user lacks, (S)."""
    return torch.where(targets > 0, 1 - as_sinr(rates) / as_sinr(targets), 0).amax(1).clamp_min(0)
