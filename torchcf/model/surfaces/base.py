"""What a solver needs to know of a surface."""

import dataclasses
import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.wirings import wiring_of
from torchcf.settings import check_tensors, inherited_before
from torchcf.tensors import NEGLIGIBLE, abs2, differentiate, leaves, phasor

_WITHIN = 1e-6
"""A violation that is only rounding, in single precision."""


class Surface:
    """The base of all surfaces: a differentiable map from free real numbers to the coefficients φ.

    A user's row is h^H + v^H Φ G. The shape of φ says what Φ is: (S,M) is its diagonal, (S,2,M) a diagonal for
    each side of the surface, and (S,M/g,g,g) its blocks. A subclass defines `start` and `coefficients`.

    Attributes:
        takes_bits: the free numbers are the M phases, so `bits` can put them on a grid.

    Example:
        >>> class Dim(Surface):
        ...     def start(self, phi):
        ...         return phi.angle()
        ...     def coefficients(self, free):
        ...         return 0.8 * torch.exp(1j * free)
        >>> Dim().coefficients(torch.zeros(1, 1)).real
        tensor([[0.8000]])
    """

    kind: ClassVar[str] = ""
    takes_bits: ClassVar[bool] = False
    amplifies: ClassVar[bool] = False
    shared_stiffness: ClassVar[float] = 0.5
    """The share of the mean stiffness that every number has, or one with no pull would take an endless step."""

    def __init_subclass__(cls) -> None:
        """A closed-form `slope` belongs to one map, so a subclass with a new map goes back to autograd."""
        super().__init_subclass__()
        if inherited_before(cls, "slope", "coefficients"):
            cls.slope = Surface.slope  # type: ignore[method-assign]

    def start(self, phi: Tensor) -> Tensor:
        """Give the free numbers at which a solver starts.

        Args:
            phi: the coefficients (S,M) of a passive surface that this one should act much like.

        Returns:
            Real numbers (S,…), for `coefficients`.
        """
        raise NotImplementedError

    def coefficients(self, free: Tensor) -> Tensor:
        """Map free numbers to coefficients that meet the surface's constraints.

        Args:
            free: any real numbers (S,…). Steps of about 1 should matter, as they do in angles.

        Returns:
            The complex φ, as (S,M), (S,2,M) or (S,M/g,g,g).
        """
        raise NotImplementedError

    def violations(self, phi: Tensor) -> dict[str, Tensor]:
        """Measure how far anyone's coefficients break each of the surface's constraints.

        Args:
            phi: coefficients, shaped as `coefficients` gives them.

        Returns:
            For a description of each constraint, the excess (S,…). It is at most 0 where the constraint holds.
        """
        return {}

    def heard(self, links: Links, phi: Tensor) -> Tensor | None:
        """The covariance (S,F,K,Nr,Nr) of its noise at each user, over that of the user's own, if it adds any."""
        return None

    def power_excess(self, links: Links, w: Tensor, phi: Tensor) -> dict[str, Tensor]:
        """As `violations`, for the limits that also depend on W."""
        return {}

    def _projected(self, links: Links, w: Tensor, phi: Tensor) -> Tensor:
        """Coefficients near anyone's `phi` that it can apply beside W. Those of a diagonal go through its own map."""
        if not links.wiring.diagonal:
            return phi
        mapped = self.coefficients(self.start(phi)).to(phi)
        if type(self).__module__.startswith("torchcf."):
            return mapped
        # A user's `start` need not undo its `coefficients`, so what is seen to be within the constraints stays.
        excesses = [x.reshape(len(phi), -1) for x in self.violations(phi).values()] or [phi.abs() - 1]
        return phi.where(torch.cat(excesses, 1).amax(1, keepdim=True) <= _WITHIN, mapped)

    def _first_coefficients(self, links: Links, phi: Tensor) -> Tensor:
        """What `start` is given, from phases."""
        return phi

    def slope(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        """The gradient of Re Σ pull·φ in the free numbers."""
        return differentiate(self.coefficients, free, pull.conj(), f"the surface {self.name}")[1]

    def stiffness(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        """A guess at the curvature in each free number: about the size of the pull on its own element."""
        size = (abs2(pull * phi) + NEGLIGIBLE**6).sqrt()
        size = size.sum(1) if size.ndim == 3 else size.flatten(1)
        mean = size.mean(1, keepdim=True) + NEGLIGIBLE**2
        size = size + self.shared_stiffness * mean if free.shape[-1] == size.shape[1] else mean
        return size.view(len(free), *[1] * (free.ndim - 2), -1).expand_as(free)

    @property
    def name(self) -> str:
        return vars(type(self)).get("kind") or type(self).__name__

    @property
    def settings(self) -> dict[str, Any]:
        """As a config file has it."""
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        values = {field.name: getattr(self, field.name) for field in fields}
        return {"kind": self.name} | {name: x.tolist() if isinstance(x, Tensor) else x for name, x in values.items()}

    def check(self, channels: Channels) -> None:
        """Refuse channels that this surface cannot stand in."""
        check_tensors(self)
        cascaded = any(x is not None and x.cascaded is not None for x in (channels, channels.estimate))
        wiring = wiring_of(self.shape(channels))
        if cascaded and (self.amplifies or wiring.needs_hops):
            raise InputError(f"the surface {self.name} needs the two hops bs_irs and irs_ue, not a cascaded channel")
        if wiring.needs_side and channels.side is None:
            raise InputError(
                f"the surface {self.name} needs `side` in the channels: 0 where it reflects to a user, else 1"
            )

    def count(self, channels: Channels) -> int:
        """How many free numbers one draw has."""
        return self._mirror(channels).numel() if channels.sizes.elements else 0

    def _mirror(self, channels: Channels) -> Tensor:
        return self.start(torch.ones(1, channels.sizes.elements, dtype=torch.complex128, device=channels.direct.device))

    def shape(self, channels: Channels) -> tuple[int, ...]:
        """Of one draw's coefficients, once the two maps are seen to work."""
        by_draw = InputError(
            f"the surface {self.name} holds a tensor for each draw, which cannot follow the draws as the solver splits "
            "and drops them: write the channel as a torchcf.Tunable, and give that tensor as its data"
        )
        try:
            free = self._mirror(channels)
            if not isinstance(free, Tensor) or not free.is_floating_point() or free.ndim < 2:
                raise InputError(f"start of the surface {self.name} must give a real tensor that leads with the draws")
            phi = self.coefficients(free)
        except RuntimeError as error:  # It was tried on one draw.
            held = leaves(tuple(vars(self).values()))
            if len(channels) > 1 and any(x.shape[:1] == (len(channels),) for x in held):
                raise by_draw from error
            raise
        if len(phi) > 1 and len(phi) == len(channels):
            raise by_draw
        elements, shape = channels.sizes.elements, tuple(phi.shape[1:])
        blocks = len(shape) == 3 and shape[1] == shape[2] and shape[0] * shape[1] == elements
        if not phi.is_complex() or not (blocks or shape in ((elements,), (2, elements))):
            wanted = f"complex and (S,M), (S,2,M) or (S,M/g,g,g) with M = {elements}"
            raise InputError(f"the coefficients of the surface {self.name} are {phi.dtype} {shape}, not {wanted}")
        return shape


def nearest_level(angle: Tensor, bits: int) -> Tensor:
    """The nearest multiple of 2π/2^bits."""
    level = 2 * math.pi / 2**bits
    return (angle / level).round() * level


def quantize(theta: Tensor, bits: int | None) -> Tensor:
    """The nearest phases of `bits` bits, or θ itself for None."""
    return theta if bits is None else phasor(nearest_level(theta.detach().angle(), bits))
