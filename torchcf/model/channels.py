"""A batch of channel draws in physical units."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchcf.errors import InputError, unknown
from torchcf.model.arguments import as_tensor, common_draws, covariances, error_moments, flags, levels, with_draws
from torchcf.settings import Count, Positive, checked
from torchcf.tensors import repeated

LINKS = ("direct", "bs_irs", "irs_ue")

_ESTIMATED = (*LINKS, "cascaded")
_BY_DRAW = (*_ESTIMATED, "served", "side", "estimate_error")
_BY_DROP = ("estimate_error", "covariance")
"""Large arrays that are stored once for each drop, if they do not change within it."""
LEVELS = {"power": ("B",), "antenna_power": ("B", "Nt"), "noise": ("K",), "weights": ("K",)}
"""The axes of each, unless it differs by draw, and has S in front."""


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
    r"""A batch of S channel draws of a network of B base stations (BS), K users, Nt antennas and M elements.

    What user k receives of stream j is, with Φ = diag(conj θ) on a passive surface,

    .. math:: a_{kj} = \sum_b (h_{bk}^H + v_k^H \Phi G_b)\, w_{bj}

    A wide network also has F subcarriers and Nr antennas a user, each with such a row of its own. Arguments are
    tensors or arrays; one without the S axis holds for every draw. All follow the device and precision of `direct`.
    Powers, noise and weights may differ by draw, as (S) or with S in front; a vector of B or K is never by draw.

    Args:
        direct: h_bk, (S,B,K,Nt); wide, (S,F,B,K,Nr,Nt) with all six axes.
        bs_irs: G_b, (S,B,M,Nt) or (S,F,B,M,Nt), all surfaces stacked. Omit it and `irs_ue` when there is no IRS.
        irs_ue: v_k, (S,K,M) or (S,F,K,Nr,M). For one per BS, (S,B,K,M) or (S,F,B,K,Nr,M).
        power: the limit of each BS over all subcarriers, scalar or (B), in watts or as text such as "20 dBm".
        noise: at one antenna of each user on one subcarrier, scalar or (K), likewise.
        weights: ω_k, (K). Default 1.
        served: (S,B,K); where false, w_bk is 0. Default all true.
        estimate: channels whose links solvers see in place of these. Rates are still those of the truth.
        antenna_power: a limit for each antenna instead of `power`, scalar or (B,Nt).
        streams: D for each user. Default min(Nr, B·Nt).
        side: (S,K), for a STAR surface: 0 where it reflects to the user, and 1 where it transmits.
        cascaded: diag(v_k^H) G_b in place of the two hops, (S,B,K,M,Nt) or (S,F,B,K,Nr,M,Nt). It need not factor.
        cascaded_estimate: the same for the estimate, whose direct link is that of `estimate`, or else the true one.
        estimate_error: of e = h − ĥ, for each user's whole channel from each BS: the variance of an entry, (S,B,K), or
            E[e e^H], (S,B,K,Nt,Nt). On a wide network it is that of each subcarrier and user antenna. With
            realizations, its first axis may be the drops.
        realizations: R. Each run of R draws is the fading of one drop, in which the sites and the clusters stay.
        covariance: E[h h^H] of each direct link over the fading, (B,K,Nt,Nt), with the drops in front if they differ.
        prelog: the share of a coherence block that carries data. It multiplies a result's `ergodic_rates` and
            `hardening_rates`, and nothing else.

    Raises:
        InputError: if shapes disagree, a value is not finite, a power is not positive, R does not divide S, or a
            covariance is not positive semidefinite.

    Example:
        >>> channels = Channels(torch.ones(10, 2, 3, 4), power="20 dBm", noise="-90 dBm")
        >>> channels[:8].sizes
        Sizes(draws=8, stations=2, users=3, antennas=4, elements=0)
    """

    def __init__(
        self,
        direct: Any,
        bs_irs: Any = None,
        irs_ue: Any = None,
        *,
        power: Any = None,
        noise: Any,
        weights: Any = None,
        served: Any = None,
        estimate: Channels | None = None,
        antenna_power: Any = None,
        streams: int | None = None,
        side: Any = None,
        estimate_error: Any = None,
        cascaded: Any = None,
        cascaded_estimate: Any = None,
        realizations: int = 1,
        covariance: Any = None,
        prelog: float = 1.0,
    ) -> None:
        h, g, v, known = _links(direct, bs_irs, irs_ue)
        stations, users, antennas = known["B"], known["K"], known["Nt"]
        if cascaded is not None:
            if g.shape[-2]:
                raise InputError("give the cascaded channel or the two hops bs_irs and irs_ue, not both")
            axes = "F,B,K,Nr,M,Nt" if h.ndim == 6 else "B,K,M,Nt"
            cascaded = with_draws("cascaded", as_tensor("cascaded", cascaded).to(h), axes, known)
        if served is not None:
            served = flags("served", served, "B,K", known, "true and false, or 1 and 0").to(h.device)
        if side is not None:
            side = flags("side", side, "K", known, "0, to reflect, and 1, to transmit").to(h.device).long()
        if estimate_error is not None:
            if estimate is None and cascaded_estimate is None:
                raise InputError("estimate_error is the error of an estimate, but there is none: give the estimate too")
            estimate_error = error_moments(estimate_error, known, h)
        self.realizations: int = checked("realizations", realizations, Count)
        self.prelog: float = checked("prelog", prelog, Annotated[Positive, Field(le=1)])
        arrays = {"direct": h, "bs_irs": g, "irs_ue": v, "cascaded": cascaded}
        if self.realizations > 1:  # These three may then be given for each drop.
            draws = common_draws(**arrays)
            served, side, estimate_error = (
                _by_drop(name, x, draws, self.realizations)
                for name, x in {"served": served, "side": side, "estimate_error": estimate_error}.items()
            )
        else:
            draws = common_draws(**arrays, served=served, side=side, estimate_error=estimate_error)
            estimate_error = None if estimate_error is None else repeated(estimate_error, draws)
        self.estimate_error = estimate_error
        self.covariance = None if covariance is None else _covariance(covariance, known, h, draws // self.realizations)
        self.cascaded: Tensor | None = None if cascaded is None else cascaded.expand(draws, *cascaded.shape[1:])
        self.direct, self.bs_irs, self.irs_ue = (x.expand(draws, *x.shape[1:]) for x in (h, g, v))
        self.served: Tensor | None = None if served is None else repeated(served, draws)
        self.side: Tensor | None = None if side is None else repeated(side, draws)

        if (power is None) == (antenna_power is None):
            raise InputError("give power, a limit for each BS, or antenna_power, one for each antenna, and not both")
        self.power: Any = None if power is None else levels("power", power, (stations,), "a BS", h, draws)
        self.antenna_power: Tensor | None = None
        if antenna_power is not None:
            self.antenna_power = levels("antenna_power", antenna_power, (stations, antennas), "an antenna", h, draws)
        self.noise = levels("noise", noise, (users,), "a user", h, draws)
        self.weights = levels("weights", 1.0 if weights is None else weights, (users,), "a user", h, draws)
        self._streams: int | None = checked("streams", streams, Count | None)
        if self.streams > min(self.user_antennas, stations * antennas):
            most = f"Nr = {self.user_antennas} and B·Nt = {stations * antennas}"
            raise InputError(f"streams is {streams}, more than there are antennas to carry them: {most}")
        if cascaded_estimate is not None:
            seen = self.direct if estimate is None else estimate.direct
            estimate = Channels(seen, cascaded=cascaded_estimate, power=1, noise=1)
        self.estimate = estimate

    @property
    def estimate(self) -> Channels | None:
        """What solvers see. Only its links are stored, so it always has the powers, weights and masks of the truth."""
        if self._estimated is None:
            return None
        seen = copy.copy(self)
        vars(seen).update(self._estimated, _estimated=None, estimate_error=None)
        return seen

    @estimate.setter
    def estimate(self, seen: Channels | None) -> None:
        if seen is not None and not isinstance(seen, Channels):
            raise InputError(f"the estimate must be Channels, not {type(seen).__name__}")
        if seen is not None and (seen.sizes, seen.direct.shape) != (self.sizes, self.direct.shape):
            raise InputError(f"the estimate has {seen.describe()}, but the channels have {self.describe()}")
        self.estimate_error = None if seen is None else self._stored_error
        links = {} if seen is None else {name: getattr(seen, name) for name in _ESTIMATED}
        self._estimated = {name: x if x is None else x.to(self.direct) for name, x in links.items()} or None

    @property
    def estimate_error(self) -> Tensor | None:
        """The variance (S,B,K) or the covariance (S,B,K,Nt,Nt) of the estimate's error, if it is known."""
        return None if self._stored_error is None else repeated(self._stored_error, len(self))

    @estimate_error.setter
    def estimate_error(self, error: Tensor | None) -> None:
        vars(self)["estimate_error"] = error

    @property
    def _stored_error(self) -> Tensor | None:
        """`estimate_error`, with the drops in front where it is the same in all realizations."""
        return vars(self)["estimate_error"]

    @property
    def drops(self) -> int:
        """The number of drops, S / R."""
        return len(self) // self.realizations

    @property
    def wide(self) -> bool:
        """Whether the arrays have the axes F and Nr, as results then do."""
        return self.direct.ndim == 6

    @property
    def sizes(self) -> Sizes:
        """(draws, stations, users, antennas, elements). With no IRS, elements is 0."""
        stations, users = self.direct.shape[2:4] if self.wide else self.direct.shape[1:3]
        elements = (self.bs_irs if self.cascaded is None else self.cascaded).shape[-2]
        return Sizes(len(self.direct), stations, users, self.direct.shape[-1], elements)

    @property
    def subcarriers(self) -> int:
        """F."""
        return self.direct.shape[1] if self.wide else 1

    @property
    def user_antennas(self) -> int:
        """Nr."""
        return self.direct.shape[4] if self.wide else 1

    @property
    def streams(self) -> int:
        """D."""
        return self._streams or min(self.user_antennas, self.sizes.stations * self.sizes.antennas)

    def describe(self) -> str:
        """Put the sizes into words.

        Returns:
            Text such as "S = 8 draws, B = 4 BSs, K = 4 users, Nt = 8 antennas, M = 48 elements".
        """
        more = f", F = {self.subcarriers} subcarriers, Nr = {self.user_antennas} antennas a user, D = {self.streams}"
        drops = f", in {self.drops} drop{'s' * (self.drops > 1)} of R = {self.realizations} realizations"
        return f"{self.sizes}{more * self.wide}{drops * (self.realizations > 1)}"

    def __len__(self) -> int:
        return len(self.direct)

    def __getitem__(self, draws: Any) -> Channels:
        """Some draws, by a number, a slice, a list of numbers or a mask. The draw axis stays, and drops stay whole."""
        if not isinstance(draws, slice):
            index = torch.as_tensor(draws.copy() if hasattr(draws, "strides") else draws)
            if isinstance(draws, tuple) or index.ndim > 1 or (index.dtype == torch.bool and not index.ndim):
                raise InputError("channels are indexed by draw alone: for one BS, see Channels.station")
            draws = index.reshape(-1) if index.numel() else index.long()
        drops = self._drops_among(draws) if self.realizations > 1 else None

        def part(name: str, x: Tensor) -> Tensor:
            if not _by_draw(name, x):
                return x
            if len(x) == len(self):
                return x[draws]
            return x[self._index(draws) // (len(self) // len(x)) if drops is None else drops]

        return self._map(part)

    def _drops_among(self, draws: Any) -> Tensor:
        """The drops that some draws make up."""
        size, index = self.realizations, self._index(draws)
        drops = index[::size] // size
        if not torch.equal(index, (drops.unsqueeze(1) * size + torch.arange(size, device="cpu")).flatten()):
            raise InputError(
                f"these draws would split a drop of {size} realizations: take whole drops, as in [:{size}], or first "
                "regroup the draws, as with replace(realizations=1)"
            )
        return drops

    def _index(self, draws: Any) -> Tensor:
        return torch.arange(len(self), device="cpu")[draws.cpu() if isinstance(draws, Tensor) else draws]

    def _apart(self) -> Channels:
        """The same draws with no drops, for work that treats each draw by itself. Nothing is copied."""
        loose = copy.copy(self)
        loose.realizations, loose.covariance = 1, None
        return loose

    def _each_drop(self) -> Iterator[Channels]:
        return (self[first : first + self.realizations] for first in range(0, len(self), self.realizations))

    def __repr__(self) -> str:
        sizes = self.sizes._asdict()
        if self.wide:
            sizes |= {"subcarriers": self.subcarriers, "user_antennas": self.user_antennas, "streams": self.streams}
        sizes |= {"realizations": self.realizations} if self.realizations > 1 else {}
        listed = ", ".join(f"{name}={size}" for name, size in sizes.items())
        return f"Channels({listed}, dtype={self.direct.dtype}, device={self.direct.device})"

    def to(self, device: torch.device | torch.dtype | str | None = None, dtype: torch.dtype | None = None) -> Channels:
        """Move the channels to another device, or change their precision.

        Args:
            device: such as "cpu" or "cuda". A dtype may stand here too.
            dtype: torch.complex64 or torch.complex128.

        Returns:
            `Channels` with the same values.

        Raises:
            InputError: if the dtype is any other.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        dtype = dtype or self.direct.dtype
        if dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"dtype is {dtype}, but must be torch.complex64 or torch.complex128")

        def moved(_: str, x: Tensor) -> Tensor:
            return x.to(device, dtype if x.is_complex() else dtype.to_real() if x.is_floating_point() else x.dtype)

        return self._map(moved)

    def replace(self, **changes: Any) -> Channels:
        """Make a copy with some arguments changed.

        Args:
            changes: arguments of `Channels`, such as `power="10 dBm"`. One kind of power limit removes the other, and
                so does one form of the reflected link.

        Returns:
            The new `Channels`. They share the tensors that have not changed.

        Raises:
            InputError: if an argument is unknown, or does not fit the others.
        """
        kept = {name: vars(self)[name] for name in (*_BY_DRAW, *LEVELS, "realizations", "covariance", "prelog")}
        kept |= {"estimate": self.estimate, "streams": self._streams}
        kept |= {"estimate_error": self.estimate_error} if self.realizations == 1 else {}
        for name in changes.keys() - kept - {"cascaded_estimate"}:
            raise unknown("argument of Channels", name, kept)
        if any(changes.get(name) is not None for name in ("power", "antenna_power")):
            kept |= {"power": None, "antenna_power": None}
        if changes.keys() & LINKS[1:]:  # Either form of the reflected link ends the other.
            kept["cascaded"] = None
        if changes.get("cascaded") is not None:
            kept |= dict.fromkeys(LINKS[1:])
        if changes.get("estimate", self) is None:
            kept["estimate_error"] = None
        size = checked("realizations", changes.get("realizations", self.realizations), Count)
        for name in _BY_DROP if size != self.realizations and not len(self) % size else ():
            if (x := kept[name]) is not None and _by_draw(name, x) and len(x) > 1:
                # What a drop has goes to each of its parts. Only an error may differ within the new drops.
                x = _once_a_drop(repeated(x, math.lcm(len(x), len(self) // size)), len(self) // size)
                kept[name] = x if name == "covariance" or len(x) == len(self) // size else repeated(x, len(self))
        return Channels(**kept | changes)

    def station(self, index: int) -> Channels:
        """Copy what one BS knows of the network.

        Args:
            index: of the BS, from 0.

        Returns:
            `Channels` with B = 1.
        """
        axes = dict.fromkeys(_ESTIMATED, 2 if self.wide else 1)
        axes |= {"served": 1, "estimate_error": 1, "covariance": -4, "power": -1, "antenna_power": -2}

        def own(name: str, x: Tensor) -> Tensor:
            shared = name not in axes or (name == "irs_ue" and x.ndim < self.direct.ndim)
            return x if shared else x.narrow(axes[name], index, 1).clone()

        return self._map(own)

    def _map(self, change: Callable[..., Tensor], *others: Channels) -> Channels:
        """Channels with `change(name, own tensor, those of the others)` in place of each tensor."""

        def mapped(names: Sequence[str], sources: list[Any]) -> dict[str, Any]:
            return {n: change(n, *(source[n] for source in sources)) for n in names if sources[0][n] is not None}

        changed, every = copy.copy(self), [self, *others]
        vars(changed).update(mapped((*_BY_DRAW, *LEVELS, "covariance"), list(map(vars, every))))
        changed._estimated = self._estimated and {"cascaded": None} | mapped(_ESTIMATED, [x._estimated for x in every])
        return changed


def check_channels(channels: Any) -> None:
    if not isinstance(channels, Channels):
        mend = "call it on network.at(variables)" if hasattr(channels, "at") else "see load_channels"
        raise InputError(f"this takes Channels, not {type(channels).__name__}: {mend}")


def named_links(channels: Channels) -> dict[str, Tensor]:
    """The links that there are: the direct one, and the two hops or the cascaded channel."""
    links = {name: getattr(channels, name) for name in _ESTIMATED}
    return {name: x for name, x in links.items() if name == "direct" or (x is not None and x.numel())}


def _by_draw(name: str, x: Tensor) -> bool:
    """Whether an array leads with the draws or the drops."""
    return name in _BY_DRAW or x.ndim > (4 if name == "covariance" else len(LEVELS[name]))


def _by_drop(name: str, x: Tensor | None, draws: int, realizations: int) -> Tensor | None:
    """An array whose first axis is seen to be the draws or the drops. One entry stands for every drop."""
    if draws % realizations:
        raise InputError(f"realizations is {realizations}, which does not divide the S = {draws} draws into drops")
    if x is not None and len(x) not in (1, draws // realizations, draws):
        raise InputError(f"{name} has {len(x)} entries, but there are {draws} draws in {draws // realizations} drops")
    return x if x is None or len(x) > 1 else repeated(x, draws // realizations)


def _covariance(value: Any, known: dict[str, int], like: Tensor, drops: int) -> Tensor:
    given = as_tensor("covariance", value)
    x = covariances("covariance", given, known, like)
    x = _once_a_drop(x, drops)
    if len(x) not in (1, drops):
        raise InputError(f"covariance is that of {len(x)} drops, but the draws and realizations make {drops}")
    return repeated(x, drops) if given.ndim == 5 else x[0]


def _once_a_drop(x: Tensor, drops: int) -> Tensor:
    """One entry of `x` for each drop, if it has several that are all the same. Otherwise `x` itself."""
    if len(x) <= drops or len(x) % drops:
        return x
    first = x[:: len(x) // drops]
    return first if bool((x.unflatten(0, (drops, -1)) == first.unsqueeze(1)).all()) else x


def _links(direct: Any, bs_irs: Any, irs_ue: Any) -> tuple[Tensor, Tensor, Tensor, dict[str, int]]:
    """The three links, each with a draw axis, and the sizes that they agree on."""
    if (bs_irs is None) != (irs_ue is None):
        raise InputError("bs_irs and irs_ue go together: give both, or neither when there is no IRS")
    given = as_tensor("direct", direct)
    if given.ndim not in (3, 4, 6):
        shapes = "(S,B,K,Nt) or (B,K,Nt) or, with subcarriers and user antennas, (S,F,B,K,Nr,Nt)"
        raise InputError(f"direct has shape {tuple(given.shape)}, but must be {shapes}")
    if given.numel() == 0:
        raise InputError(f"direct has shape {tuple(given.shape)}: it needs a draw, a BS, a user and an antenna")
    f, rows = ("F,", "K,Nr") if given.ndim == 6 else ("", "K")
    dtype = torch.complex64 if given.dtype in (torch.complex64, torch.float32) else torch.complex128
    h = with_draws("direct", given.to(dtype), f"{f}B,{rows},Nt", {})
    known = dict(zip(f"{f}B,{rows},Nt".split(","), h.shape[1:], strict=True))
    if bs_irs is None:
        g, v = (h.new_zeros(1, *(known.get(a, 0) for a in axes.split(","))) for axes in (f"{f}B,M,Nt", f"{f}{rows},M"))
        return h, g, v, known

    g, v = as_tensor("bs_irs", bs_irs).to(h), as_tensor("irs_ue", irs_ue).to(h)
    if given.ndim == g.ndim == v.ndim == 3 and len(given) == len(v) > 1:
        raise InputError(
            f"the first axis, of {len(v)}, is ambiguous: it would be BSs in direct but draws in irs_ue. "
            "For draws of one BS, pass direct[:, None] and bs_irs[:, None]; for BSs, direct[None]"
        )
    if f and g.ndim == 4 and len(h) == len(g) > 1:
        raise InputError(f"bs_irs has shape {tuple(g.shape)}, which is ambiguous: give it as (S,F,B,M,Nt)")
    g = with_draws("bs_irs", g, f"{f}B,M,Nt", known)
    v = with_draws("irs_ue", v, f"{f}{'B,' * (v.ndim == h.ndim)}{rows},M", known | {"M": g.shape[-2]})
    return h, g, v, known


def joined(batch: Sequence[Channels], **_: Any) -> Channels:
    """The draws of several batches, one after another. A DataLoader makes its batches with this."""

    def together(name: str, *arrays: Tensor) -> Tensor:
        if not _by_draw(name, arrays[0]) and all(torch.equal(arrays[0], other) for other in arrays[1:]):
            return arrays[0]
        parts = [(part, x if _by_draw(name, x) else x[None]) for part, x in zip(batch, arrays, strict=True)]
        by_drop = name in _BY_DROP and all(len(x) <= part.drops for part, x in parts)
        return torch.cat([repeated(x, part.drops if by_drop else len(part)) for part, x in parts])

    forms = {(x._streams, x.realizations, x.prelog, *(value is None for value in vars(x).values())) for x in batch}
    if len(forms) > 1:
        raise InputError(
            "draws that differ in their streams, realizations or prelog, or in which arrays they have, "
            "cannot share a batch"
        )
    return batch[0]._map(together, *batch[1:])


default_collate_fn_map[Channels] = joined  # The way that the documentation of default_collate gives.
