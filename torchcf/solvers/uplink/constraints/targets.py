"""Rate targets beside another objective, by an augmented Lagrangian. Each adds its multiplier to ∂U/∂r_k."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.targets import as_sinr
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Constraint, Variables
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation, Round
from torchcf.tensors import NEGLIGIBLE

_PENALTY = 10.0
"""Over a user's mean share of the objective. More needs fewer steps of the multipliers, but narrows the ridges."""
_FIRST_MARGIN, _MARGIN_KEPT = 0.02, 0.5
"""The climb aims above the targets, so that designs on the way meet them. Each step of the multipliers halves that."""
_LAST_MARGIN = 1e-6
"""A margin that costs less than the slack of a design gains."""


class Urgency(NamedTuple):
    multipliers: Tensor  # (S,K)
    margin: Tensor  # (S,1)
    penalty: Tensor | None = None  # (S,1); it takes its scale from the first evaluation

    def pressing(self, links: Links, rates: Tensor) -> Tensor:
        """The multipliers after a step."""
        assert links.targets is not None and self.penalty is not None
        surplus = (rates.clamp_min(NEGLIGIBLE) / links.targets.clamp_min(NEGLIGIBLE)).log() - self.margin
        return (self.multipliers - self.penalty * surplus).clamp_min(0) * (links.targets > 0)


def lacking_sinr(links: Links, rates: Tensor) -> Tensor:
    """The largest share of its target's SINR that a user lacks."""
    assert links.targets is not None
    return torch.where(links.targets > 0, 1 - as_sinr(rates) / as_sinr(links.targets), 0).amax(-1).clamp_min(0)


class RateTargets(Constraint[Urgency]):
    """r_k ≥ target_k, as ln(r_k / target_k) ≥ margin. The logarithm keeps such a user from being switched off."""

    period = 5  # As for `min-rate`.

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Urgency:
        assert links.targets is not None
        earlier = torch.zeros_like(links.targets) if dual.targets is None else dual.targets * (links.targets > 0)
        return Urgency(earlier, torch.full_like(earlier[:, :1], _FIRST_MARGIN))

    def stored(self, state: Urgency, dual: Dual) -> Dual:
        return dual._replace(targets=state.multipliers)

    def climb(
        self, state: Urgency, links: Links, rates: Tensor, value: Tensor, slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        if state.penalty is None:
            return value, slopes
        pressing = state.pressing(links, rates)
        term = (state.multipliers.square() - pressing.square()).sum(1) / (2 * state.penalty[:, 0])
        return value + term, slopes + pressing / rates.clamp_min(NEGLIGIBLE)

    def balanced(self, state: Urgency, links: Links, at: Evaluation, evaluate: Callable[..., Evaluation]) -> Evaluation:
        if state.penalty is not None:
            return at
        size = (at.slopes * at.uplink.rates).sum(1, keepdim=True)
        return evaluate(links, at, state._replace(penalty=size * (_PENALTY / links.users) + NEGLIGIBLE))

    def finish(self, state: Urgency, order: Any, report: Any, usage: Any, now: Round) -> Urgency:
        if not now.ends_period:
            return state
        return Urgency(state.pressing(now.links, now.at.uplink.rates), state.margin * _MARGIN_KEPT, state.penalty)

    def provisional(self, state: Urgency) -> Tensor:
        return (state.margin[:, 0] > _LAST_MARGIN) & (state.multipliers > 0).any(1)

    def shortfall(self, links: Links, a: Tensor, rates: Tensor) -> Tensor:
        return lacking_sinr(links, rates)

    def variables(self, state: Urgency, worth: Tensor, size: Tensor) -> Variables:
        return Variables(state.multipliers, 1, size / state.multipliers.shape[1])

    def from_variables(self, state: Urgency, point: Tensor, size: Tensor) -> Urgency:
        return Urgency(point, 0 * size, size / point.shape[1])
