"""The smooth steps in T, in the prices and in the surface. Each is a module that a user's own may replace.

A step is called as `step(present, view)`, and returns the next value, of the same shape.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcf.solvers.uplink.unrolled.networks import Network
from torchcf.tensors import abs2

CLOSING = 3
"""Layers after the last of the `rounds`. They settle the prices, whose error each of them about halves."""
SCENE = 9
"""The length of `scene` in a view."""

_LONGEST = 3.0
"""Of a step in ln λ or ln μ. A factor of 20 is quick enough, and cannot switch a user off by one wrong guess."""
_LONGEST_SHARE = 1.5
"""Of the plain step in ln λ. At twice that, the step would only swing."""
_SILENT = 1e-100
"""Keeps the logarithm of a stream's power finite where that is 0."""
_MOMENTUM, _LEAST_BEND = 0.4, -0.4
"""Of the untrained step in the surface. Over nine scenes, 0.2 and 0.55 lose 0.1 % or more; the bend matters less."""


class PowerView(NamedTuple):
    """What BS 0 knows when it moves T (S,F,K,Nr,D), whose full power is 1."""

    round: int  # from 0; the closing layers count from −3
    goal: Tensor  # the T that the conditions for an optimum ask for
    scene: Tensor  # (S,9): the mean rate, the price of power and the sizes, each about 0 ± 1
    length: float = 1  # the part of the way to the goal that the untrained step goes


class PriceView(NamedTuple):
    """What a BS knows when it moves ln μ (S,P), where Σμ = 1."""

    round: int
    excess: Tensor  # the logarithm of the power under each limit, over that limit
    last_move: Tensor
    scene: Tensor


class SurfaceView(NamedTuple):
    """What BS 0 knows when it moves the surface's free numbers (S,n), which for a passive one are the phases."""

    round: int
    slope: Tensor  # of the objective in each, over the size of its gradient in φ: within ±1
    bend: Tensor  # likewise, how far the objective falls on both sides
    last_slope: Tensor
    last_move: Tensor
    leverage: Tensor  # (S,1): about 0 if the surface carries the signal, below if it is weak, and above if it nulls
    scene: Tensor


def bounded(step: Tensor) -> Tensor:
    return _LONGEST * (step / _LONGEST).tanh()


def towards(sent: Tensor, goal: Tensor, length: Tensor | float = 1) -> Tensor:
    """T turned to the directions of `goal`, with ln λ += ln(‖goal‖/‖T‖) for each stream: half way, in amplitude."""
    ratio = ((abs2(goal).sum(3, keepdim=True) + _SILENT) / (abs2(sent).sum(3, keepdim=True) + _SILENT)).log() / 2
    return goal * (bounded(ratio) * (length / 2) - ratio).exp()


def at_full_power(sent: Tensor) -> Tensor:
    return sent * (abs2(sent).sum((1, 2, 3, 4), keepdim=True) + _SILENT).rsqrt()


class PowerStep(nn.Module):
    r"""The step in the uplink's powers, after which Σλ = 1. The first layers take a part of it.

    .. math:: \lambda_k \leftarrow \lambda_k \frac{\mathrm{gain}_k}{\mathrm{harm}_k + \nu \lambda_k}

    Learned, it sets that part, and may spend less while the surface moves: at a lower SNR the nulls are wider.

    Args:
        rounds: the layers that its network has weights for.
        hidden: the width of that network. With 0 it has none, and takes the untrained step.
        seed: of the network's first weights.
    """

    def __init__(self, rounds: int = 6, hidden: int = 0, seed: int = 0) -> None:
        super().__init__()
        self.network = Network((SCENE, 0, 2), (rounds, CLOSING), hidden, seed, 0) if hidden else None

    def forward(self, sent: Tensor, view: PowerView) -> Tensor:
        """Move the signals that the users send in the uplink.

        Args:
            sent: the present T (S,F,K,Nr,D), whose full power is 1.
            view: what is known in this layer, as docs/layers.md lists it.

        Returns:
            The next T, of the same shape.
        """
        length = view.length
        if self.network is None:
            return at_full_power(towards(sent, view.goal, length))
        amplitude, longer = self.network(view.round, view.scene).view(-1, 2, 1, 1, 1, 1).unbind(1)
        sent = at_full_power(towards(sent, view.goal, (length * (longer / 4).exp()).clamp_max(_LONGEST_SHARE)))
        return sent if view.round < 0 else sent * (amplitude / 2).exp()


