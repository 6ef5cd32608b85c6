"""Channels from ray tracers. They write y = Hx, so h and v are the conjugates of their rows, and G is as it is."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Channels
from torchcf.settings import Count, checked


def from_sionna(direct: Any, bs_irs: Any = None, irs_ue: Any = None, **others: Any) -> Channels:
    """Channels from Sionna's frequency responses. Every batch entry, time step and subcarrier is a draw.

    Each link is `[rx, rx_ant, tx, tx_ant, time, freq]`, with or without a batch axis in front. Call
    `Paths.cfr` with `normalize_delays=False`, or each link gets a phase of its own. A surface is an array that
    receives in one trace and transmits in another; its elements reflect with the coefficients conj(θ).

    Args:
        direct: from the BSs to the users, who have one antenna each.
        bs_irs: from the BSs to the surfaces.
        irs_ue: from the surfaces to the users.
        others: `power`, `noise` and the other keywords of `Channels`.
    """
    links = {"direct": direct, "bs_irs": bs_irs, "irs_ue": irs_ue}
    responses = {name: _response(name, x) for name, x in links.items() if x is not None}
    try:
        draws = torch.broadcast_shapes(*(x.shape[:3] for x in responses.values()))
    except RuntimeError:
        sizes = {name: tuple(x.shape[:3]) for name, x in responses.items()}
        raise InputError(f"the links must agree in (batch, time, freq), but have {sizes}") from None
    for name, response in responses.items():
        x = response.expand(*draws, -1, -1, -1, -1).flatten(0, 2)  # (S, rx, rx_ant, tx, tx_ant)
        if name == "bs_irs":
            links[name] = x.flatten(1, 2).transpose(1, 2)
        elif x.shape[2] != 1:
            raise InputError(f"users have one antenna, but {name} has rx_ant = {x.shape[2]}: select one")
        else:
            rows = x[:, :, 0].conj().resolve_conj()
            links[name] = rows.transpose(1, 2) if name == "direct" else rows.flatten(2)
    return Channels(**links, **others)


def from_deepmimo(
    direct: Sequence[Any],
    bs_irs: Sequence[Any] | None = None,
    irs_ue: Sequence[Any] | None = None,
    *,
    subcarriers: int,
    **others: Any,
) -> Channels:
    """Channels from DeepMIMO 4: one `[users, rx_ant, tx_ant, subcarriers]` array for each transmitter.

    Every subcarrier in the arrays is a draw.

    Args:
        direct: for each BS, to the users.
        bs_irs: for each BS, to the surfaces as its "users".
        irs_ue: for each surface, to the users.
        subcarriers: all subcarriers of the OFDM grid, not just the selected ones. DeepMIMO divides by its root.
        others: `power`, `noise` and the other keywords of `Channels`.
    """
    scale = checked("subcarriers", subcarriers, Count) ** 0.5

    def stacked(name: str, arrays: Sequence[Any] | None) -> Tensor | None:
        if arrays is None:
            return None
        tensors = [as_tensor(name, array) for array in arrays]
        if len(shapes := {tuple(x.shape) for x in tensors}) != 1 or tensors[0].ndim != 4:
            raise InputError(f"{name} must list [users, rx_ant, tx_ant, subcarriers] arrays of one shape: {shapes}")
        return scale * torch.stack(tensors, 2).unsqueeze(4)

    return from_sionna(stacked("direct", direct), stacked("bs_irs", bs_irs), stacked("irs_ue", irs_ue), **others)


def _response(name: str, value: Any) -> Tensor:
    """As (batch, time, freq, rx, rx_ant, tx, tx_ant). Dr.Jit gives a pair of real and imaginary parts."""
    x = (
        torch.complex(*(as_tensor(name, part) for part in value))
        if isinstance(value, tuple)
        else as_tensor(name, value)
    )
    if x.ndim not in (6, 7):
        raise InputError(f"{name} has shape {tuple(x.shape)}, but must be [rx, rx_ant, tx, tx_ant, time, freq]")
    return (x if x.ndim == 7 else x[None]).permute(0, 5, 6, 1, 2, 3, 4)
