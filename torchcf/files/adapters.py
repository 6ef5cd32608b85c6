"""Channels from ray tracers.

They write y = Hx, where torchcf writes h^H + v^H Φ G. So h and v are conjugated on the way in, and G is not.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Channels
from torchcf.settings import Count, checked

_CFR = "pass the frequency response of Paths.cfr, not the (a, tau) of cir"
_LEAST_COHERENCE = 0.5
"""Correlation below which an axis may hold paths. It is near 1 between time steps, and 0 between paths."""
_TAP_FALL = 3.0
"""Ratio in power between the halves of an axis from which it may hold delay taps. Subcarriers have equal mean power."""
_TAP_COHERENCE = 0.9
"""Correlation above which such a fall is only a fade, since neighbouring subcarriers are alike and taps are not."""
_ENOUGH_LINKS = 16
"""Fewest antenna pairs over which a correlation is measured. With fewer it is mostly chance."""


def from_sionna(
    direct: Any,
    bs_irs: Any = None,
    irs_ue: Any = None,
    *,
    keep_subcarriers: bool = False,
    keep_antennas: bool = False,
    **others: Any,
) -> Channels:
    """Convert Sionna's frequency responses to `Channels`. Every batch entry and time step becomes a draw.

    Each link is `[rx, rx_ant, tx, tx_ant, time, freq]`, with or without a batch axis in front, or a pair of its real
    and imaginary parts. Call `Paths.cfr` with `normalize_delays=False`, or each link gets a phase of its own. A
    surface is an array that receives in one trace and transmits in another. Its elements reflect with the
    coefficients φ = conj(θ).

    Args:
        direct: the response from the BSs to the users.
        bs_irs: the response from the BSs to the surfaces, or None for a network without any.
        irs_ue: the response from the surfaces to the users, or None likewise.
        keep_subcarriers: if true, one θ serves all subcarriers, which share the power. Otherwise each is a draw.
        keep_antennas: if true, users may have several antennas.
        **others: `power` and `noise`, in watts or as text such as "20 dBm", and the other keywords of `Channels`.

    Returns:
        `Channels` whose `direct` is (S,B,K,Nt), or (S,F,B,K,Nr,Nt) with either `keep_` option. The links are amplitude
        gains without a unit.

    Raises:
        InputError: if a link has other axes, the links differ in batch, time or frequency, or a user has several
            antennas and `keep_antennas` is false.

    Example:
        >>> c = from_sionna(torch.ones(3, 2, 4, 8, 1, 64), keep_subcarriers=True, keep_antennas=True, power=1, noise=1)
        >>> c.direct.shape
        torch.Size([1, 64, 4, 3, 2, 8])
    """
    links = {"direct": direct, "bs_irs": bs_irs, "irs_ue": irs_ue}
    responses = {name: _response(name, x) for name, x in links.items() if x is not None}
    try:
        draws = torch.broadcast_shapes(*(x.shape[:3] for x in responses.values()))
    except RuntimeError:
        sizes = {name: tuple(x.shape[:3]) for name, x in responses.items()}
        raise InputError(f"the links must agree in (batch, time, freq), but have {sizes}: {_CFR}") from None
    for name, response in responses.items():
        x = response.expand(*draws, -1, -1, -1, -1).flatten(0, 1)  # (S, F, rx, rx_ant, tx, tx_ant)
        x = x if keep_subcarriers else x.flatten(0, 1).unsqueeze(1)
        if name == "bs_irs":
            x = x.flatten(2, 3).transpose(2, 3)
        elif x.shape[3] != 1 and not keep_antennas:
            raise InputError(f"{name} has rx_ant = {x.shape[3]}: pass keep_antennas=True, or select one antenna")
        else:
            x = (x.permute(0, 1, 4, 2, 3, 5) if name == "direct" else x.flatten(4)).conj().resolve_conj()
        if not (keep_subcarriers or keep_antennas):
            x = x[:, 0] if name == "bs_irs" else x[:, 0, ..., 0, :]
        links[name] = x
    return Channels(**links, **others)


def from_deepmimo(
    direct: Sequence[Any],
    bs_irs: Sequence[Any] | None = None,
    irs_ue: Sequence[Any] | None = None,
    *,
    subcarriers: int,
    **others: Any,
) -> Channels:
    """Convert DeepMIMO 4's channels to `Channels`.

    Each link is a list with one `[users, rx_ant, tx_ant, subcarriers]` array for each transmitter. Every subcarrier in
    the arrays becomes a draw, unless `keep_subcarriers` is given.

    Args:
        direct: an array for each BS, to the users.
        bs_irs: an array for each BS, with the surfaces as its "users", or None for a network without any.
        irs_ue: an array for each surface, to the users, or None likewise.
        subcarriers: the size of the whole OFDM grid, not just the selected part. DeepMIMO divides its channels by the
            square root of this number, which is undone here.
        **others: `keep_subcarriers`, `keep_antennas`, `power`, `noise` and the other keywords of `from_sionna`.

    Returns:
        `Channels` whose `direct` is (S,B,K,Nt), or (S,F,B,K,Nr,Nt) with either `keep_` option. The links are amplitude
        gains without a unit.

    Raises:
        InputError: if the arrays of a link do not have four axes and one shape, or for the reasons of `from_sionna`.
    """
    scale = checked("subcarriers", subcarriers, Count) ** 0.5

    def stacked(name: str, arrays: Sequence[Any] | None) -> Tensor | None:
        if arrays is None:
            return None
        tensors = [as_tensor(name, array) for array in arrays]
        if len(shapes := {tuple(x.shape) for x in tensors}) != 1 or tensors[0].ndim != 4:
            raise InputError(f"{name} must list [users, rx_ant, tx_ant, subcarriers] arrays of one shape: {shapes}")
        if _holds_taps(links := torch.stack(tensors, 2)):
            doubt = (
                f"{name} falls off along its last axis, as time-domain taps do, but each entry is taken as a subcarrier"
            )
            warnings.warn(f"{doubt}: if they are taps, compute the channels with freq_domain=True", stacklevel=3)
        return scale * links.unsqueeze(4)

    return from_sionna(stacked("direct", direct), stacked("bs_irs", bs_irs), stacked("irs_ue", irs_ue), **others)


def _response(name: str, value: Any) -> Tensor:
    """One link as (batch, time, freq, rx, rx_ant, tx, tx_ant). Sionna may give it as real and imaginary parts."""
    if isinstance(value, tuple | list):
        parts = [as_tensor(name, part) for part in value if not isinstance(part, tuple | list)]
        if len(parts) == 2 and parts[0].shape == parts[1].shape and not any(part.is_complex() for part in parts):
            value = torch.complex(*parts)
        elif isinstance(value, tuple) or len({part.shape for part in parts}) > 1:
            raise InputError(f"{name} is a {type(value).__name__}, but not of a real and an imaginary part: {_CFR}")
    x = as_tensor(name, value)
    if x.ndim == 7 and len(x) == 2 and not x.is_complex():
        told = f"{name} is real, and its first axis of 2 is taken for a batch"
        warnings.warn(f"{told}: if it holds the real and imaginary parts, pass tuple({name})", stacklevel=3)
    if x.ndim not in (6, 7):
        raise InputError(f"{name} has shape {tuple(x.shape)}, but must be [rx, rx_ant, tx, tx_ant, time, freq]")
    if _holds_paths(x):
        doubt = f"{name} has one frequency, and {x.shape[-2]} time steps as unrelated as paths are"
        warnings.warn(f"{doubt}: if they are paths, {_CFR}", stacklevel=3)
    return (x if x.ndim == 7 else x[None]).permute(0, 5, 6, 1, 2, 3, 4)


def _holds_taps(x: Tensor) -> bool:
    """Whether the last axis holds paths, which DeepMIMO sorts by their power, rather than subcarriers."""
    if x.shape[-1] == 1 or x.is_meta:
        return False
    rows = x.flatten(0, -2)
    powers, overlaps = rows.abs().square().sum(0), (rows[:, 1:] * rows[:, :-1].conj()).sum(0).abs()
    half = len(powers) // 2
    falling = powers[0] >= powers.max() / 2 and powers[:half].mean() > _TAP_FALL * powers[half:].mean()
    return bool(falling and (len(rows) == 1 or overlaps[0] <= _TAP_COHERENCE * (powers[0] * powers[1]).sqrt()))


def _holds_paths(x: Tensor) -> bool:
    """Whether `x` is the `a` of an impulse response, [..., paths, time], which has the shape of a response too."""
    if x.shape[-1] != 1 or x.shape[-2] == 1 or x[..., 0, 0].numel() < _ENOUGH_LINKS or x.is_meta:
        return False
    phases = x[..., 0].sgn().flatten(0, -2)
    turns = phases[:, 1:] * phases[:, :-1].conj()
    return bool(turns.any()) and bool(turns.sum(0).abs().sum() < _LEAST_COHERENCE * turns.abs().sum())
