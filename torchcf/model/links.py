"""Any network in the units that solvers use: every noise power and every power limit is 1.

A narrow network is the wide one with F = Nr = 1. All user antennas are stacked as R = K·Nr rows, all BS antennas
as N = B·Nt columns, and all streams as Q = K·D. Precoders that go with it are W (S,F,N,Q).

`wiring` says how the coefficients φ of a surface reach the channel. It is diagonal until `wired` settles another.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.absent import Absent
from torchcf.model.channels import Channels
from torchcf.model.wirings import Diagonal, Wiring, wiring_of
from torchcf.tensors import eigh, repeated, to_double, tree_map


class Links(NamedTuple):
    """The channels of the BSs that one process holds: all of them, or one."""

    direct: Tensor  # rows h^H, (S,F,R,N)
    bs_irs: Tensor  # G, (S,F,M,N)
    irs_ue: Tensor  # rows v^H, (S,F,R,M), or (S,F,B,R,M) with one v for each BS
    weights: Tensor  # (S,K)
    served: Tensor | None  # 0 or 1, (S,B,K)
    side: Tensor | None  # (S,K)
    stations: int
    streams: int  # D
    antenna_limits: bool
    budgets: Tensor  # each power limit in watts, shaped as `loads`
    noise: Tensor  # each user's, in watts, (S,K)
    cascaded: Tensor | None = None  # diag(v^H) G of each row, (S,F,M,R,N), where there is no G and no v
    targets: Tensor | None = None  # the least rates that a solver is to give, (S,K)
    caps: Tensor | None = None  # on each receiver's power over its noise, (S,K); inf is none
    floors: Tensor | None = None  # likewise; 0 is none
    error: Tensor | None = None  # of these links, if a solver is to count it: (S,K,P), or (S,B,K,Nt,Nt)
    clusters: Tensor | None = None  # where they are small: each user's BSs, and others to fill the row, (S,K,n)
    wiring: Wiring = Diagonal()
    tuning: Any = None  # the `Tuning` of a network whose channel is a user's function
    absent: Absent = Absent()  # what a method is to leave out when it counts the users and the antennas

    @classmethod
    def of(cls, channels: Channels, stations: int | None = None, scaled: bool = True) -> "Links":
        """Fold the roots of the power limits and 1/δ_k into the links, if `scaled`. `stations` is B of them all."""
        h, g, v = channels.direct, channels.bs_irs, channels.irs_ue
        if not channels.wide:
            h, g, v = h[:, None, ..., None, :], g[:, None], v[:, None, ..., None, :]
        amplitude, sensitivity = (
            _amplitudes(channels),
            channels.noise.rsqrt().reshape(-1, 1, channels.sizes.users, 1, 1),
        )
        if not scaled:
            amplitude, sensitivity = torch.ones_like(amplitude), torch.ones_like(sensitivity)
        direct = as_rows(h.conj() * (amplitude.unsqueeze(3) * sensitivity.unsqueeze(2)))
        cascaded = channels.cascaded
        if cascaded is not None:
            cascaded = cascaded if channels.wide else cascaded[:, None, :, :, None]
            cascaded = cascaded * (amplitude.unsqueeze(3) * sensitivity.unsqueeze(2)).unsqueeze(5)
            cascaded = cascaded.permute(0, 1, 5, 3, 4, 2, 6).flatten(5).flatten(3, 4).contiguous()
        return cls(
            wiring=wiring_of([channels.sizes.elements], cascaded is not None),
            cascaded=cascaded,
            noise=channels.noise.expand(len(channels), -1),
            direct=direct.contiguous(),
            bs_irs=(g * amplitude).transpose(2, 3).flatten(3).contiguous(),
            irs_ue=(v.conj() * (sensitivity if v.ndim == 5 else sensitivity.unsqueeze(2))).flatten(-3, -2),
            weights=channels.weights.expand(len(channels), -1),
            served=None if channels.served is None else channels.served.to(channels.weights),
            side=channels.side,
            stations=channels.sizes.stations,
            streams=stream_count(channels, stations),
            antenna_limits=channels.antenna_power is not None,
            budgets=_limits(channels).flatten(-2).expand(len(channels), -1),
        )

    @property
    def users(self) -> int:
        return self.weights.shape[1]

    @property
    def antennas(self) -> int:
        """Nt, of one BS."""
        return self.direct.shape[3] // self.stations

    @property
    def wanted_streams(self) -> int:
        """Q, less the streams of receivers that want no data."""
        return (self.users - self.absent.receivers) * self.streams

    def network_antennas(self, stations: int) -> int:
        """N of a whole network of so many `stations`, less its zero-filled antennas."""
        return stations * self.antennas - self.absent.antennas

    @property
    def elements(self) -> int:
        return (self.bs_irs if self.cascaded is None else self.cascaded).shape[2]

    def wired(self, shape: Sequence[int]) -> "Links":
        """The same links, for coefficients that have this shape in one draw: (M), (2,M) or (M/g,g,g)."""
        return self._replace(wiring=wiring_of(shape, self.cascaded is not None))

    def channel(self, phi: Tensor | None) -> Tensor:
        """H = h^H + v^H Φ G, (S,F,R,N). With None, the IRS is absent."""
        return self.direct if phi is None or not phi.numel() else self.wiring.channel(self, phi)

    def steered(self, phi: Tensor) -> Tensor:
        """The rows v^H Φ, shaped as `irs_ue`."""
        return self.wiring.steered(self, phi)

    def by_station(self, matrix: Tensor) -> Tensor:
        """(S,F,·,N) as (S,F,B,·,Nt)."""
        return matrix.unflatten(3, (self.stations, -1)).transpose(2, 3)

    def loads(self, w: Tensor) -> Tensor:
        """The power of W under each limit: (S,B), or (S,N) with a limit on each antenna."""
        limits = w.shape[2] if self.antenna_limits else self.stations
        return (w * w.conj_physical()).reshape(*w.shape[:2], limits, -1).sum((1, 3)).real

    def watts(self, loads: Tensor) -> Tensor:
        """All that these BSs send at such loads, (S)."""
        return (loads * self.budgets).sum(1)

    def scaled(self, w: Tensor, factors: Tensor) -> Tensor:
        """W with its part under each limit multiplied by a factor, (S,P) or (S,F,P)."""
        shape, limits = w.shape, factors.shape[-1]
        return (w.reshape(shape[0], shape[1], limits, -1) * factors.view(shape[0], -1, limits, 1)).reshape(*shape)

    def within_limits(self, w: Tensor) -> Tensor:
        """W without the users who are not served, and scaled down where it breaks a limit."""
        w = self.masked(w)
        return self.scaled(w, self.loads(w).clamp_min(1).rsqrt())

    def masked(self, w: Tensor) -> Tensor:
        """W, or anything (S,F,N,K·n), with zeros where a BS does not serve a user."""
        if self.served is None:
            return w
        split = w.reshape(*w.shape[:2], self.stations, -1, self.users, w.shape[3] // self.users)
        return (split * self.served[:, None, :, None, :, None]).reshape(w.shape)

    def wanted(self, w: Tensor) -> Tensor:
        """`masked`, and with zeros for users of weight 0 too."""
        return (self.masked(w).unflatten(3, (self.users, -1)) * (self.weights > 0)[:, None, None, :, None]).flatten(3)

    def reach(self, phi: Tensor | None) -> Tensor:
        """(S,K): 0 for a user that no serving BS can reach, whatever coefficients shaped as `phi` are set."""
        paths = (self.direct != 0).float() if phi is None or not phi.numel() else self.wiring.paths(self, phi)
        return self.masked(paths.mT).unflatten(3, (self.users, -1)).sum((1, 2, 4))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Links":
        """With a function applied to every link."""
        direct, bs_irs, irs_ue, cascaded = tree_map(change, (self.direct, self.bs_irs, self.irs_ue, self.cascaded))
        return self._replace(direct=direct, bs_irs=bs_irs, irs_ue=irs_ue, cascaded=cascaded)

    def without_irs(self) -> "Links":
        hops = self.bs_irs[:, :, :0], self.irs_ue[..., :0]
        return self._replace(bs_irs=hops[0], irs_ue=hops[1], cascaded=None, wiring=Diagonal(), tuning=None)

    def frozen(self, phi: Tensor) -> "Links":
        """The problem in W alone that is left when the surface is set."""
        return self.without_irs()._replace(direct=self.channel(phi))


def as_rows(x: Tensor) -> Tensor:
    """From the axes of a direct link, (S,B,K,Nt) or (S,F,B,K,Nr,Nt), to those of H, (S,F,R,N)."""
    x = x if x.ndim == 6 else x[:, None, ..., None, :]
    return x.permute(0, 1, 3, 4, 2, 5).flatten(4).flatten(2, 3)


def links_for(channels: Channels, phi: Tensor | None, scaled: bool = True) -> Links:
    """The links that go with anyone's coefficients, which tell their wiring by their shape."""
    links = Links.of(channels, scaled=scaled)
    return links if phi is None else links.wired(phi.shape[1:])


