"""Rates for a file that holds an estimate and its error, but no true channel to score a design on."""

from typing import Any

import torch
from torch import Tensor

from torchcf.model.channels import Channels, named_links
from torchcf.model.drops import ergodic_rates, hardening_rates
from torchcf.model.objectives import Objective, SumRate
from torchcf.model.scores import score_design
from torchcf.model.surfaces import Surface
from torchcf.tensors import over_drops, repeated

ESTIMATE_ONLY = "With no true channel, each rate is the rate on the estimate, with its error counted as interference."


def robust_scores(
    channels: Channels, w: Tensor, phi: Tensor | None, surface: Surface, objective: Objective
) -> dict[str, Any]:
    """The `rates`, `sum_rate` and `objective` of a design, with the error of the estimate as interference."""
    scores = score_design(_with_error_as_noise(channels, w), w, phi, surface, objective)
    return {"rates": scores.rates, "sum_rate": scores.sum_rate, "objective": scores.objective}


def robust_drop_rates(channels: Channels, w: Tensor, phi: Tensor | None, surface: Surface) -> dict[str, Any]:
    """The `ergodic_rates` and `hardening_rates` likewise. The bound counts the leak's mean over the drop."""
    rates = robust_scores(channels, w, phi, surface, SumRate())["rates"]
    hardening = hardening_rates(_with_error_as_noise(channels, w, channels.realizations), w, phi, surface)
    return {"ergodic_rates": ergodic_rates(channels, rates), "hardening_rates": hardening}


def _with_error_as_noise(channels: Channels, w: Tensor, averaged: int = 1) -> Channels:
    """Channels on which the precoders `w` give the robust SINR of docs/pilots.md.

    User k hears Σ_b Σ_j w_bj^H C_bk w_bj through the error. Weakening its links by the factor by which that raises its
    noise gives the same SINR, and works on each subcarrier apart. The leak is `averaged` over so many draws.
    """
    error = channels.estimate_error
    assert error is not None
    beams = w.flatten(3, 4) if channels.wide else w[:, None]  # (S,F,B,streams,Nt)
    if error.ndim == 3:
        leak = torch.einsum("sbk,sfb->sfk", error, beams.abs().square().sum((3, 4)))
    else:
        leak = torch.einsum("sfbjm,sbkmn,sfbjn->sfk", beams.conj(), error, beams).real
    gain = (1 + repeated(over_drops(leak, averaged), len(leak)) / channels.noise.unsqueeze(-2)).rsqrt()
    gain = gain if channels.wide else gain[:, 0]

    def weakened(link: Tensor, after_users: int) -> Tensor:
        between = link.ndim - gain.ndim - after_users  # The axis of BSs, if the link has one.
        return link * gain.reshape(*gain.shape[:-1], *[1] * between, -1, *[1] * after_users)

    links, axes_after_users = named_links(channels), {"direct": 1, "irs_ue": 1, "cascaded": 2}
    return channels.replace(
        **{name: weakened(links[name], n + channels.wide) for name, n in axes_after_users.items() if name in links}
    )