class PriceStep(nn.Module):
    r"""The step in the prices of the power limits. Learned, it sets the length and a momentum.

    .. math:: \ln \mu_b \leftarrow \ln \mu_b + \frac{1}{2} \ln \|W_b\|^2

    Args:
        rounds: the layers that its network has weights for.
        hidden: the width of that network. With 0 it has none, and takes the untrained step.
        seed: of the network's first weights.
    """

    def __init__(self, rounds: int = 6, hidden: int = 0, seed: int = 0) -> None:
        super().__init__()
        self.network = Network((SCENE, 3, 2), (rounds, CLOSING), hidden, seed, 1) if hidden else None

    def forward(self, log_prices: Tensor, view: PriceView) -> Tensor:
        """Move the prices of the power limits.

        Args:
            log_prices: the present ln μ (S,P), one for each limit.
            view: what is known in this layer, as docs/layers.md lists it.

        Returns:
            The next ln μ, of the same shape.
        """
        move = bounded(view.excess / 2)
        if self.network is None:
            return log_prices + move
        own = torch.stack([move, view.last_move, (log_prices / 4).tanh()], 2)
        length, momentum = self.network(view.round, view.scene, own).unbind(2)
        return log_prices + move * (length / 4).exp() + view.last_move * momentum / 6


class SurfaceStep(nn.Module):
    r"""The step in the surface. Learned, it sets each element's length, momentum and curvature.

    Untrained, it moves each phase by

    .. math:: \Delta \leftarrow \arctan \frac{2\, \mathrm{slope}}{1 + \max(\mathrm{bend}, -0.4)} + 0.4\, \Delta

    Args:
        rounds: the layers that its network has weights for.
        hidden: the width of that network. With 0 it has none, and takes the untrained step.
        seed: of the network's first weights.
    """

    def __init__(self, rounds: int = 6, hidden: int = 0, seed: int = 0) -> None:
        super().__init__()
        self.network = Network((SCENE + 6, 6, 4), (rounds, CLOSING), hidden, seed, 2) if hidden else None

    def forward(self, free: Tensor, view: SurfaceView) -> Tensor:
        """Move the free numbers of the surface.

        Args:
            free: the present numbers (S,n). On a passive surface they are the phases, in radians.
            view: what is known in this layer, as docs/layers.md lists it.

        Returns:
            The next numbers, of the same shape.
        """
        _, slope, bend, last_slope, last_move, leverage, scene = view
        curvature = 0.5 + 0.5 * bend.clamp_min(_LEAST_BEND)
        if self.network is None:
            return free + slope.atan2(curvature) + _MOMENTUM * last_move
        # Only products of two odd numbers, so that conjugate channels get the conjugate step.
        pairs = [slope * slope, slope * last_move, slope * last_slope, last_slope * last_move, last_move * last_move]
        own = torch.stack([*pairs, bend], 2)
        means = own[..., :5].mean(1)
        shared = torch.cat([scene, leverage / 2, means / (means[:, :1] + means[:, 3:4].abs() + 1e-3).sqrt()], 1)
        length, flatness, momentum, recall = self.network(view.round, shared, own).unbind(2)
        turn = (slope + recall * last_slope / 4).atan2(curvature * flatness.exp()) * length.exp()
        return free + turn + (momentum + math.atanh(_MOMENTUM)).tanh() * last_move
