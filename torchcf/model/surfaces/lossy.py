"""The surface whose loss depends on its phase."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchcf.model.surfaces.base import Surface
from torchcf.settings import Finite, Fraction, NonNegative, check_fields
from torchcf.tensors import NEGLIGIBLE, phasor


@dataclass(frozen=True, kw_only=True)
class Lossy(Surface):
    r"""A surface whose elements lose some amplitude, by an amount that depends on their phase.

    .. math:: |\phi| = \beta + (1 - \beta) \left(\frac{\sin(\angle\phi - \psi) + 1}{2}\right)^\alpha

    Each argument may be a tensor, which then gets a gradient.

    Args:
        floor: the least amplitude β.
        offset: the shift ψ of the curve, in radians.
        steepness: its exponent α.

    Raises:
        InputError: if an argument is out of range.

    Example:
        >>> import torch
        >>> Lossy(floor=0.5, offset=0, steepness=1).coefficients(torch.zeros(1, 1)).abs()
        tensor([[0.7500]])
    """

    kind: ClassVar[str] = "lossy"
    takes_bits: ClassVar[bool] = True

    floor: Fraction = 0.2
    offset: Finite = 1.351
    steepness: NonNegative = 1.6

    def __post_init__(self) -> None:
        check_fields(self, tensors=("floor", "offset", "steepness"))

    def start(self, phi: Tensor) -> Tensor:
        return phi.angle()

    def coefficients(self, free: Tensor) -> Tensor:
        rise = (((free - self.offset).sin() + 1) / 2).clamp_min(NEGLIGIBLE)
        return (self.floor + (1 - self.floor) * rise**self.steepness) * phasor(free)

    def violations(self, phi: Tensor) -> dict[str, Tensor]:
        off = (phi - self.coefficients(phi.angle())).abs()
        return {"|phi| differs from the amplitude at its phase": off.where(phi != 0, self.floor)}
