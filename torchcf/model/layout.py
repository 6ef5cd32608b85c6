"""The large-scale part of a scenario: where things stand, and the mean gains of the links between them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Channels
from torchcf.model.geometry import Sites, in_box, in_disc, on_square, points, steering, wrapped
from torchcf.model.receivers import with_receivers
from torchcf.settings import checked
from torchcf.tensors import generator, on_the_cpu, repeated

if TYPE_CHECKING:
    from torchcf.model.scenario import Scenario


class Hop(NamedTuple):
    """The links between some arrays and the surfaces."""

    amplitude: Tensor  # the root of the mean gain, (S,arrays,surfaces)
    sight: Tensor  # the line of sight, (S,arrays,surfaces,N,antennas)


class Layout(NamedTuple):
    """What stays while the channels fade. Each entry of S is one drop."""

    stations: Tensor  # their sites, (S,B,3)
    surfaces: Tensor
    amplitude: Tensor  # the root of each direct link's mean gain, (S,B,K)
    direction: Tensor  # from each BS to each user, (S,B,K,3)
    bs_irs: Hop
    irs_ue: Hop


@on_the_cpu
def layout_of(
    scenario: "Scenario",
    draws: int,
    seed: int,
    station_sites: Any = None,
    user_sites: Any = None,
    surface_sites: Any = None,
) -> Layout:
    """Draw the sites, the path losses and the shadowing. Sites that are given take the place of the scenario's."""
    stations = sites_of(scenario, "station", station_sites, draws, generator(seed))
    users = sites_of(scenario, "user", user_sites, draws, generator(seed, 0))
    surfaces = sites_of(scenario, "surface", surface_sites, draws, generator(seed, 1))
    direct = path_loss(scenario, stations, users, scenario.direct_gain_db, scenario.direct_exponent, generator(seed, 6))

    gain, way = path_loss(
        scenario, stations, surfaces, scenario.bs_irs_gain_db, scenario.bs_irs_exponent, generator(seed, 7)
    )
    first_hop = Hop(gain, line_of_sight(scenario, way, scenario.antennas, scenario.antenna_rows))

    gain_db = scenario.irs_ue_gain_db + scenario.reflection_db
    gain, way = path_loss(scenario, users, surfaces, gain_db, scenario.irs_ue_exponent, generator(seed, 8))
    sight = line_of_sight(scenario, way, scenario.user_antennas, 1)
    if scenario.irs_ue_per_station:
        gain, sight = gain[:, None], sight[:, None].expand(-1, scenario.stations, *sight.shape[1:])
    return Layout(stations, surfaces, *direct, first_hop, Hop(gain, sight))


@on_the_cpu
def with_receivers_at(
    scenario: "Scenario", channels: Channels, sites: Any, seed: int, stations: Any = None, surfaces: Any = None
) -> Channels:
    """The channels with receivers at `sites`, which have a line of sight to the BSs and the surfaces of the seed."""
    sites = as_tensor("sites", sites) if isinstance(sites, Tensor) else checked("sites", sites, Sites)
    if isinstance(sites, Tensor) and (sites.ndim != 2 or sites.shape[1] not in (2, 3)):
        raise InputError(f"sites has shape {tuple(sites.shape)}, but must be (n,2) or (n,3)")
    clear, draws, unused = scenario.replace(shadowing_db=0, blockage=0), channels.drops, generator(0)
    receivers = points(sites).expand(draws, -1, -1)
    stations = sites_of(scenario, "station", stations, draws, generator(seed))
    gain, way = path_loss(clear, stations, receivers, scenario.direct_gain_db, scenario.direct_exponent, unused)
    sent = steering(way, scenario.antennas, scenario.antenna_rows, scenario.spacing)
    direct = (
        gain[..., None, None]
        * steering(-way, scenario.user_antennas, 1, scenario.spacing).conj()[..., None]
        * sent[..., None, :]
    )

    surfaces = sites_of(scenario, "surface", surfaces, draws, generator(seed, 1))
    gain, way = path_loss(
        clear, receivers, surfaces, scenario.irs_ue_gain_db + scenario.reflection_db, scenario.irs_ue_exponent, unused
    )
    irs_ue = (gain[..., None, None] * line_of_sight(scenario, way, scenario.user_antennas, 1)).flatten(-3, -2).mT
    return with_receivers(channels, repeated(direct, len(channels)), repeated(irs_ue, len(channels)))


def sites_of(scenario: "Scenario", kind: str, given: Any, draws: int, source: torch.Generator) -> Tensor:
    """The sites (S,count,3) of a kind: those given, those of its fields, or its default ones."""
    name, shape = f"{kind}_sites", (draws, getattr(scenario, f"{kind}s"))
    sites = getattr(scenario, name) if given is None else as_tensor(name, given)
    if sites is None and (area := getattr(scenario, f"{kind}_area")):
        return in_box(area, *shape, source)
    if sites is None and kind == "station":
        sites = on_square(scenario.stations, 2 * scenario.distance)
    shapes = [(*front, size) for front in (shape[1:], shape) for size in (2, 3)]
    if isinstance(sites, Tensor) and (sites.is_complex() or sites.shape not in shapes):
        raise InputError(f"{name} must have the shape ({shape[1]},2) or ({shape[1]},3), with any draws in front")
    if sites is not None:
        return points(sites).expand(*shape, 3)
    return in_disc(
        scenario.distance, scenario.distance / 2 if scenario.radius is None else scenario.radius, *shape, source
    )


def path_loss(
    scenario: "Scenario", starts: Tensor, ends: Tensor, gain_db: float, exponent: float, source: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The mean amplitude (S,I,J) and direction (S,I,J,3) from each start to each end."""
    way = ends.unsqueeze(-3) - starts.unsqueeze(-2)
    way = wrapped(way, scenario._areas) if scenario.wrap_around else way
    length = way.square().sum(-1).clamp_min(scenario.min_distance**2).sqrt()
    shadow = 10 ** (scenario.shadowing_db * torch.randn(length.shape, generator=source, dtype=length.dtype) / 20)
    clear = torch.rand(length.shape, generator=source, dtype=length.dtype) >= scenario.blockage
    gain = 10 ** (gain_db / 20) * length ** (-exponent / 2) * shadow * clear
    return gain, torch.nn.functional.normalize(way, dim=-1)


def line_of_sight(scenario: "Scenario", way: Tensor, count: int, rows: int) -> Tensor:
    """The line of sight (…,N,count) to a surface from an array of `count` antennas."""
    arrival = steering(-way, scenario.elements, scenario.element_rows, scenario.spacing)
    return arrival[..., None] * steering(way, count, rows, scenario.spacing)[..., None, :].conj()
