"""SINR and rates, from the K×K matrix a, where a[k,j] is stream j at user k over the noise amplitude."""

import math

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.problem import from_physical, normalise
from torchcf.tensors import abs2


def superpose(h: Tensor, w: Tensor) -> Tensor:
    """a = Σ_b H_b W_b, (S,K,K)."""
    return torch.einsum("sbkn,sbnj->skj", h, w)


def received(channels: Channels, w: Tensor, theta: Tensor | None) -> Tensor:
    """a for precoders (S,B,K,Nt) in √W and θ (S,M) or (S,B,M). With None, the IRS is absent."""
    draws, stations, _, _, elements = channels.sizes
    if w.shape != channels.direct.shape:
        raise InputError(f"w has shape {tuple(w.shape)}, but must be (S,B,K,Nt) = {tuple(channels.direct.shape)}")
    if theta is not None and theta.shape not in ((draws, elements), (draws, stations, elements)):
        raise InputError(f"theta has shape {tuple(theta.shape)}, but must be (S,M) = {(draws, elements)}")
    problem = normalise(channels)
    h = problem.direct if theta is None else problem.channel(theta.to(problem.direct))
    return superpose(h, from_physical(w.to(h), channels))


def signal(a: Tensor) -> Tensor:
    """a_kk, (S,K)."""
    return a.diagonal(dim1=-2, dim2=-1)


def interference(a: Tensor) -> Tensor:
    """Σ_{j≠k} |a_kj|², (S,K). Subtracting the signal from the total would lose it at high SINR."""
    power = abs2(a)
    return (power - torch.diag_embed(signal(power))).sum(-1)


def sinr(a: Tensor) -> Tensor:
    return abs2(signal(a)) / (interference(a) + 1)


def user_rates(a: Tensor) -> Tensor:
    """log2(1 + SINR_k), (S,K)."""
    return sinr(a).log1p() / math.log(2)


def sum_rate(a: Tensor, weights: Tensor) -> Tensor:
    """Σ_k ω_k log2(1 + SINR_k), (S)."""
    return (weights * user_rates(a)).sum(-1)


class SINR(nn.Module):
    """Γ_k = |a_kk|² / (Σ_{j≠k} |a_kj|² + δ_k²), with a = Σ_b H_b W_b."""

    def forward(self, channels: Channels, w: Tensor, theta: Tensor | None = None) -> Tensor:
        """(S,K), linear, for `w` (S,B,K,Nt) in √W and `theta` (S,M), or None for no IRS."""
        return sinr(received(channels, w, theta))


class WeightedSumRate(nn.Module):
    """Σ_k ω_k log2(1 + Γ_k)."""

    def forward(self, channels: Channels, w: Tensor, theta: Tensor | None = None) -> Tensor:
        """(S), in bit/s/Hz, for `w` (S,B,K,Nt) in √W and `theta` (S,M), or None for no IRS."""
        return sum_rate(received(channels, w, theta), channels.weights)
