"""The ideal passive surface."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.surfaces.base import Surface
from torchcf.tensors import phasor, unit


@dataclass(frozen=True)
class Passive(Surface):
    """The ideal passive surface, whose elements only turn the phase. It is the default of every method.

    Φ = diag(φ) with |φ_m| = 1, and θ = conj(φ).

    Example:
        >>> import torch
        >>> Passive().coefficients(torch.zeros(1, 2))
        tensor([[1.+0.j, 1.+0.j]])
    """

    kind: ClassVar[str] = "passive"
    takes_bits: ClassVar[bool] = True

    def start(self, phi: Tensor) -> Tensor:
        return phi.angle()

    def coefficients(self, free: Tensor) -> Tensor:
        return phasor(free)

    def violations(self, phi: Tensor) -> dict[str, Tensor]:
        return {"|theta| differs from 1": (phi.abs() - 1).abs()}

    def _projected(self, links: Links, w: Tensor, phi: Tensor) -> Tensor:
        return unit(phi) if type(self) is Passive else super()._projected(links, w, phi)

    def slope(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        return -(pull * phi).imag
