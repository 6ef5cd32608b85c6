"""Sanity checks for people's own data: link budgets of channels, and constraints of a design."""

from collections.abc import Mapping
from typing import Any, Literal

from torch import Tensor

from torchcf.model.channels import LINKS, Channels, named_links
from torchcf.model.links import Links, from_physical, links_for
from torchcf.model.surfaces import Surface
from torchcf.model.surfaces.base import nearest_level
from torchcf.settings import checked
from torchcf.tensors import abs2, over_drops, repeated

TOLERANCE = 1e-5
"""Relative, on every constraint."""

MEAN_POWER = {"power_limit": "mean"}
"""The setting by which a result says that its power limits hold in the mean over each drop."""


def has_mean_power(settings: Mapping[str, Any]) -> bool:
    """Whether a result's settings, or a user's keys, say that its power limits hold in the mean over each drop."""
    return checked("power_limit", settings.get("power_limit") or "each", Literal["each", "mean"]) == "mean"


def decibels(x: Tensor) -> Tensor:
    return 10 * x.log10()


def station_powers(channels: Channels) -> Tensor:
    """All that each BS may send, (B) or (S,B) in watts."""
    return channels.power if channels.antenna_power is None else channels.antenna_power.sum(-1)


def link_gains(channels: Channels) -> dict[str, Tensor]:
    """For each kind of link, the mean power gain of every one, flattened."""
    axes = dict(zip(LINKS, ([-1], [-2, -1], [-1]), strict=True))
    axes["cascaded"] = [-2, -1]
    return {name: abs2(x).mean(axes[name]).flatten() for name, x in named_links(channels).items()}


def user_snrs(channels: Channels) -> dict[str, Tensor]:
    """Σ_b P_b ‖channel‖² / δ² of each user (S,K), by the direct paths and by an IRS of random phases.

    On a wide network it is that of one user antenna, with the power spread evenly over the subcarriers.
    """
    links = Links.of(channels)
    powers = links._replace(direct=0 * links.direct).mapped(abs2)
    reflected = powers.channel(links.weights.new_ones(len(channels), links.elements))
    return {"direct": _by_user(links, abs2(links.direct)), "reflected": _by_user(links, reflected)}


def _by_user(links: Links, powers: Tensor) -> Tensor:
    antennas = links.antennas if links.antenna_limits else 1
    return antennas * powers.sum(3).unflatten(2, (links.users, -1)).mean((1, 3)) / powers.shape[1]


def reflected_share(channels: Channels, theta: Tensor | None = None) -> float:
    """The mean share of a user's channel power that comes through the IRS, at `theta` or at random phases."""
    direct, reflected = user_snrs(channels).values()
    if theta is not None:
        links = Links.of(channels)
        reflected = _by_user(links, abs2(links._replace(direct=0 * links.direct).channel(theta.conj())))
    return (reflected / (direct + reflected)).nanmean().nan_to_num().item()


def unit_warnings(channels: Channels) -> list[str]:
    """Signs that a quantity is in dB where watts are due, or that scalings do not go together."""
    direct, reflected = user_snrs(channels).values()
    snrs, notes = (direct + reflected).flatten(), []
    if not snrs.any():
        return ["every channel is zero"]
    snr = decibels(snrs[snrs > 0].median()).item()
    # No link works below −25 dB, none reaches 100 dB, and no BS sends a kilowatt.
    if snr < -25:
        notes.append(f"the median SNR is {snr:.0f} dB: is the noise in watts, and are channels amplitudes?")
    if snr > 100:
        notes.append(f"the median SNR is {snr:.0f} dB: channels without path loss need a noise on the same scale")
    if (most := station_powers(channels).max()) > 1e3:
        notes.append(f"a BS has {most:g} W: is the power in watts?")
    if 0 < reflected.sum() < 1e-6 * direct.sum():
        notes.append("the IRS is over 60 dB below the direct paths: is a path loss applied twice?")
    for name, links in named_links(channels).items():
        if links.numel() > 8 and not links.imag.any() and links.real.max() <= 0 and links.real.median() < -10:
            notes.append(f"{name} is real and negative, like decibels: channels are complex amplitudes")
    return notes


def off_grid(phi: Tensor, bits: int) -> Tensor:
    """How far each phase is from the nearest of 2^bits levels, in radians."""
    return (phi.angle() - nearest_level(phi.angle(), bits)).abs()


def broken_constraints(
    channels: Channels, w: Tensor, phi: Tensor | None, surface: Surface, bits: int | None, mean_power: bool = False
) -> list[str]:
    """One line for each constraint that some draw breaks. With `mean_power`, a limit holds in the mean over a drop."""
    links, w = links_for(channels, phi), from_physical(w, channels)
    owner, loads = "an antenna's" if links.antenna_limits else "a BS's", links.loads(w)
    if mean_power:
        loads = repeated(over_drops(loads, channels.realizations), len(w))
    excesses = {f"{'the mean ' * mean_power}power is above {owner} limit, relatively,": loads - 1}
    excesses["w is not 0 for a user who is not served, relatively,"] = links.loads(w - links.masked(w)).sqrt()
    if phi is not None:
        excesses |= surface.violations(phi) | surface.power_excess(links, w, phi)
        if bits:
            excesses[f"theta is off the {bits}-bit grid, in radians,"] = off_grid(phi, bits)
    return [
        f"{what} by up to {excess.max():.3g} in {count} of {len(w)} draws"
        for what, excess in excesses.items()
        if (count := int((~(excess <= TOLERANCE)).reshape(len(w), -1).any(1).sum()))
    ]
