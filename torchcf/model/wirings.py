"""How the coefficients φ of a surface reach the channel H. There is one class for each way to wire it.

A `Surface` maps free numbers to φ at BS 0. A wiring maps φ to H at each BS, takes a gradient in H back to φ, and says
where a search in φ begins. `wiring_of` is the one place that tells the wirings apart by the shape of φ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torchcf.tensors import multiply, phasor, to_double, unit

if TYPE_CHECKING:
    from torchcf.model.links import Links


class Wiring:
    """H = h^H + v^H Φ G. A subclass says what Φ is, in `steered` and `gathered`.

    Attributes:
        diagonal: φ (S,M) is the diagonal of Φ, so a result has a θ.
        by_element: each coefficient belongs to one element.
        needs_hops: it needs G and v apart, and cannot work on a cascaded channel.
        needs_side: it needs each user's `side`.
    """

    diagonal: ClassVar[bool] = False
    by_element: ClassVar[bool] = True
    needs_hops: ClassVar[bool] = False
    needs_side: ClassVar[bool] = False

    def elements(self, shape: Sequence[int]) -> int:
        """M, from the shape of one draw's φ."""
        return shape[-1]

    def count(self, links: Links) -> int:
        """How many things a start must set: the elements of a surface. With 0 there is nothing to tune."""
        return links.elements

    # From φ to H, and back.

    def channel(self, links: Links, phi: Tensor) -> Tensor:
        """H, (S,F,R,N)."""
        rows = self.steered(links, phi)
        if rows.ndim == 4:
            return multiply(rows, links.bs_irs).add_(links.direct)
        return links.direct + (rows @ links.by_station(links.bs_irs)).transpose(2, 3).flatten(3)

    def pullback(self, links: Links, back: Tensor, phi: Tensor) -> Tensor:
        """The c, shaped as `phi`, for which tr(dH back^T) = Σ c dφ. `back` is (S,F,R,N)."""
        if links.irs_ue.ndim == 4:
            return self.gathered(links, multiply(back, links.bs_irs.mT), phi)
        return self.gathered(links, links.by_station(back) @ links.by_station(links.bs_irs).mT, phi)

    def steered(self, links: Links, phi: Tensor) -> Tensor:
        """The rows v^H Φ, shaped as `irs_ue`."""
        raise NotImplementedError

    def gathered(self, links: Links, lit: Tensor, phi: Tensor) -> Tensor:
        """The pullback of `steered`, from that of its rows. It may overwrite `lit`."""
        raise NotImplementedError

    def paths(self, links: Links, phi: Tensor) -> Tensor:
        """(S,F,R,N): 0 where H is 0 whatever the coefficients are."""
        return self.channel(links.mapped(lambda x: (x != 0).float()), torch.ones_like(phi, dtype=torch.float32))

    # Where a search begins. Each gives phases (S,M), from which a surface makes its own free numbers.

    def cold_start(self, links: Links, ring: Any, passes: int) -> Tensor:
        """From all ones, so many passes round the `ring`. Each raises the total channel gain of the users who count."""
        links, phi = links.wired([links.elements]), links.direct.new_ones(len(links.direct), links.elements)
        for _ in range(passes if links.elements else 0):
            wanted = links.wanted(links.channel(ring.broadcast(phi)).mT).mT
            phi = unit(ring.total(links.wiring.pullback(links, wanted.conj_physical(), phi))).conj_physical()
        return to_double(phi)

    def random_start(self, turns: Tensor) -> Tensor:
        """From numbers (S,M) that are uniform in ±½."""
        return phasor(2 * math.pi * turns)

    def warm_start(self, phi: Tensor) -> Tensor:
        """From the coefficients (S,M) of an earlier result."""
        return unit(to_double(phi))


class Diagonal(Wiring):
    """φ (S,M) is the diagonal of Φ."""

    diagonal = True

    def steered(self, links: Links, phi: Tensor) -> Tensor:
        v = links.irs_ue
        return v * phi.reshape(v.shape[0], *[1] * (v.ndim - 2), v.shape[-1])

    def gathered(self, links: Links, lit: Tensor, phi: Tensor) -> Tensor:
        return lit.mul_(links.irs_ue).flatten(1, -2).sum(1)


