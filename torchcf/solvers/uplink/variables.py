"""What L-BFGS searches: x holds a surface's free numbers, and then the real and imaginary parts of T up to scale."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.surfaces import Surface
from torchcf.solvers.uplink.dual import Uplink, inner
from torchcf.solvers.uplink.limits import Seen
from torchcf.tensors import NEGLIGIBLE

_UPLINK_PACE = 0.02
"""A twelfth of Newton's step in T, so that no user is switched off before the surface has settled."""
_UPLINK_REACH, _LEAST_REACH = 0.5, 0.02
"""In one step a stream's amplitude moves by half of itself at most, plus a little, which lets it reach 0 and return.

Longer steps switch off too many streams where those outnumber the antennas, and lose about 6 % of the rate there.
"""
_SURFACE_REACH = 2.0
"""Most free numbers are angles, and a longer step would begin to come back round."""
_LEAST_STIFFNESS = 1e-9
"""Of the objective's own scale. A surface that no signal reaches has no pull, and must still take a finite step."""


class Site(NamedTuple):
    """A point of the search, as far as the first pass of a round works it out."""

    x: Tensor  # (S,n)
    seen: Seen
    gain: Tensor  # T over its part of x, (S)
    uplink: Uplink
    value: Tensor  # of the objective at the uplink's rates
    slopes: Tensor  # of the objective in each rate


class Variables:
    def __init__(self, surface: Surface, shape: tuple[int, ...]) -> None:
        """`shape` is that of one draw's free numbers."""
        self.surface, self.shape, self.size = surface, shape, math.prod(shape)

    def free(self, x: Tensor) -> Tensor:
        return x[:, : self.size].view(x.shape[0], *self.shape)

    def gradient(self, site: Site, pull: Tensor, cost: Tensor, total: Tensor) -> Tensor:
        """Of the objective in x, from the pull on φ. The uplink spends Re⟨T, `cost`⟩ = `total`."""
        slope = site.uplink.slope(site.slopes)
        # T is scaled to spend a fixed power, so more of one stream is less of all.
        slope = torch.addcmul(slope, cost, (inner(slope, site.uplink.sent) / total).view(-1, 1, 1, 1, 1), value=-1)
        gradient = torch.view_as_real(slope).flatten(1) * (site.gain + site.gain).unsqueeze(1)
        if not self.size:
            return gradient
        return torch.cat([self.surface.slope(self.free(site.x), site.seen.phi, pull).flatten(1), gradient], 1)

    def metric(self, site: Site, pull: Tensor) -> Tensor:
        """A guess at the diagonal of the inverse Hessian."""
        parts, per_stream = site.x[:, self.size :], math.log(2) / site.uplink.sent.shape[4]
        # A stream of rate r bends the objective by about ω (1 − 2^−r): in proportion when faint, and alike when loud.
        bend = (site.slopes * (-per_stream * site.uplink.rates).expm1()).sum(1, keepdim=True).abs() / per_stream
        bend = bend.clamp_min(NEGLIGIBLE**2)
        metric = (_UPLINK_PACE * parts.square().sum(1, keepdim=True) / bend).expand_as(parts)
        if not self.size:
            return metric
        stiffness = self.surface.stiffness(self.free(site.x), site.seen.phi, pull).flatten(1)
        return torch.cat([stiffness.add(bend, alpha=_LEAST_STIFFNESS).reciprocal(), metric], 1)

    def reach(self, site: Site) -> Tensor:
        """The most that each entry may move in one step."""
        parts, reach = site.x[:, self.size :].view(*site.uplink.sent.shape, 2), torch.full_like(site.x, _LEAST_REACH)
        amplitudes = torch.linalg.vector_norm(parts, dim=(3, 5), keepdim=True)
        reach[:, self.size :].view(parts.shape).add_(amplitudes, alpha=_UPLINK_REACH)
        reach[:, : self.size].fill_(_SURFACE_REACH)
        return reach


def as_uplink(links: Links, parts: Tensor) -> Tensor:
    """T from its real and imaginary parts (S,·)."""
    shape = parts.shape[0], links.direct.shape[1], links.users, -1, links.streams, 2
    return torch.view_as_complex(parts.clone(memory_format=torch.contiguous_format).view(shape))
