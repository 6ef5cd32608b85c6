"""A batch of channel draws in physical units."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.settings import watts

LINKS = ("direct", "bs_irs", "irs_ue")


class Sizes(NamedTuple):
    """S, B, K, Nt and M."""

    draws: int
    stations: int
    users: int
    antennas: int
    elements: int

    def __str__(self) -> str:
        return "S = {} draws, B = {} BSs, K = {} users, Nt = {} antennas, M = {} elements".format(*self)


class Channels:
    """S draws of a network of B base stations (BS), K users, Nt antennas and M reflecting elements.

    User k receives Σ_b (h_bk^H + θ^H diag(v_k^H) G_b) w_bj from stream j. Arguments are tensors or
    arrays; one without the S axis holds for every draw. All follow the device and precision of `direct`.

    Args:
        direct: h_bk, (S,B,K,Nt).
        bs_irs: G_b, (S,B,M,Nt), all surfaces stacked. Omit it and `irs_ue` when there is no IRS.
        irs_ue: v_k, (S,K,M), or (S,B,K,M) for one per BS.
        power: the limit of each BS, scalar or (B), in watts or as text such as "20 dBm".
        noise: at each user, scalar or (K), likewise.
        weights: ω_k, (K). Default 1.
        served: (S,B,K); where false, w_bk is 0. Default all true.
        estimate: what solvers see in place of these channels. Rates are still those of the truth.

    Index it like a sequence of draws: `channels[:8]`, `channels[3]`.
    """

    def __init__(
        self,
        direct: Any,
        bs_irs: Any = None,
        irs_ue: Any = None,
        *,
        power: Any,
        noise: Any,
        weights: Any = None,
        served: Any = None,
        estimate: Channels | None = None,
    ) -> None:
        if (bs_irs is None) != (irs_ue is None):
            raise InputError("bs_irs and irs_ue go together: give both, or neither when there is no IRS")
        h = as_tensor("direct", direct)
        dtype = torch.complex64 if h.dtype in (torch.complex64, torch.float32) else torch.complex128
        h = _drawn("direct", h.to(dtype), "B,K,Nt", (None, None, None))
        _, stations, users, antennas = h.shape
        if h.numel() == 0:
            raise InputError(f"direct has shape {tuple(h.shape)}: it needs a draw, a BS, a user and an antenna")
        g, v = h.new_zeros(1, stations, 0, antennas), h.new_zeros(1, users, 0)
        if bs_irs is not None:
            g = _drawn("bs_irs", as_tensor("bs_irs", bs_irs).to(h), "B,M,Nt", (stations, None, antennas))
            v = as_tensor("irs_ue", irs_ue).to(h)
            if v.ndim == 4:
                v = _drawn("irs_ue", v, "B,K,M", (stations, users, g.shape[2]))
            else:
                v = _drawn("irs_ue", v, "K,M", (users, g.shape[2]))
        mask = None if served is None else _mask(served, stations, users).to(h.device)
        draws = _common_draws(direct=h, bs_irs=g, irs_ue=v, served=mask)

        self.direct = h.expand(draws, *h.shape[1:])
        self.bs_irs = g.expand(draws, *g.shape[1:])
        self.irs_ue = v.expand(draws, *v.shape[1:])
        self.served = None if mask is None else mask.expand(draws, -1, -1)
        self.power = _vector("power", power, stations, "BS", h)
        self.noise = _vector("noise", noise, users, "user", h)
        self.weights = _vector("weights", 1.0 if weights is None else weights, users, "user", h)
        self.estimate = estimate
        if estimate is not None and estimate.sizes != self.sizes:
            raise InputError(f"the estimate has {estimate.sizes}, but the channels have {self.sizes}")

    @property
    def sizes(self) -> Sizes:
        """(draws, stations, users, antennas, elements). With no IRS, elements is 0."""
        draws, stations, users, antennas = self.direct.shape
        return Sizes(draws, stations, users, antennas, self.bs_irs.shape[2])

    def __len__(self) -> int:
        return len(self.direct)

    def __getitem__(self, draws: int | slice | Tensor) -> Channels:
        index = [draws] if isinstance(draws, int) else draws
        return self._map(lambda name, x: x[index] if name in (*LINKS, "served") else x)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes._asdict().items())
        return f"Channels({sizes}, dtype={self.direct.dtype}, device={self.direct.device})"

    def to(self, device: torch.device | torch.dtype | str | None = None, dtype: torch.dtype | None = None) -> Channels:
        """The same channels on another device, or as complex64 or complex128."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        dtype = dtype or self.direct.dtype
        if dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"dtype is {dtype}, but must be torch.complex64 or torch.complex128")
        kinds = dict.fromkeys(LINKS, dtype) | {"served": torch.bool}
        return self._map(lambda name, x: x.to(device=device, dtype=kinds.get(name, dtype.to_real())))

    def replace(self, **changes: Any) -> Channels:
        """A copy with some arguments changed, as in `channels.replace(power="10 dBm")`."""
        return Channels(**(vars(self) | changes))

    def station(self, index: int) -> Channels:
        """A copy of what one BS knows, as a network with B = 1."""

        def own(name: str, x: Tensor) -> Tensor:
            if name in ("noise", "weights") or (name == "irs_ue" and x.ndim == 3):
                return x
            return x.narrow(0 if name == "power" else 1, index, 1).clone()

        return self._map(own)

    def _map(self, change: Callable[[str, Tensor], Tensor]) -> Channels:
        changed = copy.copy(self)
        for name, value in vars(self).items():
            if value is not None:
                setattr(changed, name, value._map(change) if name == "estimate" else change(name, value))
        return changed


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor of finite numbers, from anything like an array."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers, but is {value!r:.60}") from None
    if not value.is_meta and not value.isfinite().all():
        place = tuple((~value.isfinite()).nonzero()[0].tolist())
        raise InputError(f"{name} holds NaN or Inf, first at index {place}: a dead link is written as 0")
    return value