class TwoSided(Wiring):
    """φ (S,2,M) has a diagonal for each side of the surface, and a user sees that of its own side."""

    needs_side = True

    def steered(self, links: Links, phi: Tensor) -> Tensor:
        v, own = links.irs_ue, _sides(links).to(phi) @ phi
        return v * own.reshape(v.shape[0], *[1] * (v.ndim - 3), *own.shape[1:])

    def gathered(self, links: Links, lit: Tensor, phi: Tensor) -> Tensor:
        return _sides(links).to(lit).mT @ lit.mul_(links.irs_ue).flatten(1, -3).sum(1)


class Blocks(Wiring):
    """φ (S,M/g,g,g) holds the blocks on the diagonal of Φ. Each connects a group of g elements."""

    by_element, needs_hops = False, True

    def elements(self, shape: Sequence[int]) -> int:
        return shape[0] * shape[1]

    def steered(self, links: Links, phi: Tensor) -> Tensor:
        return torch.einsum("s...gi,sgij->s...gj", links.irs_ue.unflatten(-1, phi.shape[1:3]), phi).flatten(-2)

    def gathered(self, links: Links, lit: Tensor, phi: Tensor) -> Tensor:
        rows, columns = (x.flatten(1, -2).unflatten(-1, phi.shape[1:3]) for x in (links.irs_ue, lit))
        return torch.einsum("srgi,srgj->sgij", rows, columns)


class Cascaded(Diagonal):
    """The diagonal φ (S,M) where only diag(v^H) G is known: H = h^H + Σ_m φ_m C_m."""

    def channel(self, links: Links, phi: Tensor) -> Tensor:
        return links.direct + _reflected(links, phi.reshape(len(phi), 1, links.elements))[:, :, 0]

    def pullback(self, links: Links, back: Tensor, phi: Tensor) -> Tensor:
        return _by_coefficient(links, back.unsqueeze(2)).view(phi.shape)


class CascadedTwoSided(TwoSided):
    """Likewise, with a diagonal for each side."""

    def channel(self, links: Links, phi: Tensor) -> Tensor:
        return links.direct + (_reflected(links, phi) * _sides(links).mT[:, None, ..., None]).sum(2)

    def pullback(self, links: Links, back: Tensor, phi: Tensor) -> Tensor:
        return _by_coefficient(links, back.unsqueeze(2) * _sides(links).mT[:, None, ..., None])


def wiring_of(shape: Sequence[int], cascaded: bool = False) -> Wiring:
    """The wiring for coefficients that have this shape in one draw: (M), (2,M) or (M/g,g,g)."""
    if len(shape) == 3:
        return Blocks()
    if len(shape) == 2:
        return CascadedTwoSided() if cascaded else TwoSided()
    return Cascaded() if cascaded else Diagonal()


def _sides(links: Links) -> Tensor:
    """(S,R,2): 1 on the side of each user antenna."""
    assert links.side is not None  # `Surface.check` has seen to it.
    rows = links.side[:, :, None].expand(-1, -1, links.direct.shape[2] // links.users).flatten(1)
    return torch.stack([1 - rows, rows], 2)


def _reflected(links: Links, diagonals: Tensor) -> Tensor:
    """Σ_m φ_m C_m for each of n diagonals (S,n,M), as (S,F,n,R,N)."""
    assert links.cascaded is not None
    rows = diagonals.unsqueeze(1) @ links.cascaded.flatten(3)
    return rows.view(*rows.shape[:3], *links.direct.shape[2:])


def _by_coefficient(links: Links, back: Tensor) -> Tensor:
    """The pullback (S,n,M) of `_reflected`."""
    assert links.cascaded is not None
    return (back.flatten(3) @ links.cascaded.flatten(3).mT).sum(1)
