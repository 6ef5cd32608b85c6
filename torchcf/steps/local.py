"""Designs that need one station's channels alone."""

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.steps.cascade import own_cascade
from torchcf.steps.precoder import Ridge
from torchcf.tensors import NEGLIGIBLE, abs2, energy, to_double

START_STEPS = 10
"""Passes of the common start. It is a power iteration, which has mostly settled by then."""
_ROUNDING = {torch.complex64: 2e-6, torch.complex128: 1e-10}
"""A singular value below this share of the largest is taken for rounding, and not inverted. In single precision that
is 16 times the rounding of one entry."""


def gain_direction(links: Problem, theta: Tensor) -> Tensor:
    """Σ_k conj(v_k) ⊙ (G_b ĥ_bk), (S,M). The phases of its sum over BSs raise the total channel gain."""
    beams = links.wanted(links.channel(theta).mH)
    if links.cascaded is not None:
        return torch.einsum("skmn,snk->sm", links.cascaded, beams)
    cascade = own_cascade(links, beams)
    return (cascade.users * cascade.beams).sum(1)


def full_power(w: Tensor) -> Tensor:
    """W scaled to the power limit. A W of zeros stays so."""
    return _over_root(w, energy(w))


def unit_columns(w: Tensor) -> Tensor:
    """W with the same power in each column that has any."""
    return _over_root(w, abs2(w).sum(-2, keepdim=True))


def matched(links: Problem, theta: Tensor) -> Tensor:
    """Maximum-ratio transmission at full power: W_b ∝ H_b^H."""
    return full_power(links.wanted(links.channel(theta).mH.resolve_conj()))


def nulling(links: Problem, theta: Tensor, regularized: bool = True) -> Tensor:
    """The columns of H_b^H (H_b H_b^H + K I)^-1, or of the pseudo-inverse, with equal shares of full power.

    A receiver of weight 0 is not one of the K users.
    """
    users = (links.weights > 0).unsqueeze(2)
    h = links.channel(theta) * users
    if regularized:
        ridge = Ridge(h, torch.diag_embed(torch.ones_like(h[:, :, 0])))
        (w,) = ridge.solve(ridge.floor + users.sum(1, keepdim=True))
    else:
        w = torch.linalg.pinv(to_double(h), rtol=_ROUNDING[h.dtype])
        w = w * (h != 0).any(2).unsqueeze(1)  # Rounding would give a user with no channel a column, and so power.
    return full_power(unit_columns(links.wanted(w))).to(h.dtype)


def _over_root(w: Tensor, power: Tensor) -> Tensor:
    return w * torch.where(power > NEGLIGIBLE**1.5, power, 1).rsqrt()
