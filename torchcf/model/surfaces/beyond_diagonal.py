"""The surface whose elements are wired to each other."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.blocks import identity
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.surfaces.base import Surface
from torchcf.settings import Count, check_fields
from torchcf.tensors import energy, phasor, to_double

_POLAR_STEPS, _REGULAR = 10, 1e-8
"""Scaled steps converge in nine, up to the condition that this addition leaves a singular block."""


@dataclass(frozen=True, kw_only=True)
class BeyondDiagonal(Surface):
    """A beyond-diagonal surface, whose elements are connected in groups.

    Φ is block diagonal with unitary blocks, and φ (S,M/group,group,group) holds them.

    Args:
        group: the elements of one block; it must divide M. None connects all M.
        symmetric: a reciprocal circuit, for which also Φ = Φ^T.

    Raises:
        InputError: if `group` is not a whole number above 0.

    Example:
        >>> surface = BeyondDiagonal(group=4)
        >>> surface.coefficients(surface.start(torch.ones(5, 32, dtype=torch.complex64))).shape
        torch.Size([5, 8, 4, 4])
    """

    kind: ClassVar[str] = "beyond-diagonal"

    group: Count | None = None
    symmetric: bool = True

    def __post_init__(self) -> None:
        check_fields(self)

    def _group(self, elements: int) -> int:
        if elements % (group := self.group or elements):
            raise InputError(f"group is {group}, but must divide the M = {elements} elements")
        return group

    def count(self, channels: Channels) -> int:
        """Without trying the map, which for a large group takes longer than the refusal that may follow."""
        elements = channels.sizes.elements
        return elements and elements * (self._group(elements) + 1)

    def start(self, phi: Tensor) -> Tensor:
        """For each block a row of phases, over a square matrix that mixes the elements and starts at 0."""
        group = self._group(phi.shape[1])
        return torch.nn.functional.pad(phi.angle().view(len(phi), -1, 1, group), (0, 0, 0, group))

    def coefficients(self, free: Tensor) -> Tensor:
        """S C(X) S, with S diagonal and C(X) = (I + jX)(I − jX)^-1, which is unitary for a Hermitian X."""
        turn, mix = phasor(free[:, :, :1] / 2), free[:, :, 1:] / 4
        skew = torch.complex(torch.zeros_like(mix) if self.symmetric else mix - mix.mT, mix + mix.mT)
        return turn.mT * (2 * torch.linalg.inv_ex(identity(skew) - skew).inverse - identity(skew)) * turn

    def slope(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        """In closed form, since autograd takes a quarter of a round: dC = ½ (C + I) j dX (C + I)."""
        turn, by_turn = phasor(free[:, :, :1] / 2), (pull * phi).imag
        both = (phi + torch.diag_embed(turn[:, :, 0].square())).mT  # (S (C + I) S)^T
        by_skew = both @ pull.to(both.dtype) @ both / (8 * turn.mT * turn)
        by_mix = -(by_skew + by_skew.mT).imag
        if not self.symmetric:
            by_mix = by_mix + (by_skew - by_skew.mT).real
        return torch.cat([(by_turn + by_turn.mT).sum(2, keepdim=True) / -2, by_mix], 2)

    def stiffness(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        """A block turns as a whole, so all its numbers are about as stiff as the pull on one of its rows."""
        size = torch.linalg.matrix_norm(pull) / phi.shape[2] ** 0.5
        return super().stiffness(size, torch.ones_like(size), size)[:, :, None, None].expand_as(free)

    def _projected(self, links: Links, w: Tensor, phi: Tensor) -> Tensor:
        """The unitary factor of each block, by Newton's method, since an SVD has no gradient at a unitary matrix."""
        blocks = to_double((phi + phi.mT) / 2 if self.symmetric else phi)
        blocks = blocks + _REGULAR * identity(blocks)
        for _ in range(_POLAR_STEPS):
            inverse = torch.linalg.inv_ex(blocks).inverse.mH
            scale = (energy(inverse) / energy(blocks)) ** 0.25
            blocks = (scale * blocks + inverse / scale) / 2
        return blocks.to(phi)

    def violations(self, phi: Tensor) -> dict[str, Tensor]:
        symmetry = {"a block of phi differs from its transpose": (phi - phi.mT).abs()} if self.symmetric else {}
        return {"a block of phi differs from a unitary one": (phi.mH @ phi - identity(phi)).abs()} | symmetry
