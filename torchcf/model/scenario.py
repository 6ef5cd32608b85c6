"""The statistical channel model: geometry, path loss, fading and estimation error."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Annotated, Any, Literal

import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from torchcf.errors import GradientWarning, InputError, unknown
from torchcf.limits import check_device
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Channels, Sizes, joined
from torchcf.model.estimates import with_estimate
from torchcf.model.fading import Fading
from torchcf.model.geometry import Area, Sites
from torchcf.model.idle_fields import idle_fields
from torchcf.model.layout import Layout, layout_of, sites_of, with_receivers_at
from torchcf.model.pilots.cache import pilots_of
from torchcf.model.pilots.estimators import Known
from torchcf.model.pilots.observation import Statistics, clusters_of_pilots
from torchcf.model.pilots.pilots import Pilots
from torchcf.model.pilots.settings import PilotSettings, as_mapping
from torchcf.model.presets import PRESETS
from torchcf.no_effect import warn_of_no_effect
from torchcf.settings import (
    Count,
    Finite,
    Fraction,
    Natural,
    NonNegative,
    Positive,
    Watts,
    brief_signature,
    check_fields,
    checked,
    from_mapping,
    ratio,
)
from torchcf.tensors import generator, on_the_cpu, tree_map, unheard_of_seed

Taps = Annotated[tuple[tuple[NonNegative, Finite], ...], Field(min_length=1)]

_DROP_STREAM = 13
"""The first stream of a seed beyond those of the sites, the links and the pilots."""
_ROUNDING = 1e-5
"""Relative. Draws in single precision are this close to those of the same seed in double."""


@brief_signature
@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A random network: where its BSs, users and surfaces stand, and how its channels fade.

    The defaults are the preset `paper`. BSs stand evenly on the edge of a square of side 2·`distance`, from the corner
    (0, 0). Users and surfaces fall uniformly in a disc at its centre. Lengths are in metres, and a link of length d has
    the mean gain g·d^(−exponent). Direct links are Rayleigh, and the others Rician.

    Args:
        stations: the number B of base stations (BS).
        users: the number K of users.
        antennas: the number Nt of antennas at each BS.
        surfaces: the number of surfaces, which may be 0.
        elements: the number N of elements on each surface.
        antenna_rows: the rows of a BS's array. More than 1 makes it planar: rows run along y, and stack along z.
        element_rows: the rows of a surface, likewise.
        spacing: between antennas and between elements, in wavelengths.
        power: the limit of each BS, in watts or as text in dBm, dBW, mW or W. One value or B.
        noise: the noise power of each user, likewise. One value or K. The default is −84 dBm.
        weights: the weight of each user's rate, K values. By default all are 1.
        serving: how many of its strongest BSs serve each user; by default all. With `pilots`, each BS serves the
            strongest user of each pilot sequence, and each user has its strongest BS too.
        distance: half the side of the square on whose edge the BSs stand.
        radius: of the disc in which users and surfaces fall. By default half of `distance`.
        min_distance: shorter links count as this long.
        station_sites: a fixed (x, y) or (x, y, z) for each BS.
        user_sites: the same for each user.
        surface_sites: the same for each surface.
        direct_gain_db: the gain g at 1 m of a link from a BS to a user.
        bs_irs_gain_db: that of a link from a BS to a surface.
        irs_ue_gain_db: that of a link from a surface to a user. `strong-irs` sets it to 0.
        reflection_db: the loss of a reflection, which is added to the link from a surface to a user.
        direct_exponent: the path-loss exponent from a BS to a user.
        bs_irs_exponent: that from a BS to a surface.
        irs_ue_exponent: that from a surface to a user.
        rician_factor: of both links of a surface, linear or as text such as `13 dB`. 0 is Rayleigh fading.
        csi_error: the error ε of an estimate. Solvers see √(1−ε) h + √ε e, with e Gaussian at the link's own power, and
            are scored on h.
        subcarriers: the number F of subcarriers. More than 1 makes the network wide.
        bandwidth: in hertz, over which the subcarriers are spread evenly.
        delay_profile: pairs of a delay in seconds and a power in dB, which are scaled to sum to 1. By default 0, 50,
            150 and 300 ns at 0, −3, −8 and −15 dB.
        user_antennas: the number Nr of antennas of each user, in a row along y. More than 1 makes the network wide.
        streams: the number D of streams for each user. By default min(Nr, B·Nt).
        antenna_limits: true lets each antenna send `power` / Nt at most, and makes the network wide.
        side: which side of a STAR surface each user is on: `alternate`, `random`, or K values of 0 and 1. It does not
            move the users.
        shadowing_db: the standard deviation of each link's log-normal shadowing.
        blockage: the chance that a link is blocked, so that its gain is 0.
        weight_spread_db: the standard deviation of log-normal factors on the weights. One call of `draw` has one set.
        irs_ue_per_station: true gives each BS a link v from the surfaces to the users, with fading of its own.
        station_area: two opposite corners of a box in which the BSs fall uniformly, anew for each draw. Fixed sites win
            over an area, and both over `distance` and `radius`.
        user_area: the same for the users.
        surface_area: the same for the surfaces.
        wrap_around: true measures lengths on a torus, so that no user is at an edge. It is as long and as wide as the
            areas together, without that of surfaces which do not exist.
        csi_error_known: true adds the `estimate_error` that goes with `csi_error`.
        pilots: the keys of `Pilots`, such as `{length: 15}`. Solvers then see the estimate that those give.
        receiver_sites: the sites of further receivers of weight 0, on the line of sight, for caps and floors on
            received power.
        realizations: the number R of fading states in each drop. Sites, shadowing, blockage, pilot sequences and
            clusters stay within a drop, and `draw` counts drops.
        angular_spread: in degrees, for correlated fading. A direct link's scatterers are then Gaussian in azimuth and
            elevation around its line of sight, as the BS sees them.
        coherence: the symbols of a coherence block. With the length of the `pilots`, it sets the pre-log factor.

    Raises:
        InputError: if a field is out of range, has the wrong number of entries, or does not go with another.

    Example:
        >>> Scenario.preset("strong-irs", users=6, power="10 dBm").draw(100, seed=0).sizes
        Sizes(draws=100, stations=4, users=6, antennas=8, elements=48)
    """

    stations: Count = 4
    users: Count = 4
    antennas: Count = 8
    surfaces: Natural = 3
    elements: Count = 16
    antenna_rows: Count = 1
    element_rows: Count = 1
    spacing: Positive = 0.5
    power: Watts | tuple[Watts, ...] = 1e-3
    noise: Watts | tuple[Watts, ...] = 10**-11.4
    weights: tuple[NonNegative, ...] | None = None
    serving: Count | Literal["pilots"] | None = None
    distance: Positive = 50.0
    radius: NonNegative | None = None
    min_distance: Positive = 1.0
    station_sites: Sites | None = None
    user_sites: Sites | None = None
    surface_sites: Sites | None = None
    direct_gain_db: Finite = -32.0
    bs_irs_gain_db: Finite = -32.0
    irs_ue_gain_db: Finite = -32.0
    reflection_db: Finite = -10.0
    direct_exponent: NonNegative = 3.0
    bs_irs_exponent: NonNegative = 2.0
    irs_ue_exponent: NonNegative = 2.0
    rician_factor: Annotated[NonNegative, BeforeValidator(ratio)] = 1.0
    csi_error: Fraction = 0.0

    subcarriers: Count = 1
    bandwidth: Positive = 20e6
    delay_profile: Taps = ((0.0, 0.0), (50e-9, -3.0), (150e-9, -8.0), (300e-9, -15.0))
    user_antennas: Count = 1
    streams: Count | None = None
    antenna_limits: bool = False
    side: Literal["alternate", "random"] | tuple[Annotated[Natural, Field(le=1)], ...] | None = None

    shadowing_db: NonNegative = 0.0
    blockage: Fraction = 0.0
    weight_spread_db: NonNegative = 0.0
    irs_ue_per_station: bool = False

    station_area: Area | None = None
    user_area: Area | None = None
    surface_area: Area | None = None
    wrap_around: bool = False
    csi_error_known: bool = False
    pilots: Any = None
    receiver_sites: Sites | None = None

    realizations: Count = 1
    angular_spread: Annotated[NonNegative, Field(le=180)] | None = None
    coherence: Count | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        owners = {"power": "stations", "noise": "users", "weights": "users", "side": "users"}
        owners |= {f"{kind}_sites": f"{kind}s" for kind in ("station", "user", "surface")}
        for name, owner in owners.items():
            value, count = getattr(self, name), getattr(self, owner)
            if isinstance(value, tuple) and len(value) != count:
                raise InputError(f"{name} has {len(value)} entries, but {owner} is {count}: make them agree")
        for kind in ("antenna", "element"):
            if getattr(self, f"{kind}s") % getattr(self, f"{kind}_rows"):
                raise InputError(f"{kind}_rows must divide {kind}s, which is {getattr(self, f'{kind}s')}")
        if (self.streams or 1) > min(self.user_antennas, self.stations * self.antennas):
            raise InputError(f"streams is {self.streams}, more than user_antennas or than all BSs' antennas")
        if self.wrap_around and not self._areas:
            raise InputError("wrap_around takes the size of its torus from the areas: give station_area or user_area")
        if self.pilots is None:
            for name in ["serving: pilots"] * (self.serving == "pilots") + ["coherence"] * bool(self.coherence):
                raise InputError(f"{name} follows from the pilots, and there are none: give pilots, or change it")
        else:
            object.__setattr__(self, "pilots", PilotSettings.of(self.pilots))
            self._prelog(self.pilots.length)
            others = {"csi_error": self.csi_error, "a wide network": self._wide, "receiver_sites": self.receiver_sites}
            for other in (name for name, present in others.items() if present):
                raise InputError(f"pilots do not go with {other}: remove one of the two")
            Pilots(**dataclasses.asdict(self.pilots))._prepare(
                Sizes(1, self.stations, self.users, self.antennas, self.surfaces * self.elements)
            )

    @property
    def _wide(self) -> bool:
        return self.subcarriers > 1 or self.user_antennas > 1 or self.antenna_limits

    @property
    def _areas(self) -> list[Area]:
        """The areas that make the torus. That of surfaces which do not exist counts only if it is the only one."""
        areas = [area for area in (self.station_area, self.user_area) if area]
        return [*areas, self.surface_area] if self.surface_area and (self.surfaces or not areas) else areas

    @classmethod
    def preset(cls, name: str, /, **changes: Any) -> "Scenario":
        """Make a named scenario, with any of its fields changed.

        Args:
            name: "paper", "strong-irs", "cell-free", "demir" or "jiang".
            changes: the fields that differ. Of `pilots`, only the keys that are given change.

        Returns:
            The `Scenario`.

        Raises:
            InputError: if the name or a field is unknown, or a value is out of range.
        """
        if name not in PRESETS:
            raise unknown("preset", name, PRESETS)
        return from_mapping(cls, _merged(PRESETS[name], changes), "scenario key")

    def replace(self, **changes: Any) -> "Scenario":
        """Make a copy with some fields changed.

        Args:
            changes: the fields that differ. Of `pilots`, only the keys that are given change.

        Returns:
            The new `Scenario`.

        Raises:
            InputError: if a field is unknown, or a value is out of range.
        """
        return from_mapping(type(self), _merged(dataclasses.asdict(self), changes), "scenario key")

    def footprint(self, draws: int) -> int:
        """Roughly how many complex numbers `draw` holds at its peak."""
        elements, rows = self.surfaces * self.elements, self.users * self.user_antennas
        heard = rows * elements * (self.stations if self.irs_ue_per_station else 1)
        layers = self.subcarriers + (len(self.delay_profile) if self.subcarriers > 1 else 0)
        direct, subframes = self.stations * self.antennas * rows, self.pilots and self.pilots.split(self.users)[1]
        draw = layers * (direct + self.stations * self.antennas * elements + heard)
        draw += direct * (1 + elements + subframes) if subframes else 0
        drop = self.realizations * draw
        if self.realizations > 1 or self.angular_spread is not None:
            drop += 4 * direct * self.antennas  # Its covariances, and the work on them.
        # Drops are made one at a time, and are held twice while they are joined.
        return 4 * draws * drop if self.realizations == 1 else (4 + 2 * draws) * drop

    def draw(
        self,
        draws: int,
        seed: int,
        *,
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
        surface_sites: Tensor | None = None,
        user_sites: Tensor | None = None,
        station_sites: Tensor | None = None,
        pilots: Pilots | None = None,
    ) -> Channels:
        """Draw random channels. A seed gives the same ones on every device and in both precisions.

        The sites and each link have random numbers of their own, so a sweep over Nt, N or the power keeps its geometry.
        A prior or learned patterns are fitted at the first call, and kept for the process. They are fitted to the given
        sites, if all draws share those.

        Args:
            draws: how many networks to draw. With `realizations`, each is a drop.
            seed: of all random numbers.
            dtype: torch.complex64 or torch.complex128.
            device: where the tensors go.
            surface_sites: in place of that field, in metres, as (count,2) or (count,3) with any draws in front.
                Gradients reach them.
            user_sites: likewise.
            station_sites: likewise.
            pilots: `Pilots` of your own, in place of that field.

        Returns:
            `Channels` of S = `draws` × `realizations` draws, with the powers and the noise in watts.

        Raises:
            InputError: if `draws` or `seed` is no whole number in range, or sites have the wrong shape.
        """
        draws, seed = checked("draws", draws, Count), checked("seed", seed, Natural)
        check_device(torch.device(device))
        warn_of_no_effect(idle_fields(self))
        if pilots is None and self.pilots is not None:
            pilots = self._pilots_at(station_sites=station_sites, user_sites=user_sites, surface_sites=surface_sites)
        parts = self._parts(draws, seed, pilots, station_sites, user_sites, surface_sites)
        drops = [part.to(device, dtype) for part in parts]
        return drops[0] if len(drops) == 1 else joined(drops)

    def _pilots_at(self, **given: Any) -> Pilots:
        """The pilots of the field, with any prior and patterns fitted to the sites that `draw` was given."""
        fitted = self.pilots.estimator in ("lmmse", "mixture") or self.pilots.patterns == "learned"
        fields = {}
        for name, sites in given.items():
            if sites is None or not fitted:
                continue
            sites = as_tensor(name, sites)
            sites = sites_of(
                self, name.removesuffix("_sites"), sites, len(sites) if sites.ndim == 3 else 1, generator(0)
            )
            mend = "fit `Pilots` yourself, and give them as pilots="
            if (sites != sites[0]).any():
                doubt = "so the prior is that of the scenario's own sites, and may understate its error"
                warnings.warn(f"{name} differ by draw, {doubt}: {mend}", stacklevel=3)
                continue
            if sites.requires_grad:
                doubt = "and the gradient holds it fixed"
                warnings.warn(f"the prior is fitted anew to these {name}, {doubt}: {mend}", GradientWarning, 3)
            fields[name] = sites[0].tolist()
        return pilots_of(self.replace(**fields) if fields else self)

    def add_receivers(self, channels: Channels, sites: Any, seed: int | None = None) -> Channels:
        """Add receivers of weight 0 after the users, on the line of sight of the BSs and the surfaces.

        Args:
            channels: drawn or loaded. The scenario gives their geometry and their path loss.
            sites: (n,2) or (n,3), in metres. A tensor gets a gradient.
            seed: that of the draws, where the scenario drops its BSs or its surfaces at random. The channels must then
                be all that one call of `draw` gave, since the sites depend on the count of draws too.

        Returns:
            `Channels` with K + n receivers.

        Raises:
            InputError: if the channels have other sizes than the scenario, or are not the draws of the seed.
        """
        own = self.stations, self.antennas, self.user_antennas, self.surfaces * self.elements
        if own != (
            found := (channels.sizes.stations, channels.sizes.antennas, channels.user_antennas, channels.sizes.elements)
        ):
            raise InputError(f"the scenario has (B, Nt, Nr, M) = {own}, but the channels have {found}")
        if (self.station_area and not self.station_sites) or (self.surfaces and not self.surface_sites):
            self._check_drawn(channels, seed)
        return with_receivers_at(self, channels, sites, checked("seed", seed or 0, Natural))

    def _check_drawn(self, channels: Channels, seed: int | None) -> None:
        """Refuse channels whose BSs and surfaces do not stand where this seed puts them."""
        cause = "the BSs or the surfaces stand at random"
        if seed is None:
            raise InputError(f"{cause}: give their sites to the scenario, or the seed of the draws")
        if channels.cascaded is not None:  # `with_receivers` refuses them.
            return
        layouts = self._layouts(channels.drops, checked("seed", seed, Natural))
        own = joined([self._faded(layout, self.realizations, key, terms, False)[0] for layout, key, terms in layouts])
        drawn, given = own.bs_irs, channels.bs_irs
        if not self.surfaces:  # The first user's links then show where the BSs stand.
            drawn, given = (x.direct.select(3 if x.wide else 2, 0) for x in (own, channels))
        if drawn.shape != given.shape or (drawn - given.detach().cpu()).norm() > _ROUNDING * drawn.norm():
            raise InputError(
                f"{cause}, and these channels are not what draw({channels.drops}, seed={seed}) gives: add the "
                "receivers before you slice or change the draws, or give the scenario receiver_sites"
            )

    def _parts(self, draws: int, seed: int, pilots: Pilots | None, *sites: Any) -> Iterator[Channels]:
        """The draws on the CPU in double precision: all at once or, with realizations, one drop at a time."""
        for layout, own_seed, terms in self._layouts(draws, seed, *sites):
            # The sequences of a drop, and the clusters that follow from them, go by the mean gains.
            wanted = pilots is not None and (
                type(pilots.estimator) is Known or self.realizations > 1 or self.serving == "pilots"
            )
            channels, statistics = self._faded(layout, self.realizations, own_seed, terms, wanted)
            if pilots is None:
                channels = with_estimate(channels, self.csi_error, own_seed, self.elements, self.csi_error_known)
            else:
                channels = self._sounded(channels, pilots, statistics, own_seed)
            if self.receiver_sites:
                channels = with_receivers_at(
                    self, channels, self.receiver_sites, seed, layout.stations, layout.surfaces
                )
            yield channels

    def _sounded(self, channels: Channels, pilots: Pilots, statistics: Statistics | None, seed: int) -> Channels:
        """The channels with the estimate, the pre-log factor and any clusters that these pilots give."""
        changes: dict[str, Any] = {"prelog": self._prelog(pilots.options.length)} if self.coherence else {}
        if self.serving == "pilots" and statistics is not None:
            changes["served"] = clusters_of_pilots(statistics.gains.detach(), pilots.options.split(self.users)[0])
        return pilots._estimated(channels.replace(**changes) if changes else channels, statistics, seed)

    def _prelog(self, length: int) -> float:
        if self.coherence is not None and length >= self.coherence:
            raise InputError(
                f"the pilots' length is {length}, which leaves no data in a coherence block of {self.coherence} "
                "symbols: shorten them, or raise coherence"
            )
        return 1 - length / (self.coherence or math.inf)

    def _truth(self, draws: int, seed: int, statistics: bool = False) -> tuple[Channels, Statistics | None]:
        """Independent draws with no estimate, to fit pilots to, and their `statistics` if those are wanted."""
        return self._faded(layout_of(self, draws, seed), 1, seed, self._terms(draws, seed), statistics)

    def _layouts(self, draws: int, seed: int, *sites: Any) -> Iterator[tuple[Layout, int, dict[str, Any]]]:
        """For each part of the draws: its layout, the seed of its fading, and its other arguments of `Channels`."""
        layout, terms = layout_of(self, draws, seed, *sites), self._terms(draws, seed)
        if self.realizations == 1:
            yield layout, seed, terms
            return
        for drop in range(draws):
            own = terms | ({"side": terms["side"][drop]} if self.side == "random" else {})
            yield tree_map(itemgetter(slice(drop, drop + 1)), layout), unheard_of_seed(seed, _DROP_STREAM, drop), own

    @on_the_cpu
    def _faded(
        self, layout: Layout, realizations: int, seed: int, terms: dict[str, Any], statistics: bool
    ) -> tuple[Channels, Statistics | None]:
        """The true channels of a layout, and the `statistics` of a narrow network if they are wanted."""
        fading, gain = Fading(self, layout), layout.amplitude
        direct, bs_irs, irs_ue = fading.links(len(gain) * realizations, seed)
        if not self._wide:
            direct, bs_irs, irs_ue = direct[:, 0, ..., 0, :], bs_irs[:, 0], irs_ue[:, 0, ..., 0, :]
        if isinstance(self.serving, int):
            terms = terms | {"served": gain.argsort(dim=1, descending=True, stable=True).argsort(dim=1) < self.serving}
        if realizations > 1 or self.angular_spread is not None:
            terms = terms | {"realizations": realizations, "covariance": fading.covariance}
        channels = Channels(direct, bs_irs, irs_ue.contiguous(), **terms)
        return channels, fading.statistics() if statistics and not self._wide else None

    @on_the_cpu
    def _terms(self, draws: int, seed: int) -> dict[str, Any]:
        """The arguments of `Channels` beside the links and the mask."""
        spread = self.weight_spread_db * torch.randn(self.users, generator=generator(seed, 9), dtype=torch.float64)
        weights = spread.new_tensor(self.weights or 1.0) * 10 ** (spread / 10)
        side: Any = self.side
        if side == "alternate":
            side = torch.arange(self.users) % 2
        elif side == "random":
            side = torch.randint(2, (draws, self.users), generator=generator(seed, 10))
        terms = {"noise": self.noise, "weights": weights, "streams": self.streams, "side": side}
        if not self.antenna_limits:
            return terms | {"power": self.power}
        shares = spread.new_tensor(self.power).reshape(-1, 1) / self.antennas
        return terms | {"antenna_power": shares.expand(self.stations, self.antennas)}


def _merged(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Keys of `pilots` change one by one, given as a mapping or as "pilots.length"."""
    merged = dict(fields)
    for key, value in changes.items():
        name, _, part = key.partition(".")
        if name == "pilots" and (part or value is not None):
            key, value = name, as_mapping(merged.get(name) or {}) | ({part: value} if part else as_mapping(value))
        merged[key] = value
    return merged
