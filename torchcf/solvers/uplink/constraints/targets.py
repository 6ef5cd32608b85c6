"""Rate targets beside another objective, by an augmented Lagrangian. Each adds its multiplier to ∂U/∂r_k."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.targets import as_sinr
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Constraint, Variables
from torchcf.solvers.uplink.state import EffectiveChannel, Evaluation
from torchcf.tensors import NEGLIGIBLE

_PENALTY, _LEAST_SHARE = 3.0, 0.03
"""A user's penalty weight is the first number times its share r ∂U/∂r of the objective, to which the second number
times the mean share is added.

A larger penalty needs fewer steps of the multipliers, but makes the function harder for L-BFGS.
"""
_STIFFER, _MOST_STIFFER = 2.0, 64
"""The factor by which a penalty grows when a step has not halved the distance to the target, and the bound on that
growth. It falls by the same factor after a step that overshot.
"""
_FIRST_MARGIN, _MARGIN_KEPT = 0.02, 0.3
"""The first margin above the targets, and the factor on it at each step of the multipliers. The search aims above
the targets so that the designs on its way meet them.
"""
_LAST_MARGIN = 1e-6
"""A margin below this no longer keeps a draw running, since it is within the slack that a design is allowed."""


class TargetState(NamedTuple):
    """The multipliers and the penalty weights of the augmented Lagrangian."""

    multipliers: Tensor  # (S,K)
    margin: Tensor  # (S,1)
    stiffness: Tensor  # each user's penalty over its plain one, (S,K)
    last_move: Tensor  # of the multipliers, over the penalty, (S,K)
    plain_penalty: Tensor | None = None  # (S,K); it takes its scale from the first evaluation

    @property
    def penalty(self) -> Tensor:
        assert self.plain_penalty is not None
        return self.plain_penalty * self.stiffness

    def updated(self, links: Links, rates: Tensor) -> Tensor:
        """The multipliers after one step of the method of multipliers, at these rates."""
        assert links.targets is not None
        surplus = (rates.clamp_min(NEGLIGIBLE) / links.targets.clamp_min(NEGLIGIBLE)).log() - self.margin
        return (self.multipliers - self.penalty * surplus).clamp_min(0) * (links.targets > 0)


def sinr_violation(links: Links, rates: Tensor) -> Tensor:
    """The largest share of its target's SINR that any user lacks."""
    assert links.targets is not None
    return torch.where(links.targets > 0, 1 - as_sinr(rates) / as_sinr(links.targets), 0).amax(-1).clamp_min(0)


class RateTargets(Constraint[TargetState]):
    """r_k ≥ target_k, as ln(r_k / target_k) ≥ margin. The logarithm keeps such a user from being switched off."""

    period = 5  # As for `min-rate`: L-BFGS needs a few rounds to follow each step of the multipliers.

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> TargetState:
        assert links.targets is not None
        earlier = torch.zeros_like(links.targets) if dual.targets is None else dual.targets * (links.targets > 0)
        return TargetState(
            earlier, torch.full_like(earlier[:, :1], _FIRST_MARGIN), torch.ones_like(earlier), 0 * earlier
        )

    def stored(self, state: TargetState, dual: Dual) -> Dual:
        return dual._replace(targets=state.multipliers)

    def climb(
        self, state: TargetState, links: Links, rates: Tensor, value: Tensor, slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        if state.plain_penalty is None:
            return value, slopes
        updated = state.updated(links, rates)
        term = ((state.multipliers.square() - updated.square()) / (2 * state.penalty)).sum(1)
        return value + term, slopes + updated / rates.clamp_min(NEGLIGIBLE)

    def balanced(
        self, state: TargetState, links: Links, at: Evaluation, evaluate: Callable[..., Evaluation]
    ) -> Evaluation:
        if state.plain_penalty is not None:
            return at
        size = (at.slopes * at.uplink.rates).sum(1, keepdim=True)
        penalty = size * (_PENALTY / (links.users - links.absent.receivers)) + NEGLIGIBLE
        return evaluate(links, at, state._replace(plain_penalty=penalty.expand_as(at.slopes)))

    def shifted(self, state: TargetState, links: Links, at: Evaluation) -> TargetState:
        updated, last = state.updated(links, at.uplink.rates), state.last_move
        move = (updated - state.multipliers) / state.penalty
        change = torch.where(move * last > last.square() / 2, _STIFFER, torch.where(move * last < 0, 1 / _STIFFER, 1))
        stiffness = (state.stiffness * change).clamp(1, _MOST_STIFFER)
        shares = at.slopes * at.uplink.rates
        return TargetState(
            updated,
            state.margin * _MARGIN_KEPT,
            stiffness,
            move,
            (shares + _LEAST_SHARE * shares.mean(1, keepdim=True)) * _PENALTY + NEGLIGIBLE,
        )

    def provisional(self, state: TargetState) -> Tensor:
        return (state.margin[:, 0] > _LAST_MARGIN) & (state.multipliers > 0).any(1)

    def violation(self, links: Links, a: Tensor, rates: Tensor) -> Tensor:
        return sinr_violation(links, rates)

    def variables(self, state: TargetState, power_price: Tensor, size: Tensor) -> Variables:
        return Variables(state.multipliers, 1, size / state.multipliers.shape[1])

    def from_variables(self, state: TargetState, point: Tensor, size: Tensor) -> TargetState:
        return state._replace(multipliers=point, margin=0 * size, plain_penalty=size / point.shape[1])
