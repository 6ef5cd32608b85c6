"""Channels in the units that solvers use: every noise power and every power limit is 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.channels import Channels
from torchcf.tensors import product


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

    @property
    def elements(self) -> int:
        return self.bs_irs.shape[-2]

    def channel(self, theta: Tensor) -> Tensor:
        """H_b[k,:] = h_bk^H + θ^H diag(v_k^H) G_b, (S,B,K,Nt), for θ (S,M) or one θ per BS (S,B,M)."""
        return self.direct + self.reflection(theta) if self.elements else self.direct

    def reflection(self, theta: Tensor) -> Tensor:
        """The part of `channel` that comes through the IRS."""
        turn = theta.conj().unsqueeze(-2)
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
        served = [None] * count if self.served is None else split(self.served)
        return tuple(
            self._replace(direct=direct[b], bs_irs=bs_irs[b], irs_ue=irs_ue[b], served=served[b]) for b in range(count)
        )

    def without_irs(self) -> "Problem":
        return self._replace(bs_irs=self.bs_irs[..., :0, :], irs_ue=self.irs_ue[..., :0])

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
    """Fold √P_b and 1/δ_k into the links."""
    amplitude, sensitivity = channels.power.sqrt()[:, None, None], channels.noise.rsqrt()[:, None]
    return Problem(
        direct=channels.direct.conj() * (amplitude * sensitivity),
        # Stored as (S,M,B,Nt), so that all BSs side by side form one matrix without a copy.
        bs_irs=(channels.bs_irs * amplitude).transpose(1, 2).contiguous().transpose(1, 2),
        irs_ue=channels.irs_ue.conj() * sensitivity,
        weights=channels.weights.expand(len(channels), -1),
        served=None if channels.served is None else channels.served[:, :, None].to(channels.weights),
        irs_ue_per_station=channels.irs_ue.ndim == 4,
    )


def to_physical(w: Tensor, channels: Channels) -> Tensor:
    """Normalised columns (S,B,Nt,K) to rows in √W (S,B,K,Nt)."""
    return w.mT * channels.power.sqrt()[:, None, None]


def from_physical(w: Tensor, channels: Channels) -> Tensor:
    """The inverse of `to_physical`."""
    return w.mT / channels.power.sqrt()[:, None, None]
