"""The dual uplink: the rates, their gradients and the downlink beams, from the one matrix Γ = H diag(μ)^-1 H^H.

Users send T (S,F,K,Nr,D), and the BSs hear them over the noise μ. BS 0 works all of this out, since it needs no
channel. Γ is (S,F,R,R) or, with a `served` mask, (S,F,K,R,R): one for each user, summed over the BSs that serve it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times, diagonal_blocks, identity, inverse_root, times_blocks
from torchcf.model.rates import interference, interference_covariance
from torchcf.tensors import NEGLIGIBLE, abs2, eigh, multiply

_UNWANTED = 1e-100
"""Stands for a slope of 0, whose root has no gradient."""
_ROUNDING = 1e-13
"""Keeps the equation of a stream that is switched off, 0·p = 0, solvable."""


class Uplink(NamedTuple):
    gram: Tensor  # Γ
    signals: Tensor  # T
    errors: Tensor  # E = (I + T^H Γ T)^-1, (S,F,Q,Q); with a mask, each user's columns come from its own Γ
    roots: Tensor  # Z_k Z_k^H = E_kk^-1, (S,F,K,D,D)
    rates: Tensor  # the mean over subcarriers of −log2 det E_kk, (S,K)

    @classmethod
    def of(cls, gram: Tensor, signals: Tensor) -> "Uplink":
        _, subcarriers, users, _, streams = signals.shape
        blocks = signals if gram.ndim == 4 else signals.unsqueeze(2)
        system = blocks_times(blocks.mH, times_blocks(gram, blocks))
        system.diagonal(0, -2, -1).add_(1)
        if gram.ndim == 4:
            errors = torch.linalg.inv_ex(system).inverse
        else:
            own = identity(system).view(-1, users, streams).transpose(0, 1).expand(*system.shape[:-1], streams)
            errors = torch.linalg.solve_ex(system, own).result.transpose(2, 3).flatten(3)
        roots, logs = inverse_root(diagonal_blocks(errors, users))
        return cls(gram, signals, errors, roots, logs.sum(1) * (2 / math.log(2) / subcarriers))

    def beams(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """X = T Y (S,F,R,Q) and Y = E Ω^½, for the slopes ∂U/∂r_k (S,K) of the objective.

        Then dU = tr(X^H dΓ X), and the downlink precoder is W ∝ diag(μ)^-1 H^H X.
        """
        scales = (slopes / (self.signals.shape[1] * math.log(2))).clamp_min(_UNWANTED).sqrt()
        scales = scales.view(slopes.shape[0], 1, -1, 1, 1)
        weighted = times_blocks(self.errors, self.roots * scales)
        return blocks_times(self.signals, weighted), weighted

    def matching_beams(self, cost: Tensor) -> Tensor:
        """The X with the same directions, and the powers that give every stream its uplink SINR in the downlink.

        `beams` has those powers only once T is optimal. They solve (diag E − |E|²) p = the uplink powers,
        which are Re⟨T, `cost`⟩ stream by stream. Beside a floor they can come out negative, far from the optimum.
        """
        signals, errors = self.signals, self.errors
        if signals.shape[4] > 1:  # Turn each user's streams so that they do not disturb each other.
            turn = eigh(diagonal_blocks(errors, signals.shape[2]).nan_to_num(0, 0, 0))[1]
            signals, cost, errors = signals @ turn, cost @ turn, blocks_times(turn.mH, times_blocks(errors, turn))
        system = torch.diag_embed(errors.diagonal(0, -2, -1).real * (1 + _ROUNDING)) - abs2(errors)
        powers = torch.linalg.solve_ex(system, (cost * signals.conj()).real.sum(3).flatten(2).unsqueeze(3)).result
        return blocks_times(signals, errors * powers.abs().sqrt().mT)

    def received(self, beams: Tensor) -> Tensor:
        """a = H W = Γ X, (S,F,R,Q)."""
        return by_user(self.gram, beams)

    def scaled_beams(self, beams: Tensor, total: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X scaled so that Σ μ‖W‖² = `total`, its a, and what that sum was before over `total`, (S)."""
        a = by_user(self.gram, beams)
        power_price = (inner(a, beams).abs() / total).clamp_min(NEGLIGIBLE**2)
        scale = power_price.rsqrt().view(-1, 1, 1, 1)
        return beams * scale, a * scale, power_price

    def slope(self, slopes: Tensor) -> Tensor:
        """∂U/∂conj(T), shaped as T: the diagonal blocks of Γ X Y^H."""
        beams, weighted = self.beams(slopes)
        a = by_user(self.gram, beams)
        if self.signals.shape[3] == 1:
            return (a * weighted.conj_physical()).sum(3).view(self.signals.shape)
        return diagonal_blocks(multiply(a, weighted.mH), self.signals.shape[2])

    def rate_jacobian(self) -> Tensor:
        """∂r_k/∂ln λ_j in nats, (S,K,K), where λ_j scales all of user j's power: A_kj / e_k on a narrow network."""
        users, streams = self.signals.shape[2], self.signals.shape[4]
        terms = abs2(times_blocks(self.errors, self.roots)).mean(1)
        terms = terms if streams == 1 else terms.view(-1, users, streams, users, streams).sum((2, 4))
        return streams * identity(terms) - terms.mT

    def harm(self, slopes: Tensor) -> Tensor:
        """What each stream's power costs the other streams, per unit of its logarithm: Σ_j≠q |Y_qj|², (S,F,K,D)."""
        return interference(self.beams(slopes)[1]).unflatten(2, (self.signals.shape[2], -1))

    def fixed_point(self, slopes: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The right side of T = (harm + ν N)^-1 gain, which holds where T is optimal for its power, and dU/d ln Σλ (S).

        `slope` is gain − harm·T. For user k the gain is a_kk Y_kk^H, and the harm is the interference Σ_j≠k a_kj a_kj^H
        that it hears in the downlink. ν is the worth of power, and N − I is `noise`.
        """
        (beams, weighted), signals, users = self.beams(slopes), self.signals, self.signals.shape[2]
        a, spent = self.received(beams), inner(signals, signals if noise is None else signals + noise @ signals)
        own, turn, rise = diagonal_blocks(a, users), diagonal_blocks(weighted, users), inner(a, beams).abs()
        power_price = ((rise + NEGLIGIBLE**2) / (spent + NEGLIGIBLE**2)).view(-1, 1, 1, 1, 1)
        if signals.shape[3] == 1:
            cost = power_price if noise is None else power_price * (1 + noise.real)
            return own * (turn.real / (interference(a).view(signals.shape) + cost)), rise
        harm = interference_covariance(a, users)
        cost = identity(harm) if noise is None else identity(harm) + noise
        return torch.linalg.solve_ex(harm + power_price * cost, own @ turn.mH).result, rise


def by_user(matrix: Tensor, beams: Tensor) -> Tensor:
    """matrix @ X. If there is a matrix for each user, (S,F,K,·,R), each multiplies that user's own columns."""
    if matrix.ndim == 4:
        return multiply(matrix, beams)
    return (matrix @ beams.unflatten(3, (matrix.shape[2], -1)).transpose(2, 3)).transpose(2, 3).flatten(3)


def inner(x: Tensor, y: Tensor) -> Tensor:
    """Re⟨x, y⟩ of each draw, (S)."""
    return (x * y.conj_physical()).sum(tuple(range(1, x.ndim))).real
