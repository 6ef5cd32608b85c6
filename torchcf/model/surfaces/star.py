"""The surface that reflects and transmits at once."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.surfaces.base import Surface
from torchcf.settings import check_fields
from torchcf.tensors import abs2, phasor, unit


@dataclass(frozen=True, kw_only=True)
class STAR(Surface):
    """A STAR surface, which reflects to the users on one side and transmits to those on the other.

    φ = (r, t) is (S,2,M), with |r|² + |t|² = 1. User k sees diag(r) if its `side` is 0, and diag(t) if it is 1.

    Args:
        coupled: lossless passive elements, for which also Re(r t*) = 0.

    Raises:
        InputError: if `coupled` is neither true nor false.

    Example:
        >>> star = STAR(coupled=True)
        >>> star.coefficients(star.start(torch.ones(5, 16, dtype=torch.complex64))).shape
        torch.Size([5, 2, 16])
    """

    kind: ClassVar[str] = "star"

    coupled: bool = False

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, phi: Tensor) -> Tensor:
        """The phase of r, the angle that splits the power, here evenly, and, unless it is tied, the phase of t."""
        angle = phi.angle()
        return torch.stack([angle, torch.full_like(angle, math.pi / 4), *[angle] * (not self.coupled)], 1)

    def coefficients(self, free: Tensor) -> Tensor:
        turn, split = phasor(free[:, 0]), free[:, 1]
        return torch.stack([turn * split.cos(), (1j * turn if self.coupled else phasor(free[:, 2])) * split.sin()], 1)

    def _projected(self, links: Links, w: Tensor, phi: Tensor) -> Tensor:
        reflected, passed = phi.unbind(1)
        if self.coupled:
            quadrature = 1j * unit(reflected)
            passed = quadrature * (passed * quadrature.conj()).real
        phi = torch.stack([reflected + (abs2(reflected) + abs2(passed) == 0), passed], 1)
        return phi * abs2(phi).sum(1, keepdim=True).rsqrt()

    def violations(self, phi: Tensor) -> dict[str, Tensor]:
        coupling = {"Re(r t*) differs from 0": (phi[:, 0] * phi[:, 1].conj()).real.abs()} if self.coupled else {}
        return {"|r|² + |t|² differs from 1": (abs2(phi).sum(1) - 1).abs()} | coupling
