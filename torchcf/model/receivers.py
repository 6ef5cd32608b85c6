"""Adding receivers that want no data, such as a sensing target or a protected receiver, to channels."""

from typing import Any

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.blocks import identity
from torchcf.model.channels import Channels
from torchcf.tensors import abs2, repeated


def with_receivers(channels: Channels, direct: Tensor, irs_ue: Tensor) -> Channels:
    """With further rows of weight 0, after the users, from their h (S,B,n,Nr,Nt) and v (S,n,Nr,M).

    They have the users' mean noise, no BS serves them, and their own links are known without error.
    """
    if any(x is not None and x.cascaded is not None for x in (channels, channels.estimate)):
        raise InputError("a receiver's path by the surface needs the two hops, and these channels are cascaded")
    count = direct.shape[2]

    def extended(x: Tensor | None, axis: int, value: Tensor | float = 0) -> Tensor | None:
        if x is None:
            return None
        return torch.cat([x, x.new_ones(()).expand(*x.shape[:axis], count, *x.shape[axis:][1:]) * value], axis).to(
            x.dtype
        )

    def links(of: Channels) -> dict[str, Any]:
        h, v = (direct.unsqueeze(1), irs_ue.unsqueeze(1)) if of.wide else (direct[..., 0, :], irs_ue[..., 0, :])
        axis = -3 if of.wide else -2
        v = v.unsqueeze(axis - 1) if of.irs_ue.ndim == of.direct.ndim else v
        pairs = {"direct": (of.direct, h), "irs_ue": (of.irs_ue, v)}
        joined = {
            name: torch.cat([x, new.to(x).expand(*x.shape[:axis], *new.shape[axis:])], axis)
            for name, (x, new) in pairs.items()
        }
        return joined | {"bs_irs": of.bs_irs}

    noise = extended(channels.noise, -1, channels.noise.mean(-1, keepdim=True))
    terms = {
        "noise": noise,
        "weights": extended(channels.weights, -1),
        "served": extended(channels.served, 2),
        "side": extended(channels.side, 1),
    }
    estimate = channels.estimate and Channels(**links(channels.estimate), power=1, noise=1, streams=channels._streams)
    if channels.covariance is not None:  # A line of sight does not fade, so its E[h h^H] is h h^H.
        h = direct[:: channels.realizations, :, :, 0].to(channels.direct)
        users = channels.covariance.expand(len(h), -1, -1, -1, -1)
        terms["covariance"] = torch.cat([users, h.unsqueeze(4) * h.conj().unsqueeze(3)], 2)
    error = extended(channels._stored_error, 2)
    if error is not None and channels.estimate is not None and channels.sizes.elements:
        own = _reflected_error(channels, channels.estimate, irs_ue).to(error)
        own = own if error.ndim == 3 else own[..., None, None] * identity(error)
        error = torch.cat([repeated(error[:, :, :-count], len(own)), own], 2)
    return channels.replace(**links(channels), **terms, estimate=estimate, estimate_error=error)


def _reflected_error(truth: Channels, estimate: Channels, irs_ue: Tensor) -> Tensor:
    """The variance (S,B,n) that the error of G gives an entry of each receiver's channel, under random phases."""
    g, estimated = (x.bs_irs if truth.wide else x.bs_irs.unsqueeze(1) for x in (truth, estimate))
    errors = g - estimated
    antennas = (g != 0).any((1, 3)).sum(2, keepdim=True).clamp_min(1)
    by_element = abs2(errors).sum(4).mean(1) / antennas
    return by_element @ abs2(irs_ue.to(errors)).mean(2).mT
