"""What a hand-written method needs, in the channels' own units, and how its answer is read."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Channels
from torchcf.model.links import Links, from_physical, links_for, to_physical
from torchcf.model.rates import check_coefficients, check_design
from torchcf.model.surfaces import Surface
from torchcf.model.wirings import wiring_of


def effective_channel(channels: Channels, phi: Tensor | None) -> Tensor:
    """Compute the whole channel h^H + v^H Φ G from each BS to each user, for a setting of the surface.

    User k receives Σ_b H[b,k] · w[b,j] of stream j, with no further conjugate.

    Args:
        channels: the links.
        phi: the coefficients, as in a result: conj(θ), (S,M) or (M); (S,2,M) for STAR; or blocks. None is no IRS.

    Returns:
        The rows H, shaped as `channels.direct`: (S,B,K,Nt), or (S,F,B,K,Nr,Nt) on a wide network.

    Raises:
        InputError: if the shape of `phi` does not fit the channels.

    Example:
        >>> import torch
        >>> channels = Channels(torch.ones(1, 1, 1), torch.ones(1, 2, 1), torch.ones(1, 2), power=1, noise=1)
        >>> effective_channel(channels, torch.tensor([1j, 1])).flatten()
        tensor([2.+1.j])
    """
    draws, stations, users, antennas, elements = channels.sizes
    if phi is not None:
        phi = as_tensor("phi", phi).to(channels.direct)
        phi = phi.expand(draws, *phi.shape[1:]) if phi.ndim > 1 and len(phi) == 1 else phi
        phi = phi.expand(draws, -1) if phi.ndim == 1 else phi
        group = phi.shape[-1] if phi.ndim else 0
        shapes = (elements,), (2, elements), (elements // max(group, 1), group, group)
        if not phi.ndim or len(phi) != draws or phi.shape[1:] not in shapes or elements % max(group, 1):
            wanted = f"(S,M), (S,2,M) or (S,M/g,g,g) with S = {draws} and M = {elements}"
            raise InputError(f"phi has shape {tuple(phi.shape)}, but must be {wanted}")
        wiring = wiring_of(phi.shape[1:])
        if wiring.needs_hops and channels.cascaded is not None:
            raise InputError("phi has blocks, which need the two hops bs_irs and irs_ue, not a cascaded channel")
        if wiring.needs_side and channels.side is None:
            raise InputError("phi has two sides, so the channels need `side`: 0 where it reflects to a user, else 1")
    rows = links_for(channels, phi, scaled=False).channel(phi)
    rows = rows.reshape(draws, channels.subcarriers, users, -1, stations, antennas).permute(0, 1, 4, 2, 3, 5)
    return rows.reshape(channels.direct.shape)


def project_power(channels: Channels, w: Tensor) -> Tensor:
    """Bring any precoders within the power limits and the mask.

    Args:
        channels: the limits and the mask.
        w: in √W, shaped as in a result: (S,B,K,Nt), or (S,F,B,K,D,Nt) when wide.

    Returns:
        `w` in √W, with zeros where a BS does not serve a user, and each BS or antenna that is over its limit scaled
        down to it.

    Raises:
        InputError: if the shape of `w` does not fit the channels.

    Example:
        >>> import torch
        >>> project_power(Channels(torch.ones(1, 1, 1), power=4, noise=1), torch.full((1, 1, 1, 1), 3.0)).abs()
        tensor([[[[2.]]]])
    """
    w = as_tensor("w", w).to(channels.direct)
    check_design(channels, w)
    return to_physical(Links.of(channels).within_limits(from_physical(w, channels)), channels)


def projected(channels: Channels, w: Tensor, phi: Tensor | None, surface: Surface) -> tuple[Tensor, Tensor | None]:
    """Anyone's design, brought within the power limits and the surface's constraints."""
    w = project_power(channels, w)
    return w, phi if phi is None else surface._projected(links_for(channels, phi), from_physical(w, channels), phi)


def design_of(answer: Any, channels: Channels, surface: Surface) -> tuple[Tensor, Tensor | None]:
    """w and φ from (w, theta), from a mapping with w and theta or phi, or from a `Solution`."""
    if isinstance(answer, tuple | list) and len(answer) == 2:
        wired = len(getattr(answer[1], "shape", ())) > 2  # Only a diagonal surface has a theta.
        answer = {"w": answer[0], "phi" if wired else "theta": answer[1]}
    parts = answer if isinstance(answer, Mapping) else getattr(answer, "__dict__", {})
    if "w" not in parts:
        raise InputError(f"it returned {type(answer).__name__}, but must return (w, theta), or a dict with w and phi")
    w, theta, phi = (
        None if parts.get(n) is None else as_tensor(n, parts[n]).to(channels.direct) for n in ("w", "theta", "phi")
    )
    assert w is not None
    phi = phi if theta is None else theta.conj_physical()
    check_design(channels, w)
    if phi is not None:
        check_coefficients(channels, phi, surface)
    return w, phi