def scaled_error(channels: Channels) -> Tensor | None:
    """`estimate_error` in the units of `Links`, in double precision."""
    if (error := channels._stored_error) is None:
        return None
    return repeated(
        _in_normal_units(error if len(error) == 1 else repeated(error, len(channels)), channels), len(channels)
    )


def _in_normal_units(error: Tensor, channels: Channels) -> Tensor:
    limits = _limits(channels).double()
    limits, noise = limits.reshape(-1, *limits.shape[-2:]), channels.noise.double().reshape(-1, 1, channels.sizes.users)
    if error.ndim == 3:
        return ((error / noise).mT.unsqueeze(3) * limits.unsqueeze(1)).flatten(2)
    amplitudes = limits.sqrt()[:, :, None, None]
    error = to_double(error) * (amplitudes * amplitudes.mT) / noise[..., None, None]
    rounding = eigh(error.detach())[0][..., :1].clamp_max(0)  # Beside a price at its floor, that would matter.
    return error - torch.diag_embed(rounding.expand(*error.shape[:-1]))


def stream_count(channels: Channels, stations: int | None) -> int:
    """D, where `channels` may be one BS's part of a network of `stations`."""
    return channels._streams or min(
        channels.user_antennas, (stations or channels.sizes.stations) * channels.sizes.antennas
    )


