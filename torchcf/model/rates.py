"""SINR and rates, from the matrix a = H W: a[k,j] is stream j at user k over the noise amplitude."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.model.blocks import diagonal_blocks, identity
from torchcf.model.channels import Channels, check_channels
from torchcf.model.links import Links, from_physical, links_for, precoder_shape
from torchcf.model.problem import normalise
from torchcf.model.surfaces import Surface, find_surface
from torchcf.tensors import abs2, to_double


def superpose(h: Tensor, w: Tensor) -> Tensor:
    """a = Σ_b H_b W_b of a narrow network, (S,K,K)."""
    return torch.einsum("sbkn,sbnj->skj", h, w)


def signal(a: Tensor) -> Tensor:
    """a_kk, (…,K)."""
    return a.diagonal(dim1=-2, dim2=-1)


def interference(a: Tensor) -> Tensor:
    """Σ_{j≠k} |a_kj|², (…,K). Subtracting the signal from the total would lose it at high SINR."""
    power = abs2(a)
    return (power - torch.diag_embed(signal(power))).sum(-1)


def interference_covariance(a: Tensor, users: int) -> Tensor:
    """Σ_{j≠k} a_kj a_kj^H, (…,K,Nr,Nr), for users of several antennas."""
    blocks = a.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
    others = (blocks * (1 - torch.eye(users, device=a.device))[:, None, :, None]).flatten(-2)
    return others @ others.mH


def sinr(a: Tensor, noise: Tensor | float = 1) -> Tensor:
    """(…,K), for users of one antenna."""
    return abs2(signal(a)) / (interference(a) + noise)


def stream_sinrs(a: Tensor, users: int, added: Tensor | None = None) -> Tensor:
    """(…,K,D) for `a` (…,R,Q), when each user cancels its own streams one by one and takes the others as noise.

    Their capacities add up to log det(I + A_k^H N_k^-1 A_k). `added` (…,K,Nr,Nr) is noise beyond the user's own.
    """
    if a.shape[-2:] == (users, users):
        return sinr(a, 1 if added is None else 1 + added.real[..., 0, 0]).unsqueeze(-1)
    wide = to_double(a)
    noise = interference_covariance(wide, users)
    noise = noise if added is None else noise + added
    lower = torch.linalg.cholesky_ex(noise + identity(noise)).L
    whitened = torch.linalg.solve_triangular(lower, diagonal_blocks(wide, users), upper=False)
    gain = whitened.mH @ whitened
    cancelled = abs2(torch.linalg.cholesky_ex(gain + identity(gain)).L.tril(-1)).sum(-1)
    return (signal(gain).real - cancelled).to(a.dtype.to_real())


def user_rates(a: Tensor, users: int, added: Tensor | None = None) -> Tensor:
    """(…,K) in bit/s/Hz, the mean over the subcarriers of `a` (…,F,R,Q)."""
    return stream_sinrs(a, users, added).log1p().sum((-3, -1)) / (a.shape[-3] * math.log(2))


def received_power(a: Tensor, users: int) -> Tensor:
    """(…,K) over the noise: of all streams, summed over a receiver's antennas and the subcarriers of `a` (…,F,R,Q)."""
    return abs2(a).unflatten(-2, (users, -1)).sum((-4, -2, -1))


def sum_rate(a: Tensor, weights: Tensor) -> Tensor:
    """Σ_k ω_k log2(1 + SINR_k), (S), for the `a` (S,K,K) of a narrow network."""
    return (weights * user_rates(a[:, None], a.shape[1])).sum(-1)


def surface_noise(surface: Surface, links: Links, phi: Tensor | None) -> Tensor | None:
    """What the surface adds to each user's noise, if anything."""
    return None if phi is None else surface.heard(links, phi)


def check_design(channels: Channels, w: Tensor, theta: Tensor | None = None) -> None:
    """Refuse `w`, or phases (S,M) or (S,B,M), of another shape than the channels ask for."""
    check_channels(channels)
    draws, stations, _, _, elements = channels.sizes
    if w.shape != (shape := precoder_shape(channels)):
        axes = "S,F,B,K,D,Nt" if channels.wide else "S,B,K,Nt"
        raise InputError(f"w has shape {tuple(w.shape)}, but must be ({axes}) = {shape}")
    if theta is not None and theta.shape not in ((draws, elements), (draws, stations, elements)):
        raise InputError(f"theta has shape {tuple(theta.shape)}, but must be (S,M) = {(draws, elements)}")


