"""The noise covariance N that the BSs hear in the uplink, and the two things made with it: Γ and the precoder W."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.uplink.duality import by_user
from torchcf.tensors import multiply


class Noise(NamedTuple):
    """N as a sum of up to three parts. With power limits alone it is diag(μ)."""

    diagonal: Tensor  # for each power limit, (S,P): at first the prices μ
    error: Tensor | None = None  # what the errors of estimates add at each BS: (S,F,P), or (S,F,B,Nt,Nt)
    dense: Tensor | None = None  # a further part that couples the BSs, (S,F,N,N)

    def gram(self, links: Links, h: Tensor) -> Tensor:
        """These BSs' term of Γ = H N^-1 H^H. With a mask there is one for each user, from the BSs that serve it."""
        if self.dense is not None:
            return (h if links.served is None else h.unsqueeze(2)) @ self._solved(links, h, self.dense)
        if links.served is not None:
            return gram_by_cluster(self.whitened(links, h), links.served, links.clusters)
        if (diagonal := self._diagonal()) is None:
            rows = self.whitened(links, h)
            return torch.einsum("sbfrn,sbfqn->sfrq", rows, rows.conj())
        return multiply(_scaled(h, diagonal.reciprocal()), h.mH)

    def whitened(self, links: Links, h: Tensor) -> Tensor:
        """The whitened channel H N^-½ of each BS, (S,B,F,R,Nt)."""
        if (diagonal := self._diagonal()) is not None:
            return links.by_station(_scaled(h, diagonal.rsqrt())).transpose(1, 2)
        root = torch.linalg.cholesky_ex(self._blocks(links), upper=True).L
        return torch.linalg.solve_triangular(root, links.by_station(h), upper=True, left=False).transpose(1, 2)

    def precoder(self, links: Links, h: Tensor, beams: Tensor) -> Tensor:
        """The downlink precoder W = N^-1 H^H X, at these BSs."""
        if self.dense is not None:
            return by_user(self._solved(links, h, self.dense), beams)
        w = multiply(h.mH, beams)
        if (diagonal := self._diagonal()) is not None:
            return links.masked(links.scaled(w, diagonal.reciprocal()))
        return links.masked(
            torch.linalg.solve_ex(self._blocks(links), w.unflatten(2, (links.stations, -1))).result.flatten(2, 3)
        )

    def _diagonal(self) -> Tensor | None:
        """The prices with the errors' variances, or None where the errors are whole covariance matrices."""
        if self.error is None:
            return self.diagonal
        return None if self.error.ndim == 5 else self.diagonal.unsqueeze(1) + self.error

    def _blocks(self, links: Links) -> Tensor:
        """Each BS's own N_b, (S,F,B,Nt,Nt)."""
        whole = self._diagonal()
        diagonal = self.diagonal if whole is None else whole
        diagonal = diagonal.view(len(diagonal), -1, links.stations, diagonal.shape[-1] // links.stations)
        blocks = torch.diag_embed(diagonal.expand(-1, -1, -1, links.antennas))
        return blocks + self.error if self.error is not None and whole is None else blocks

    def _solved(self, links: Links, h: Tensor, dense: Tensor) -> Tensor:
        """N^-1 H^H. With a mask, for each user on the antennas that serve it."""
        heard, apart = h.mH, torch.eye(links.stations, device=h.device)[:, None, :, None]
        base = (self._blocks(links).unsqueeze(4) * apart).flatten(4).flatten(2, 3)
        if links.served is None:
            return torch.linalg.solve_ex(dense + base, heard).result
        on = links.masked(heard.new_ones(*heard.shape[:3], links.users)).mT.unsqueeze(4)
        return torch.linalg.solve_ex(
            dense.unsqueeze(2) * on * on.mT + base.unsqueeze(2), heard.unsqueeze(2) * on
        ).result


def _scaled(h: Tensor, factors: Tensor) -> Tensor:
    """H with its columns under each limit multiplied by a factor, (S,P) or (S,F,P)."""
    limits = factors.shape[-1]
    return (h.view(*h.shape[:3], limits, -1) * factors.view(h.shape[0], -1, 1, limits, 1)).flatten(3)


def gram_by_cluster(rows: Tensor, served: Tensor, clusters: Tensor | None) -> Tensor:
    """Each user's Γ (S,F,K,R,R), from the `whitened` rows of all BSs and the mask (S,B,K)."""
    if clusters is not None:
        draws = torch.arange(len(rows), device=rows.device).view(-1, 1, 1)
        own = rows.mT.contiguous()[draws, clusters] * served.mT.gather(2, clusters)[..., None, None, None]
        own = own.permute(0, 3, 1, 2, 4, 5).flatten(3, 4)
        return own.mT @ own.conj()
    # The mask is real, so a real product with the parts side by side takes a quarter of the work.
    terms = torch.view_as_real(rows @ rows.mH)
    summed = (served.mT.double() @ terms.flatten(2)).unflatten(2, terms.shape[2:])
    return torch.view_as_complex(summed).transpose(1, 2)


def in_clusters(links: Links, stations: int) -> bool:
    """Whether a mask shares the users among many BSs. Below eight BSs, the steps made for clusters gained nothing."""
    return links.served is not None and stations >= 8


def with_clusters(links: Links) -> Links:
    """The links with a list of each user's BSs, if summing over those is cheaper than over all BSs.

    The list is made only on the CPU, since its length is a value that the host would have to wait for.
    """
    if links.served is None or not links.served.is_cpu:
        return links
    size = max(int(links.served.sum(1).max()), 1)
    if size * links.antennas > links.stations:
        return links
    return links._replace(clusters=links.served.mT.argsort(dim=2, descending=True, stable=True)[..., :size])
