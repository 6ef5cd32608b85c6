"""The parts of a network's arrays that stand for nothing, and that a method must not count as its size.

Some methods choose their steps by the numbers of users and antennas. If they read those from the shapes of the arrays,
a receiver that wants no data, or an antenna that only fills the array of a smaller BS, would change the design.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.channels import Channels, named_links


class Absent(NamedTuple):
    """What is absent from every draw of a batch."""

    receivers: int = 0  # of the K, those that want no data
    antennas: int = 0  # of the B·Nt, those that are zero-filled
    mask: int = 0  # 1 if there is a mask, but it lets every BS serve every user
    surface: int = 0  # 1 if there is a surface, but it reflects nothing

    def mean_over_users(self, values: Tensor, weights: Tensor) -> Tensor:
        """The mean (S,…) of values (S,K,…) over the users, who are the receivers with positive `weights` (S,K)."""
        if not self.receivers:
            return values.mean(1)
        users = (weights > 0).view(*weights.shape, *[1] * (values.ndim - 2))
        return (values * users).sum(1) / (weights.shape[1] - self.receivers)


def mean_weight(weights: Tensor) -> Tensor:
    """The mean (S,1) of the weights (S,K) that are not 0, or 1 if all are."""
    users = (weights > 0).sum(1, keepdim=True)
    return (weights.sum(1, keepdim=True) + (users == 0)) / users.clamp_min(1)


def reflects_nothing(channels: Channels, users: Tensor, pooled: Callable[[Tensor], Tensor]) -> Tensor:
    """True (S) for a draw in which no path leads through the surface to any of the `users` (S,K) or (K)."""
    users = users.expand(len(channels), -1)
    if channels.cascaded is not None:
        reached = (channels.cascaded != 0).movedim(2 + channels.wide, 1).flatten(2).any(2)
        return pooled((reached & users).sum(1)) == 0
    by_receiver = (channels.irs_ue != 0).movedim(-2 - channels.wide, 1).unsqueeze(2).flatten(2, -2).any(2)
    lit = pooled((channels.bs_irs != 0).any(-1).flatten(1, -2).sum(1))
    heard = pooled((by_receiver & users.unsqueeze(2)).sum(1))
    return (lit * heard).sum(1) == 0


def count_absent(channels: Channels, users: Tensor, irs: bool, pooled: Callable[[Tensor], Tensor]) -> Tensor:
    """The first three fields of `Absent` for each draw, (S,3).

    `users` (S,K) or (K) is true for the receivers that want data. `pooled` sums a term over the processes of a ring.
    """
    users = users.expand(len(channels), -1)
    receivers = (~users).sum(1) * users.any(1)  # With no user at all, any design is as good as another.
    antennas = pooled(_zero_filled(channels.estimate or channels, irs, pooled).sum((1, 2)))
    mask = torch.zeros_like(receivers)
    if channels.served is not None:
        mask = (pooled((~channels.served & users.unsqueeze(1)).sum((1, 2))) == 0).long()
    return torch.stack([receivers, antennas, mask], 1)


def _zero_filled(channels: Channels, irs: bool, pooled: Callable[[Tensor], Tensor]) -> Tensor:
    """True (S,B,Nt) for an antenna that is zero on all its links.

    A BS whose links are all blocked keeps those antennas that any other BS has.
    """
    links = [x for name, x in named_links(channels).items() if name == "direct" or (irs and name != "irs_ue")]
    used = torch.stack([(x != 0).movedim(1 + channels.wide, 1).flatten(2, -2).any(2) for x in links]).any(0)
    anywhere = pooled(used.sum(1, keepdim=True)) > 0
    return ~torch.where(used.any(2, keepdim=True), used, anywhere | ~anywhere.any(2, keepdim=True))
