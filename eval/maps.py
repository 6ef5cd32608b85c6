"""Networks whose channel is a function of variables, for the benchmark and the manual. Noise and limits are 1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.tensors import gaussian, generator, phasor, uniform


class Map(NamedTuple):
    """The first three arguments of `Tunable`."""

    channel: Callable[..., Tensor]
    start: Tensor
    data: tuple[Tensor, ...]


def _fading(source: torch.Generator, *shapes: tuple[int, ...]) -> list[Tensor]:
    return [gaussian(shape, source) for shape in shapes]


def _angles(source: torch.Generator, *shape: int) -> Tensor:
    return 2 * math.pi * uniform(*shape, source=source).double()


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


def sliding_antennas(draws: int, source: torch.Generator) -> Map:
    """Two BSs whose five antennas each slide along a rail of one wavelength, and six users of four paths."""

    def channel(free: Tensor, gains: Tensor, sines: Tensor) -> Tensor:
        places = 1.5 * torch.arange(5, device=free.device) + 0.5 * free.sin()
        return (gains[..., None] * phasor(2 * math.pi * sines[..., None] * places[:, :, None, None])).sum(3)

    return Map(
        channel, _zeros(draws, 2, 5), (gaussian((draws, 2, 6, 4), source), _angles(source, draws, 2, 6, 4).sin())
    )


def analog_precoder(draws: int, source: torch.Generator) -> Map:
    """One BS with 24 antennas behind five RF chains, and five users."""

    def channel(angles: Tensor, h: Tensor) -> Tensor:
        return (h @ torch.linalg.qr(phasor(angles)).Q.conj())[:, None]

    h = gaussian((draws, 5, 24), source)
    return Map(channel, h.mT.angle(), (h,))


def coupled_row(draws: int, source: torch.Generator) -> Map:
    """A row of 40 elements, each of which passes a part of its wave to its neighbours; three antennas and users."""
    neighbours = 0.3j * torch.diag(torch.ones(39, dtype=torch.float64), 1)

    def channel(angles: Tensor, h: Tensor, g: Tensor, v: Tensor) -> Tensor:
        inverse = torch.diag_embed(phasor(-angles)) - (neighbours + neighbours.T).to(angles.device)
        return (h + 0.15 * v @ torch.linalg.solve(inverse, g)).conj()[:, None]

    return Map(channel, _zeros(draws, 40), (*_fading(source, (draws, 3, 3), (draws, 40, 3), (draws, 3, 40)),))


def two_bounces(draws: int, source: torch.Generator) -> Map:
    """A weak direct link, and a path over two surfaces of 24 elements in turn; four antennas and users."""

    def channel(angles: Tensor, h: Tensor, g: Tensor, between: Tensor, v: Tensor) -> Tensor:
        first, second = phasor(angles)[:, :, None].unbind(1)
        return (0.3 * h + 0.04 * (v * second) @ (between * first) @ g).conj()[:, None]

    shapes = (draws, 4, 4), (draws, 24, 4), (draws, 24, 24), (draws, 4, 24)
    return Map(channel, _zeros(draws, 2, 24), (*_fading(source, *shapes),))


def resonators(draws: int, source: torch.Generator) -> Map:
    """24 lossy resonators on six subcarriers, with one BS of four antennas and three users.

    A variable sets the frequency of a resonance, near which the element's phase turns by nearly 2π.
    """
    band = torch.linspace(-0.7, 0.7, 6, dtype=torch.float64)[:, None]

    def channel(free: Tensor, h: Tensor, g: Tensor, v: Tensor) -> Tensor:
        detuning = band.to(free.device) - 6 * free.sin()[:, None]
        reflection = (1j * detuning - 0.9) / (1j * detuning + 1.1)
        return (h + (v * reflection[:, :, None]) @ g).conj()[:, :, None, :, None]

    echo = phasor(band.view(1, 6, 1, 1))
    shapes = (2, draws, 1, 3, 4), (2, draws, 1, 24, 4), (2, draws, 1, 3, 24)
    return Map(channel, _zeros(draws, 24) + 0.3, tuple((x[0] + x[1] * echo) / 2**0.5 for x in _fading(source, *shapes)))


MAPS = {
    "sliding antennas": sliding_antennas,
    "an analog precoder": analog_precoder,
    "a coupled row": coupled_row,
    "two bounces": two_bounces,
    "resonators": resonators,
}


def drawn(name: str, draws: int, seed: int) -> Map:
    return MAPS[name](draws, generator(seed, list(MAPS).index(name)))