def check_coefficients(channels: Channels, phi: Tensor, surface: Surface) -> None:
    if not channels.sizes.elements:
        raise InputError("there are phases, but the channels have no IRS")
    surface.check(channels)
    if phi.shape != (shape := (len(channels), *surface.shape(channels))):
        raise InputError(f"the coefficients have shape {tuple(phi.shape)}, but the surface {surface.name} has {shape}")


def received(channels: Channels, w: Tensor, theta: Tensor | None) -> Tensor:
    """The narrow a (S,K,K) for precoders in √W and θ (S,M) or a copy for each BS (S,B,M). None is no IRS."""
    problem = normalise(channels)
    check_design(channels, w, theta)
    h = problem.direct if theta is None else problem.channel(theta.to(problem.direct))
    return superpose(h, from_physical(w.to(h), channels).reshape(h.mT.shape))


class _Rate(nn.Module):
    def __init__(self, surface: Any = "passive") -> None:
        super().__init__()
        self.surface = find_surface(surface)

    def _heard(self, channels: Channels, w: Tensor, theta: Tensor | None, phi: Tensor | None) -> tuple[Any, ...]:
        """The arguments of `stream_sinrs` and `user_rates`."""
        check_design(channels, w, theta)
        _, _, users, _, elements = channels.sizes
        if theta is not None:
            if phi is not None:
                raise InputError("give theta or phi, which is its conjugate, and not both")
            if theta.ndim == 3:
                return received(channels, w, theta)[:, None], users
            phi = theta.conj()
        if phi is not None and elements:
            check_coefficients(channels, phi, self.surface)
        phi = phi.to(channels.direct) if phi is not None and elements else None
        links = links_for(channels, phi)
        a = links.channel(phi) @ from_physical(w.to(links.direct), channels)
        return a, users, surface_noise(self.surface, links, phi)


class SINR(_Rate):
    r"""A module that gives each user's signal-to-interference-plus-noise ratio (SINR).

    .. math:: \Gamma_k = \frac{|a_{kk}|^2}{\sum_{j \ne k} |a_{kj}|^2 + \delta_k^2}, \qquad a = \sum_b H_b W_b

    Args:
        surface: as for a solver. It says how `phi` is wired, and what noise the surface adds.
    """

    def forward(
        self, channels: Channels, w: Tensor, theta: Tensor | None = None, *, phi: Tensor | None = None
    ) -> Tensor:
        """Compute the SINRs of a design.

        Args:
            channels: the links, the noise and the weights.
            w: the precoders in √W, (S,B,K,Nt) or (S,F,B,K,D,Nt).
            theta: the phases (S,M), or a copy for each BS (S,B,M). With neither this nor `phi`, there is no IRS.
            phi: the surface's coefficients, as a result holds them, in place of `theta`.

        Returns:
            Linear ratios (S,K). On a wide network they are (S,F,K,D): that of each stream, once the user's later
            streams are cancelled.

        Raises:
            InputError: if a shape does not fit the channels, or both `theta` and `phi` are given.
        """
        ratios = stream_sinrs(*self._heard(channels, w, theta, phi))
        return ratios if channels.wide else ratios[:, 0, :, 0]


class WeightedSumRate(_Rate):
    r"""The weighted sum-rate. On a wide network a rate is a log-determinant, and the mean over subcarriers.

    .. math:: \sum_k \omega_k \log_2(1 + \Gamma_k)

    Args:
        surface: as for a solver. It says how `phi` is wired, and what noise the surface adds.

    Example:
        >>> channels = Channels(torch.ones(1, 1, 1), power=4, noise=4 / 3)
        >>> WeightedSumRate()(channels, torch.full((1, 1, 1, 1), 2.0)).round(decimals=3)
        tensor([2.])
    """

    def forward(
        self, channels: Channels, w: Tensor, theta: Tensor | None = None, *, phi: Tensor | None = None
    ) -> Tensor:
        """Compute the weighted sum-rate of a design.

        Args:
            channels: the links, the noise and the weights.
            w: the precoders in √W, (S,B,K,Nt) or (S,F,B,K,D,Nt).
            theta: the phases (S,M), or a copy for each BS (S,B,M). With neither this nor `phi`, there is no IRS.
            phi: the surface's coefficients, as a result holds them, in place of `theta`.

        Returns:
            The sum-rate (S), in bit/s/Hz.

        Raises:
            InputError: if a shape does not fit the channels, or both `theta` and `phi` are given.
        """
        return (channels.weights * user_rates(*self._heard(channels, w, theta, phi))).sum(-1)
