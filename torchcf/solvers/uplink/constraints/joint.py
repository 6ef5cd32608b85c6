"""A limit on a power that all BSs cause together. It has one price, and needs all BSs in one process."""

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Outcome
from torchcf.solvers.uplink.constraints.power import Prices, PriceState, first_prices, floor_under
from torchcf.solvers.uplink.state import EffectiveChannel, Precoder, StepContext
from torchcf.tensors import NEGLIGIBLE


class JointLimit(PriceState):
    """A limit tr(W^H C W) ≤ 1. A subclass gives that `load`, and adds its price times C in `station_noise`."""

    columns = 1

    def load(self, links: Links, channel: EffectiveChannel, w: Tensor) -> Tensor:
        """The limited power over its limit, (S,1)."""
        raise NotImplementedError

    def cold(self, links: Links, h: Tensor, dual: Dual) -> Dual:
        return dual._replace(prices=torch.cat([dual.prices, first_prices(links, h).sum(1, keepdim=True)], 1))

    def first(self, links: Links, channel: EffectiveChannel, dual: Dual, ring: Ring) -> Prices:
        return Prices(dual.prices, floor_under(first_prices(links, channel.h).sum(1, keepdim=True)), dual.prices[:, 0])

    def step(
        self, state: Prices, message: Tensor, precoder: Precoder, now: StepContext, ring: Ring
    ) -> tuple[Prices, Tensor]:
        loads = self.load(now.links, now.at.channel, precoder.w)
        return super().step(state, message, precoder._replace(loads=loads), now, ring)

    def usage(self, links: Links, channel: EffectiveChannel, precoder: Precoder) -> Tensor:
        forms = precoder.w, links.scaled(precoder.w, precoder.limit_factors)
        return torch.cat([self.load(links, channel, w) for w in forms], 1)

    def repaired(self, links: Links, usage: Tensor, outcome: Outcome) -> Outcome:
        return outcome._replace(factor=outcome.factor.minimum(usage.T.clamp_min(NEGLIGIBLE**2).rsqrt()))
