"""The step in the users' powers for fixed filters, in the uplink and in the downlink. Rates are in bit/s/Hz."""

import math

import torch
from torch import Tensor

from torchcf.solvers.drops.moments import Moments
from torchcf.solvers.uplink.unrolled.updates import bounded
from torchcf.tensors import NEGLIGIBLE

_TINY = NEGLIGIBLE**4
"""Keeps 0/0 at 0 for a user who is not served."""
_BALANCINGS = 4
"""Eigenvectors that `balanced` finds. With equal weights the first is exact, and the others refine unequal ones."""


def as_rates(sinr: Tensor) -> Tensor:
    return sinr.log1p() / math.log(2)


def gradient_step(moments: Moments, powers: Tensor, prices: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The move in ln λ (K) towards λ·gain / (harm + η λ), and the downlink powers that hold once λ is optimal.

    `slopes` are those of the objective in the rates. A user's gain and harm are what a rise of ln λ adds to its own
    rate and takes from all rates, and η is the value of power.
    """
    noise, signal = moments.uplink_noise(powers, prices), powers * moments.signal
    gain = slopes * signal / (signal + noise)
    downlink = gain / noise
    worth = prices @ moments.power @ downlink / (powers.sum() + _TINY)
    cost = powers * (moments.interference @ downlink + worth)
    return bounded(((gain + _TINY) / (cost + _TINY)).log()), downlink


def matching_downlink(moments: Moments, powers: Tensor, prices: Tensor) -> Tensor:
    """The downlink powers (K) that give every user its uplink SINR. By duality they cost as much as the uplink's."""
    system = torch.diag(moments.uplink_noise(powers, prices)) - powers.unsqueeze(1) * moments.interference
    return torch.linalg.solve(system, powers).clamp_min(0)


def balanced(moments: Moments, powers: Tensor, prices: Tensor, weights: Tensor) -> Tensor:
    """The uplink powers, of the same sum, at which all rates are in proportion to the weights.

    The powers that give SINRs in proportion to γ solve λ ∝ diag(γ / signal) (Q^T + noise·1^T / Σλ) λ. So they are the
    leading eigenvector of that matrix. The targets γ follow the level that the rates have reached.
    """
    total = powers.sum()
    coupling = moments.interference.T + (prices @ moments.power / (total + _TINY)).unsqueeze(1)
    for _ in range(_BALANCINGS):
        level = moments.uplink_sinr(powers, prices).log1p().sum() / (weights.sum() + _TINY)
        values, vectors = torch.linalg.eig(
            ((level * weights).expm1() / (moments.signal + _TINY)).unsqueeze(1) * coupling
        )
        leading = vectors[:, values.real.argmax()].abs() * (weights > 0)
        powers = total * leading / (leading.sum() + _TINY)
    return powers
