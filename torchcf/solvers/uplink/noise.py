"""The noise N that the BSs hear in the uplink. Γ and the precoder are the two things that are made of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import identity
from torchcf.model.links import Links
from torchcf.solvers.uplink.duality import by_user
from torchcf.tensors import multiply


class Noise(NamedTuple):
    diagonal: Tensor  # for each power limit, (S,P): at first the prices μ
    dense: Tensor | None = None  # a further part that couples the BSs, (S,F,N,N)

    def gram(self, links: Links, h: Tensor) -> Tensor:
        """These BSs' term of Γ = H N^-1 H^H. With a mask there is one for each user, from the BSs that serve it."""
        if self.dense is not None:
            return (h if links.served is None else h.unsqueeze(2)) @ self._solved(links, h, self.dense)
        shares = self.diagonal.reciprocal().view(h.shape[0], 1, 1, -1, 1)
        cheap = (h.view(*h.shape[:3], shares.shape[3], -1) * shares).flatten(3)
        if links.served is None:
            return multiply(cheap, h.mH)
        own = links.by_station(cheap) @ links.by_station(h).mH
        # The mask is real, so a real product with the parts side by side takes a quarter of the work.
        summed = links.served.mT[:, None].double() @ torch.view_as_real(own).flatten(3)
        return torch.view_as_complex(summed.unflatten(3, (*own.shape[3:], 2)))

    def precoder(self, links: Links, h: Tensor, beams: Tensor) -> Tensor:
        """W = N^-1 H^H X."""
        if self.dense is not None:
            return by_user(self._solved(links, h, self.dense), beams)
        return links.masked(links.scaled(multiply(h.mH, beams), self.diagonal.reciprocal()))

    def _solved(self, links: Links, h: Tensor, dense: Tensor) -> Tensor:
        """N^-1 H^H. With a mask, for each user on the antennas that serve it."""
        heard, base = h.mH, links.scaled(identity(dense).expand_as(dense), self.diagonal)
        if links.served is not None:
            on = links.masked(heard.new_ones(*heard.shape[:3], links.users)).mT.unsqueeze(4)
            dense, base, heard = dense.unsqueeze(2) * on * on.mT, base.unsqueeze(2), heard.unsqueeze(2) * on
        return torch.linalg.solve_ex(dense + base, heard).result
