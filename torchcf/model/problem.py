"""A narrow network as the paper writes it, BS by BS, in the units of `Links`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.absent import Absent
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.tensors import product, tree_map


class Problem(NamedTuple):
    """A normalised network, or one station of it, whose tensors then lack the B axis.

    Precoders that go with it are W (S,B,Nt,K), one column a stream, with ‖W_b‖ ≤ 1.
    """

    direct: Tensor  # rows h_bk^H, (S,B,K,Nt)
    bs_irs: Tensor  # G_b, (S,B,M,Nt)
    irs_ue: Tensor  # rows v_k^H, (S,K,M) or (S,B,K,M)
    weights: Tensor  # (S,K)
    served: Tensor | None  # 0 or 1, (S,B,1,K)
    irs_ue_per_station: bool
    cascaded: Tensor | None = None  # diag(v_k^H) G_b, (S,B,K,M,Nt), in place of the two hops
    absent: Absent = Absent()  # of the whole network

    @classmethod
    def of(cls, links: Links) -> "Problem":
        """Of a wide network, each subcarrier becomes a draw and each user antenna a user."""
        draws, subcarriers, rows, _ = links.direct.shape

        def by_row(x: Tensor) -> Tensor:
            return (
                x[:, None, ..., None]
                .expand(draws, subcarriers, *x.shape[1:], rows // links.users)
                .flatten(-2)
                .flatten(0, 1)
            )

        return cls(
            direct=links.by_station(links.direct).flatten(0, 1).contiguous(),
            bs_irs=links.by_station(links.bs_irs).flatten(0, 1),
            irs_ue=links.irs_ue.flatten(0, 1),
            weights=by_row(links.weights),
            served=None if links.served is None else by_row(links.served)[:, :, None],
            irs_ue_per_station=links.irs_ue.ndim == 5,
            cascaded=tree_map(
                lambda x: x.unflatten(4, (links.stations, -1)).transpose(2, 4).flatten(0, 1), links.cascaded
            ),
            absent=links.absent,
        )

    @property
    def elements(self) -> int:
        return (self.bs_irs if self.cascaded is None else self.cascaded).shape[-2]

    def channel(self, theta: Tensor) -> Tensor:
        """H_b[k,:] = h_bk^H + θ^H diag(v_k^H) G_b, (S,B,K,Nt), for θ (S,M) or one θ per BS (S,B,M)."""
        return self.direct + self.reflection(theta) if self.elements else self.direct

    def reflection(self, theta: Tensor) -> Tensor:
        """The part of `channel` that comes through the IRS."""
        turn = theta.conj().unsqueeze(-2)
        if self.cascaded is not None:
            turn = turn if turn.ndim == self.direct.ndim else turn.unsqueeze(1)
            return (turn.unsqueeze(-2) @ self.cascaded).squeeze(-2)
        if self.direct.ndim == 3:
            return product(self.irs_ue * turn, self.bs_irs)
        if theta.ndim == 2 and not self.irs_ue_per_station:
            return torch.einsum("skm,sbmn->sbkn", self.irs_ue * turn, self.bs_irs)
        irs_ue, turn = (x if x.ndim == 4 else x[:, None] for x in (self.irs_ue, turn))
        return (irs_ue * turn) @ self.bs_irs

    def stations(self) -> tuple["Problem", ...]:
        """What each BS knows."""
        count = self.direct.shape[1]

        def split(x: Tensor) -> tuple[Tensor, ...]:
            return x.transpose(0, 1).contiguous().unbind()

        direct, bs_irs = split(self.direct), split(self.bs_irs)
        irs_ue = split(self.irs_ue) if self.irs_ue_per_station else [self.irs_ue] * count
        served, cascaded = ([None] * count if x is None else split(x) for x in (self.served, self.cascaded))
        return tuple(
            self._replace(direct=direct[b], bs_irs=bs_irs[b], irs_ue=irs_ue[b], served=served[b], cascaded=cascaded[b])
            for b in range(count)
        )

    def without_irs(self) -> "Problem":
        return self._replace(bs_irs=self.bs_irs[..., :0, :], irs_ue=self.irs_ue[..., :0], cascaded=None)

    def frozen(self, theta: Tensor) -> "Problem":
        """The problem in W alone that is left when θ is fixed."""
        return self.without_irs()._replace(direct=self.channel(theta))

    def masked(self, w: Tensor) -> Tensor:
        """`w` with zeros in the columns of users that are not served."""
        return w if self.served is None else w * self.served

    def wanted(self, w: Tensor) -> Tensor:
        """`masked`, and with no power for users of weight 0 either."""
        return self.masked(w) * (self.weights > 0).view(len(w), *[1] * (w.ndim - 2), -1)

    def ones(self) -> Tensor:
        """θ = 1, (S,M)."""
        return self.direct.new_ones(len(self.direct), self.elements)

    def silence(self) -> Tensor:
        """a = 0, (S,K,K)."""
        return self.direct.new_zeros(*self.weights.shape, self.weights.shape[1])


def normalise(channels: Channels) -> Problem:
    if channels.wide:
        raise InputError("the paper's mathematics is for narrow networks: one subcarrier and one antenna a user")
    return Problem.of(Links.of(channels))