def _drawn(name: str, x: Tensor, axes: str, sizes: tuple[int | None, ...]) -> Tensor:
    """`x` with a leading draw axis, once its other axes are seen to have the given sizes."""
    drawn = x[None] if x.ndim == len(sizes) else x
    if drawn.ndim != len(sizes) + 1 or any(n not in (None, m) for n, m in zip(sizes, drawn.shape[1:], strict=True)):
        known = [f"{axis}={n}" for axis, n in zip(axes.split(","), sizes, strict=True) if n is not None]
        detail = f" with {', '.join(known)}" if known else ""
        raise InputError(f"{name} has shape {tuple(x.shape)}, but must be (S,{axes}) or ({axes}){detail}")
    return drawn


def _common_draws(**arrays: Tensor | None) -> int:
    counts = {name: len(x) for name, x in arrays.items() if x is not None and len(x) != 1}
    if len(set(counts.values())) > 1 or 0 in counts.values():
        raise InputError(f"the arrays must hold the same number of draws, but hold {counts}")
    return max(counts.values(), default=1)


def _mask(served: Any, stations: int, users: int) -> Tensor:
    mask = _drawn("served", as_tensor("served", served), "B,K", (stations, users))
    if mask.dtype != torch.bool and ((mask != 0) & (mask != 1)).any():
        raise InputError("served must hold only true and false, or 1 and 0")
    return mask != 0


def _vector(name: str, value: Any, length: int, owner: str, like: Tensor) -> Tensor:
    if isinstance(value, str):
        try:
            value = [float(watts(part)) for part in value.split(",")]
        except ValueError:
            raise InputError(f"{name} is {value!r}, but must be a power such as '20 dBm' or '0.1 W'") from None
    x = as_tensor(name, value)
    if x.numel() not in (1, length) or x.numel() != max(x.shape, default=1):
        raise InputError(f"{name} has shape {tuple(x.shape)}, but must be one number or {length}, one a {owner}")
    if x.is_complex() and (x.imag != 0).any():
        raise InputError(f"{name} must be real")
    x = x.real.to(like.dtype.to_real()).reshape(-1)
    if not x.is_meta:
        if name == "weights" and (x < 0).any():
            raise InputError(f"weights must not be negative, but one is {x.min():g}")
        if name != "weights" and (x <= 0).any():
            raise InputError(f"{name} must be above 0 watts, but is {x.min():g}: if that is dBm, convert it")
    return x.to(like.device).expand(length)
