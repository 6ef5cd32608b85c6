"""The surface that amplifies."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.surfaces.base import Surface
from torchcf.settings import Watts, check_fields
from torchcf.tensors import NEGLIGIBLE, abs2, multiply, phasor


@dataclass(frozen=True, kw_only=True)
class Active(Surface):
    r"""An active surface, whose elements amplify the signal and add noise.

    Φ is diagonal, of any gain. With its power P and its noise σ², user k also hears σ² ‖v_k^H Φ‖², and

    .. math:: \sum_f \big(\|\Phi G W\|^2 + \sigma^2 \|\phi\|^2\big) \le P

    Args:
        power: what all elements together may send, in watts or as text such as "0.1 mW".
        noise: at the input of one element on one subcarrier, likewise. Either may be a tensor, with a gradient.

    Raises:
        InputError: if the power or the noise is not above 0.

    Example:
        >>> Active(power="0.1 mW", noise="-100 dBm").power
        0.0001
    """

    kind: ClassVar[str] = "active"
    amplifies: ClassVar[bool] = True
    shared_stiffness: ClassVar[float] = 0.03
    """Gain gathers on some elements, and the faint ones must still move at their own pace."""

    power: Watts
    noise: Watts

    def __post_init__(self) -> None:
        check_fields(self, tensors=("power", "noise"))

    def start(self, phi: Tensor) -> Tensor:
        """The logarithm of the gain, and the phase: steps in these do not depend on the units."""
        return torch.stack([(phi.abs() + NEGLIGIBLE).log(), phi.angle()], 1)

    def coefficients(self, free: Tensor) -> Tensor:
        return free[:, 0].exp() * phasor(free[:, 1])

    def slope(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        return torch.view_as_real((pull * phi).conj_physical()).mT

    def check(self, channels: Channels) -> None:
        super().check(channels)
        if channels.irs_ue.ndim == channels.direct.ndim:
            raise InputError("an active surface cannot have a v for each BS: its noise reaches a user by one channel")

    def power_excess(self, links: Links, w: Tensor, phi: Tensor) -> dict[str, Tensor]:
        load = (self.incident(links, w) * abs2(phi)).sum(1) / self.power + self.own_load(links, phi)
        return {"power is above the surface's limit, relatively,": load - 1}

    def _first_coefficients(self, links: Links, phi: Tensor) -> Tensor:
        """One gain for all elements: that at which unsteered BSs, and twice the noise, would just fill the limit."""
        lit = abs2(links.bs_irs).sum((2, 3)).mean(1)
        if not links.antenna_limits:  # A BS shares its power among its antennas, of which zero-filled ones are none.
            sending = (links.bs_irs != 0).any((1, 2)).unflatten(1, (links.stations, -1))
            lit = lit / (sending.sum((1, 2)).to(lit) / sending.any(2).sum(1).clamp_min(1)).clamp_min(1)
        return phi * (lit / self.power + 2 * self.own_load(links, phi)).rsqrt()[:, None]

    def _projected(self, links: Links, w: Tensor, phi: Tensor) -> Tensor:
        (excess,) = self.power_excess(links, w, phi).values()
        return phi * (1 + excess.clamp_min(0)).rsqrt()[:, None]

    def own_load(self, links: Links, phi: Tensor) -> Tensor:
        """The share (S) of its power that goes to its own noise."""
        return links.direct.shape[1] * self.noise / self.power * abs2(phi).sum(1)

    def incident(self, links: Links, w: Tensor) -> Tensor:
        """The power of the signal at each element, (S,M) in watts."""
        return abs2(multiply(links.bs_irs.to(w), w)).sum((1, 3))

    def heard(self, links: Links, phi: Tensor) -> Tensor:
        rows = links.steered(phi).unflatten(2, (links.users, -1))
        return self.noise * (rows @ rows.mH)
