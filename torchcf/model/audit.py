"""Sanity checks for people's own data: link budgets of channels, and constraints of a design."""

import math

import torch
from torch import Tensor

from torchcf.model.channels import LINKS, Channels
from torchcf.model.problem import normalise
from torchcf.tensors import abs2, energy

TOLERANCE = 1e-5
"""Relative, on every constraint."""


def decibels(x: Tensor) -> Tensor:
    return 10 * x.log10()


def link_gains(channels: Channels) -> dict[str, Tensor]:
    """For each kind of link, the mean power gain of every one, flattened."""
    axes = dict(zip(LINKS, ([-1], [-2, -1], [-1]), strict=True))
    names = LINKS if channels.sizes.elements else LINKS[:1]
    return {name: abs2(getattr(channels, name)).mean(axes[name]).flatten() for name in names}


def user_snrs(channels: Channels) -> dict[str, Tensor]:
    """Σ_b P_b ‖channel‖² / δ² of each user (S,K), by the direct paths and by an IRS of random phases."""
    problem = normalise(channels)
    heard = abs2(problem.irs_ue if problem.irs_ue_per_station else problem.irs_ue[:, None])
    reflected = heard @ abs2(problem.bs_irs).sum(3, keepdim=True)
    return {"direct": abs2(problem.direct).sum((1, 3)), "reflected": reflected.sum((1, 3))}


def reflected_share(channels: Channels, theta: Tensor | None = None) -> float:
    """The mean share of a user's channel power that comes through the IRS, at `theta` or at random phases."""
    direct, reflected = user_snrs(channels).values()
    if theta is not None:
        problem = normalise(channels)
        reflected = abs2(problem.reflection(theta)).sum((1, 3))
    return (reflected / (direct + reflected)).nanmean().nan_to_num().item()


def unit_warnings(channels: Channels) -> list[str]:
    """Signs that a quantity is in dB where watts are due, or that scalings do not go together."""
    direct, reflected = user_snrs(channels).values()
    snrs, notes = (direct + reflected).flatten(), []
    if not snrs.any():
        return ["every channel is zero"]
    snr = decibels(snrs[snrs > 0].median()).item()
    if snr < -25:
        notes.append(f"the median SNR is {snr:.0f} dB: is the noise in watts, and are channels amplitudes?")
    if snr > 100:
        notes.append(f"the median SNR is {snr:.0f} dB: channels without path loss need a noise on the same scale")
    if channels.power.max() > 1e3:
        notes.append(f"a BS has {channels.power.max():g} W: is the power in watts?")
    if 0 < reflected.sum() < 1e-6 * direct.sum():
        notes.append("the IRS is over 60 dB below the direct paths: is a path loss applied twice?")
    for name in LINKS:
        links = getattr(channels, name)
        if links.numel() > 8 and not links.imag.any() and links.real.max() <= 0 and links.real.median() < -10:
            notes.append(f"{name} is real and negative, like decibels: channels are complex amplitudes")
    return notes


def broken_constraints(channels: Channels, w: Tensor, theta: Tensor | None, bits: int | None) -> list[str]:
    """One line for each constraint that some draw breaks."""
    excesses = {"power is above a BS's limit, relatively,": energy(w)[:, :, 0, 0] / channels.power - 1}
    if channels.served is not None:
        stray = (abs2(w).sum(3) * ~channels.served / channels.power[:, None]).sqrt()
        excesses["w is not 0 for a user who is not served, relatively,"] = stray.flatten(1)
    if theta is not None:
        excesses["|theta| differs from 1"] = (theta.abs() - 1).abs()
        if bits:
            level = 2 * math.pi / 2**bits
            off = (torch.remainder(theta.angle() + level / 2, level) - level / 2).abs()
            excesses[f"theta is off the {bits}-bit grid, in radians,"] = off
    return [
        f"{what} by up to {excess.max():.3g} in {count} of {len(w)} draws"
        for what, excess in excesses.items()
        if (count := int((excess > TOLERANCE).any(1).sum()))
    ]
