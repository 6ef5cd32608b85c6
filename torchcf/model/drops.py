"""The two rates of a drop, over the fading of its realizations. docs/drops.md defines them."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcf.model.channels import Channels
from torchcf.model.links import Links, from_physical, links_for
from torchcf.model.objectives import Objective
from torchcf.model.rates import surface_noise, user_rates
from torchcf.model.surfaces import Surface
from torchcf.tensors import over_drops, repeated, to_double


def ergodic_rates(channels: Channels, rates: Tensor) -> Tensor:
    """The rates (drops,K) of users who know their gains in each realization, from those of the realizations (S,K)."""
    return channels.prelog * over_drops(rates, channels.realizations)


def hardening_bounds(
    links: Links,
    w: Tensor,
    phi: Tensor | None,
    surface: Surface,
    pooled: Callable[[Tensor], Tensor] = Tensor.contiguous,
) -> Tensor:
    """The rates (1,K) in one drop of users who know only their mean gains, with no pre-log factor.

    The mean of a = H W carries the data. All that swings around that mean is heard as noise.
    """
    a = to_double(pooled(links.channel(phi) @ w))
    mean = a.mean(0, keepdim=True)
    swings = (a - mean).unflatten(2, (links.users, -1))
    noise, added = swings @ swings.mH, surface_noise(surface, links, phi)
    noise = noise if added is None else noise + added
    return user_rates(mean, links.users, noise.mean(0, keepdim=True)).to(w.dtype.to_real())


def hardening_rates(
    channels: Channels,
    w: Tensor,
    phi: Tensor | None,
    surface: Surface,
    pooled: Callable[[Tensor], Tensor] = Tensor.contiguous,
) -> Tensor | None:
    """The hardening bounds (drops,K) of `w` as a result holds it, with the pre-log factor. None if R is 1."""
    if (size := channels.realizations) == 1:
        return None
    phis = [None] * channels.drops if phi is None else phi.split(size)
    bounds = [
        hardening_bounds(links_for(drop, own_phi), from_physical(own_w, drop), own_phi, surface, pooled)
        for drop, own_w, own_phi in zip(channels._each_drop(), w.split(size), phis, strict=True)
    ]
    return channels.prelog * torch.cat(bounds)


def objective_of_bounds(channels: Channels, objective: Objective, hardening: Tensor, left_out: Tensor | None) -> Tensor:
    """The objective (S) of each draw's drop, as a function of its hardening bounds with no pre-log factor."""
    weights = channels.weights.expand(len(channels), -1)
    weights = over_drops(weights if left_out is None else weights * ~left_out, channels.realizations)
    return repeated(objective.value(hardening / channels.prelog, weights), len(channels)).contiguous()
