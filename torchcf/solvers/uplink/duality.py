"""The closed forms of the dual uplink: the rates, their gradients and the downlink beams, all from Γ = H diag(μ)^-1
H^H.

The users send the signals T (S,F,K,Nr,D), and the BSs hear them over noise of the powers μ. BS 0 works out everything
here, since none of it needs a channel. Γ is (S,F,R,R). With a `served` mask it is (S,F,K,R,R): one matrix for each
user, summed over the BSs that serve it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times, diagonal_blocks, identity, inverse_root, times_blocks
from torchcf.model.rates import interference, interference_covariance
from torchcf.tensors import NEGLIGIBLE, abs2, eigh, multiply

_UNWANTED = 1e-100
"""The number that replaces a slope of 0, because the square root has no gradient at 0."""
_ROUNDING = 1e-13
"""A relative addition to a diagonal. It keeps the equation 0·p = 0 of a stream that is switched off solvable."""


class Uplink(NamedTuple):
    """The uplink under its best receiver, the MMSE filter, for one Γ and one T."""

    gram: Tensor  # Γ
    signals: Tensor  # T
    errors: Tensor  # E = (I + T^H Γ T)^-1, (S,F,Q,Q); with a mask, each user's columns come from its own Γ
    roots: Tensor  # Z_k Z_k^H = E_kk^-1, (S,F,K,D,D)
    rates: Tensor  # the mean over subcarriers of −log2 det E_kk, (S,K)

    @classmethod
    def of(cls, gram: Tensor, signals: Tensor) -> "Uplink":
        """Work out the errors and the rates from Γ and T."""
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
        """The beams X = T Y (S,F,R,Q), and Y = E Ω^½, for the slopes ∂U/∂r_k (S,K) of the objective.

        Ω is block diagonal, with the blocks (∂U/∂r_k) E_kk^-1. Then dU = tr(X^H dΓ X), and the downlink precoder is W ∝
        diag(μ)^-1 H^H X.
        """
        scales = (slopes / (self.signals.shape[1] * math.log(2))).clamp_min(_UNWANTED).sqrt()
        scales = scales.view(slopes.shape[0], 1, -1, 1, 1)
        weighted = times_blocks(self.errors, self.roots * scales)
        return blocks_times(self.signals, weighted), weighted

    def matching_beams(self, cost: Tensor) -> Tensor:
        """The X with the directions of `beams`, and the powers that give every stream its uplink SINR in the downlink.

        `beams` has those powers only once T is optimal. They are the p that solves (diag E − |E|²) p = λ, where a
        stream's uplink power λ is Re⟨T, `cost`⟩. With a floor on received power, p can be negative far from the
        optimum, and its magnitude is taken.
        """
        signals, errors = self.signals, self.errors
        if signals.shape[4] > 1:  # Turn each user's streams so that they do not disturb each other.
            turn = eigh(diagonal_blocks(errors, signals.shape[2]).nan_to_num(0, 0, 0))[1]
            signals, cost, errors = signals @ turn, cost @ turn, blocks_times(turn.mH, times_blocks(errors, turn))
        system = torch.diag_embed(errors.diagonal(0, -2, -1).real * (1 + _ROUNDING)) - abs2(errors)
        powers = torch.linalg.solve_ex(system, (cost * signals.conj()).real.sum(3).flatten(2).unsqueeze(3)).result
        return blocks_times(signals, errors * powers.abs().sqrt().mT)

    def received(self, beams: Tensor) -> Tensor:
        """What the users receive in the downlink: a = H W = Γ X, (S,F,R,Q)."""
        return by_user(self.gram, beams)

    def scaled_beams(self, beams: Tensor, total: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X scaled so that Σ μ‖W‖² = `total`, the a that goes with it, and the price of power (S).

        That price is Σ μ‖W‖² before the scaling, divided by `total`. For the X of `beams` it equals ∂U/∂budget.
        """
        a = by_user(self.gram, beams)
        power_price = (inner(a, beams).abs() / total).clamp_min(NEGLIGIBLE**2)
        scale = power_price.rsqrt().view(-1, 1, 1, 1)
        return beams * scale, a * scale, power_price

    def slope(self, slopes: Tensor) -> Tensor:
        """The gradient ∂U/∂conj(T), shaped as T. It is the diagonal blocks of Γ X Y^H."""
        beams, weighted = self.beams(slopes)
        a = by_user(self.gram, beams)
        if self.signals.shape[3] == 1:
            return (a * weighted.conj_physical()).sum(3).view(self.signals.shape)
        return diagonal_blocks(multiply(a, weighted.mH), self.signals.shape[2])

    def rate_jacobian(self) -> Tensor:
        """The Jacobian ∂r_k/∂ln λ_j in nats, (S,K,K), where λ_j scales all of user j's power."""
        users, streams = self.signals.shape[2], self.signals.shape[4]
        terms = abs2(times_blocks(self.errors, self.roots)).mean(1)
        terms = terms if streams == 1 else terms.view(-1, users, streams, users, streams).sum((2, 4))
        return streams * identity(terms) - terms.mT

    def harm(self, slopes: Tensor) -> Tensor:
        """What the other streams lose per unit of the logarithm of stream q's power: Σ_j≠q |Y_qj|², (S,F,K,D)."""
        return interference(self.beams(slopes)[1]).unflatten(2, (self.signals.shape[2], -1))

    def fixed_point(self, slopes: Tensor, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The T that the conditions for an optimum ask for, and the growth dU/d ln Σλ (S) of U with the total power.

        `slope` has the form gain − harm·T. For user k the gain is a_kk Y_kk^H, and the harm is the interference Σ_j≠k
        a_kj a_kj^H that it hears in the downlink. So an optimal T equals (harm + ν N)^-1 gain, which is what this
        returns. Here ν is the price of power, and N = I + `noise` is the user's noise in the downlink.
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
    """The product matrix @ X. If there is a matrix for each user, (S,F,K,·,R), each multiplies that user's columns."""
    if matrix.ndim == 4:
        return multiply(matrix, beams)
    return (matrix @ beams.unflatten(3, (matrix.shape[2], -1)).transpose(2, 3)).transpose(2, 3).flatten(3)


def inner(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product Re⟨x, y⟩ of each draw, (S)."""
    return (x * y.conj_physical()).sum(tuple(range(1, x.ndim))).real