def _amplitudes(channels: Channels) -> Tensor:
    """The root of each limit, (S,1,B,1,Nt), where S and Nt may be 1."""
    limits = _limits(channels)
    return limits.sqrt().reshape(-1, 1, limits.shape[-2], 1, limits.shape[-1])


def _limits(channels: Channels) -> Tensor:
    """Each limit in watts, (B,1) or (B,Nt), with any draws in front."""
    return channels.power.unsqueeze(-1) if channels.antenna_power is None else channels.antenna_power


def precoder_shape(channels: Channels, streams: int | None = None) -> tuple[int, ...]:
    """That of w in a result: (S,B,K,Nt), or (S,F,B,K,D,Nt)."""
    draws, stations, users, antennas, _ = channels.sizes
    if channels.wide:
        return draws, channels.subcarriers, stations, users, streams or channels.streams, antennas
    return draws, stations, users, antennas


def to_physical(w: Tensor, channels: Channels) -> Tensor:
    """W (S,F,N,Q) as a result holds it, in √W."""
    draws, stations, users, antennas, _ = channels.sizes
    rows = w.reshape(draws, channels.subcarriers, stations, antennas, -1).mT * _amplitudes(channels)
    return rows.reshape(precoder_shape(channels, rows.shape[3] // users)).contiguous()


def from_physical(w: Tensor, channels: Channels) -> Tensor:
    """The inverse of `to_physical`."""
    draws, stations, _, antennas, _ = channels.sizes
    rows = w.reshape(draws, channels.subcarriers, stations, -1, antennas) / _amplitudes(channels)
    return rows.mT.flatten(2, 3)
