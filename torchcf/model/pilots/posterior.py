"""The posterior of A under a mixture of Gaussians, each with a mean, a few directions and a white rest.

Component c says A = mean + Σ_r g_r U_r + rest, with standard normal g. So y has the covariance D ⊗ I + P P^H, where
P_r = Ψ U_r and D = Ψ diag(rest) Ψ^H + noise·I. Woodbury's identity leaves only matrices of the size of D and of g.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import identity

_MOST_NUMBERS = 2**21
"""In the largest array of one block of samples: 32 MB, which keeps it near the cache."""


class Components(NamedTuple):
    weights: Tensor  # (C), of which some may be 0
    shapes: Tensor  # the mean and then the directions U, (C,1+r,1+M,Nt)
    rests: Tensor  # the variance that is left in each row, (C,1+M)


class Posterior:
    """What depends on the prior and the patterns alone is worked out once, and serves all samples."""

    def __init__(self, prior: Components, probes: Tensor, noise: float) -> None:
        self.prior, self.probes, antennas = prior, probes, prior.shapes.shape[3]
        spread = probes * prior.rests.unsqueeze(1)  # Ψ diag(rest), (C,T,1+M)
        white = spread @ probes.mH
        root = torch.linalg.cholesky(white + noise * identity(white))
        self.whitener = torch.linalg.solve_triangular(root, identity(root), upper=False)  # D^-½
        self.spread = self.whitener @ spread
        heard = (self.whitener.unsqueeze(1) @ (probes @ prior.shapes)).flatten(2)
        self.mean, self.directions = heard[:, :1], heard[:, 1:]
        inner = self.directions @ self.directions.mH
        small = torch.linalg.cholesky(inner + identity(inner))
        self.gain = torch.cholesky_solve(self.directions, small).mH  # from a whitened y to the estimate of g

        logs = antennas * root.diagonal(0, 1, 2).real.log().sum(1) + small.diagonal(0, 1, 2).real.log().sum(1)
        self.evidence = prior.weights.log() - 2 * logs
        self.small = small

    def __call__(self, received: Tensor, with_error: bool) -> tuple[Tensor, Tensor | None]:
        """The mean (n,1+M,Nt) for y (n,T,Nt), and its whole squared error (n)."""
        size = max(_MOST_NUMBERS // (len(self.evidence) * received[0].numel()), 1)
        norms = self._norms() if with_error else None
        means, errors = zip(*(self._block(part, norms) for part in received.split(size)), strict=True)
        return torch.cat(means), torch.cat(errors) if with_error else None

    def _block(self, received: Tensor, norms: tuple[Tensor, ...] | None) -> tuple[Tensor, Tensor]:
        (count, subframes, antennas), shapes = received.shape, self.prior.shapes
        surprise = (self.whitener.flatten(0, 1) @ received.transpose(0, 1).flatten(1)).view(
            -1, subframes, count, antennas
        )
        surprise = surprise.transpose(1, 2).flatten(2) - self.mean  # (C,n,T·Nt)
        amounts = surprise @ self.gain
        left = surprise - amounts @ self.directions
        chances = (self.evidence.unsqueeze(1) - _energy(left) - _energy(amounts)).softmax(0)

        amounts, left = torch.cat([torch.ones_like(surprise[..., :1]), amounts], 2), left.unflatten(2, (subframes, -1))
        mean = (chances.unsqueeze(2) * amounts).transpose(0, 1).flatten(1) @ shapes.flatten(0, 1).flatten(1)
        weighted = (chances[..., None, None] * left).permute(1, 3, 0, 2).flatten(2)
        mean = mean.view(count, -1, antennas) + self._rest(weighted).mT
        if norms is None:
            return mean, mean[:, 0, 0].real

        # The error within each component, and then that of not knowing which: E‖A‖² − ‖E A‖².
        within, of_shapes, across, of_rest = norms
        power = _dot(amounts @ of_shapes, amounts) + 2 * _dot(amounts @ across, left.flatten(2))
        power = power + _dot((of_rest.unsqueeze(1) @ left).flatten(2), left.flatten(2))
        return mean, ((chances * (power + within.unsqueeze(1))).sum(0) - _energy(mean.flatten(1))).clamp_min(0)

    def _rest(self, weighted: Tensor) -> Tensor:
        """Σ_c diag(rest) Ψ^H D^-½ of (n,Nt,C·T). All cascaded rows have one rest, which saves a factor M."""
        rests, whitener = self.prior.rests, self.whitener.conj()
        direct, others = (weighted @ (whitener * rests[:, row, None, None]).flatten(0, 1) for row in (0, -1))
        return torch.cat([direct @ self.probes[:, :1].conj(), others @ self.probes[:, 1:].conj()], 2)

    def _norms(self) -> tuple[Tensor, ...]:
        """Each component's own error (C), and the three matrices that give the power of its estimate."""
        shapes, antennas = self.prior.shapes, self.prior.shapes.shape[3]
        of_shapes, of_rest = shapes.flatten(2) @ shapes.flatten(2).mH, self.spread @ self.spread.mH
        across = (self.spread.unsqueeze(1) @ shapes).flatten(2)
        # Given g, the rest has its own error. What is not known of g then acts along U less the rest's answer to it.
        answered = (of_rest.unsqueeze(1) @ self.directions.unflatten(2, (-1, antennas))).flatten(2)
        cross = across[:, 1:] @ self.directions.mH
        unanswered = of_shapes[:, 1:, 1:] - cross - cross.mH + answered @ self.directions.mH
        within = torch.cholesky_solve(unanswered, self.small).diagonal(0, 1, 2).real.sum(1)
        within = within + antennas * (self.prior.rests.sum(1) - of_rest.diagonal(0, 1, 2).real.sum(1))
        return within, of_shapes, across, of_rest


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (torch.view_as_real(x) * torch.view_as_real(y)).flatten(-2).sum(-1)


def _energy(x: Tensor) -> Tensor:
    return _dot(x, x)
