"""The reflected paths x_kj = conj(v_k) ⊙ (G w_j) as a linear map of θ. No M×M matrix is ever formed."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.tensors import NEGLIGIBLE, eigh, energy, product

Curvature = Literal["bound", "exact"]

Force = Callable[[Tensor, Tensor], Tensor]
"""(θ^H, base) → base + Σ_kj (target_kj − θ^H x_kj) x_kj^H, on rows (S,1,M): the way down the squared error."""

_MOST_DENSE_USERS, _MOST_DENSE_BYTES = 4, 2**21
"""While K² rows are few and fit the cache, they cost less than the extra operations that the factors take."""


class Factored(NamedTuple):
    """x_kj = users[k] ⊙ beams[j], each (S,K,M)."""

    users: Tensor
    beams: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        """θ^H x_kj, (S,K,K)."""
        return product(self.users * theta.conj().unsqueeze(1), self.beams.mT)

    def force(self, target: Tensor) -> Force:
        count = self.users.shape[1]
        if count <= _MOST_DENSE_USERS and count * self.beams.nbytes <= _MOST_DENSE_BYTES:
            return self.dense().force(target)
        users, beams, goal = self.users, self.beams, target.mT.contiguous()

        def apply(row: Tensor, base: Tensor) -> Tensor:
            # Conjugating the small error and the result keeps conjugated copies of the factors out of the cache.
            error = torch.baddbmm(goal, beams, (users * row).mT, alpha=-1).conj_physical().mT
            return torch.bmm(error, beams).mul_(users).sum(1, keepdim=True).conj_physical_().add_(base)

        return apply

    def scaled(self, gain: Tensor) -> "Factored":
        return Factored(self.users * gain, self.beams)

    def dense(self) -> "Dense":
        return Dense((self.users.unsqueeze(2) * self.beams.unsqueeze(1)).flatten(1, 2))

    def bound(self) -> Tensor:
        """Z is a Hadamard product, so by Schur's inequality a K×K matrix bounds its scaled spectrum."""
        heard, lit = _column_power(self.users) + NEGLIGIBLE, _column_power(self.beams)
        gram = product(self.users * heard.reciprocal().unsqueeze(1), self.users.mH)
        return heard * lit * _spectral_bound(gram)


class Dense(NamedTuple):
    """Rows x_kj, (S,K²,M): sums over BSs have no factors when each BS has its own v."""

    paths: Tensor

    def __call__(self, theta: Tensor) -> Tensor:
        users = round(self.paths.shape[1] ** 0.5)
        return torch.bmm(theta.conj_physical().unsqueeze(1), self.paths.mT).view(-1, users, users)

    def force(self, target: Tensor) -> Force:
        goal, columns, back = target.reshape(len(target), 1, -1), self.paths.mT, self.paths.conj_physical()
        return lambda row, base: torch.baddbmm(base, torch.baddbmm(goal, row, columns, alpha=-1), back)

    def scaled(self, gain: Tensor) -> "Dense":
        return Dense(self.paths * gain.repeat_interleave(gain.shape[1], 1))

    def dense(self) -> "Dense":
        return self

    def gram(self) -> Tensor:
        """The smaller of the two Gram matrices whose nonzero eigenvalues are those of Z."""
        x = self.paths
        return torch.bmm(x, x.mH) if x.shape[1] <= x.shape[2] else torch.bmm(x.mH, x)

    def bound(self) -> Tensor:
        diagonal = _column_power(self.paths) + NEGLIGIBLE
        return diagonal * _spectral_bound(Dense(self.paths * diagonal.rsqrt().unsqueeze(1)).gram())


Cascade = Factored | Dense


def own_cascade(links: Problem, w: Tensor) -> Factored:
    """The paths of one station's precoder."""
    return Factored(links.irs_ue, product(w.mT, links.bs_irs.mT))


def summand(links: Problem, w: Tensor) -> Tensor:
    """One station's term of the sum over BSs: G_b W_b (S,K,M) or, if v is its own, x_kj (S,K²,M)."""
    own = own_cascade(links, w)
    return own.dense().paths if links.irs_ue_per_station else own.beams


def summed_cascade(links: Problem, total: Tensor) -> Cascade:
    """The paths of the whole network, from the sum of every station's `summand`."""
    return Dense(total) if links.irs_ue_per_station else Factored(links.irs_ue, total)


def curvature(cascade: Cascade, kind: Curvature = "bound") -> Tensor:
    """ζ with diag(ζ) ⪰ Z = Σ_kj x_kj x_kj^H.

    "exact" is λmax(Z), (S,1). "bound" is (S,M), in proportion to the diagonal of Z, so that elements that
    are weakly lit take steps as long as the others.
    """
    if kind == "bound":
        return cascade.bound().clamp_min(NEGLIGIBLE)
    gram = cascade.dense().gram()
    return (torch.linalg.eigvalsh(gram) if gram.is_cpu else eigh(gram)[0])[:, -1:].clamp_min(NEGLIGIBLE)


def _column_power(x: Tensor) -> Tensor:
    """Σ |x|² down each column. Summing before the real part is taken keeps the sum contiguous."""
    return (x * x.conj_physical()).sum(1).real


def _spectral_bound(gram: Tensor) -> Tensor:
    """(Σ λ⁴)^¼ of a positive semidefinite matrix: a smooth, tight bound on its largest eigenvalue.

    The callers' columns have length 1, so λ ≤ M, and its fourth power cannot overflow.
    """
    return energy(torch.bmm(gram, gram)).squeeze(2).clamp_min(NEGLIGIBLE).pow(0.25)
