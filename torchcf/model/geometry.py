"""Where things stand, and how an array responds to a direction. Lengths are in metres."""

import math
from collections.abc import Sequence
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchcf.settings import Finite

Sites = tuple[Annotated[tuple[Finite, ...], Field(min_length=2, max_length=3)], ...]
Area = Annotated[Sites, Field(min_length=2, max_length=2)]
"""Two opposite corners of a box."""

_TAIL = 5.0
"""Standard deviations of the scatterers' angles that are summed over. Beyond them lies a millionth of the power."""
_HARMONICS = 2.0
"""A phase z·sin(angle) has harmonics up to z, which then die out over a few times the cube root of z."""


def points(sites: Sites | Tensor) -> Tensor:
    """Sites as (..., 3), at height 0 unless they have one."""
    if isinstance(sites, Tensor):
        return torch.nn.functional.pad(sites.cpu().double(), (0, max(3 - sites.shape[-1], 0)))
    return torch.tensor([(*site, 0.0)[:3] for site in sites], dtype=torch.float64).reshape(-1, 3)


def on_square(count: int, side: float) -> Sites:
    walks = (divmod(4 * b / count, 1) for b in range(count))
    points = (((0, t), (t, 1), (1, 1 - t), (1 - t, 0))[int(edge)] for edge, t in walks)
    return tuple((side * x, side * y) for x, y in points)


def in_disc(centre: float, radius: float, draws: int, count: int, source: torch.Generator) -> Tensor:
    """(S,count,3), uniform on the ground round (`centre`, `centre`)."""
    area, turn = torch.rand(count, 2, draws, generator=source, dtype=torch.float64).permute(1, 2, 0)
    return points(centre + torch.view_as_real(torch.polar(radius * area.sqrt(), 2 * math.pi * turn)))


def in_box(area: Area, draws: int, count: int, source: torch.Generator) -> Tensor:
    """(S,count,3), uniform between two corners."""
    first, second = points(area)
    return first + (second - first) * torch.rand(count, 3, draws, generator=source, dtype=torch.float64).permute(
        2, 0, 1
    )


def wrapped(way: Tensor, areas: Sequence[Area]) -> Tensor:
    """The shortest ways (…,3) on the torus whose length and width are those of all areas together."""
    corners = points(tuple(corner for area in areas for corner in area))
    size = (corners.amax(0) - corners.amin(0)) * corners.new_tensor([1, 1, 0])
    return way - size * (way / size.where(size > 0, torch.inf)).round()


def steering(way: Tensor, count: int, rows: int, spacing: float) -> Tensor:
    """The response (…,count) in the directions `way` (…,3), of an array whose rows run along y and stack along z."""
    index, columns = torch.arange(count), count // rows
    phase = 2 * math.pi * spacing * (way[..., 1:2] * (index % columns) + way[..., 2:] * (index // columns))
    return torch.complex(phase.cos(), phase.sin())


def local_scattering(way: Tensor, spread: float, count: int, rows: int, spacing: float) -> Tensor:
    """The correlation matrix E[a a^H] (…,count,count) of an array's response a to scatterers around `way` (…,3).

    Their azimuth and elevation are Gaussian, with the standard deviation `spread` in radians. The mean is a sum on an
    even grid, which is exact but for the tails once the grid is finer than the fastest swing of the response.
    """
    swing = 2 * math.pi * spacing * (count // rows + rows - 2)  # The phase across the array, in radians.
    fastest = spread * (swing + _HARMONICS * (1 + swing ** (1 / 3))) + _TAIL
    offsets = torch.linspace(-_TAIL, _TAIL, math.ceil(_TAIL * fastest / math.pi) + 1, dtype=torch.float64)
    weights, offsets = (-offsets.square() / 2).softmax(0), spread * offsets
    x, y, z = way.unsqueeze(-2).unbind(-1)
    overhead = (x == 0) & (y == 0)  # Such a user has no azimuth, and no gradient in it.
    x = x + overhead
    azimuth, elevation = y.atan2(x) + offsets, z.atan2(x.hypot(y) * ~overhead)
    correlation = torch.zeros((), dtype=torch.complex128)
    for weight, tilt in zip(weights, offsets, strict=True):
        flat, up = (elevation + tilt).cos(), (elevation + tilt).sin().expand_as(azimuth)
        response = steering(torch.stack([flat * azimuth.cos(), flat * azimuth.sin(), up], -1), count, rows, spacing)
        correlation = correlation + (response.mT * (weight * weights)) @ response.conj()
    return correlation
