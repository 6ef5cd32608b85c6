"""The best feasible design so far. The uplink's own value is no rate that anyone gets before the prices are right."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.rates import user_rates
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink.limits import Seen
from torchcf.tensors import NEGLIGIBLE, choose


class Offer(NamedTuple):
    """A precoder, and two ways to make it feasible: all BSs scaled alike, or each to its own limit."""

    w: Tensor
    a: Tensor  # H W
    peak: Any  # the highest load of W, (S)
    filling: Tensor  # the factors that take each BS to its limit
    filled: Tensor  # the a that they give


class Best(NamedTuple):
    """With the point of the search that gave it."""

    value: Tensor
    w: Tensor
    phi: Tensor
    x: Tensor
    prices: Tensor
    age: Tensor  # in rounds

    @classmethod
    def none(cls, links: Links, seen: Seen, x: Tensor, prices: Tensor) -> "Best":
        """Silence, which any design beats."""
        draws, subcarriers, _, antennas = seen.h.shape
        w, zeros = seen.h.new_zeros(draws, subcarriers, antennas, links.users * links.streams), x.new_zeros(draws)
        return cls(zeros - torch.inf, w, seen.phi, x, prices, zeros)

    def against(
        self, offer: Offer, links: Links, seen: Seen, x: Tensor, prices: Tensor, objective: Objective, ring: Ring
    ) -> "Best":
        """BS 0 scores both forms of the offer. Its verdict goes out with the next φ."""
        common = offer.peak.clamp_min(NEGLIGIBLE**2).rsqrt()
        received = torch.stack([offer.a * common.view(-1, 1, 1, 1), offer.filled])
        rates = user_rates(received, links.users, seen.noise).nan_to_num(0).flatten(0, 1)
        alike, each = objective.value(rates, torch.cat([links.weights, links.weights])).chunk(2)
        value = alike.maximum(each)
        better, common = ring.broadcast((value > self.value, (common * (alike >= each)).unsqueeze(1)))
        w = links.scaled(offer.w, torch.where(common > 0, common, offer.filling))
        return choose(
            better, Best(value, w, seen.phi, x, prices, torch.zeros_like(value)), Best(*self[:-1], self.age + 1)
        )
