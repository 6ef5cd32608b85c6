"""The posterior mean and error of the channel matrix A, under a prior that is a mixture of Gaussians.

In component c, A = mean + Σ_r g_r U_r + W. The principal directions U_r are few, and their coefficients g are standard
normal. The residual W is white across the antennas, with one variance for each row of A.

The BS receives y = Ψ A + n. So y has the covariance D ⊗ I + P P^H, where P_r = Ψ U_r, and where
D = Ψ diag(residual variances) Ψ^H + noise·I. Woodbury's identity then leaves only matrices of the size of D and of g.
The axes are C components, r directions, T subframes and n samples.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import identity

_MOST_NUMBERS = 2**21
"""The size of the largest array for one block of samples. It is 32 MB, which keeps the work near the CPU's cache."""


class Components(NamedTuple):
    """The Gaussians of a mixture. Model files store the tensors under these names."""

    weights: Tensor  # the prior probability of each, (C), of which some may be 0
    shapes: Tensor  # the mean, followed by the directions U, (C,1+r,1+M,Nt)
    rests: Tensor  # the residual variance of each row, (C,1+M)


class Posterior:
    """The estimator for one prior, one set of patterns Ψ (`probes`) and one noise variance.

    All that does not depend on the received samples is computed once, here.
    """

    def __init__(self, prior: Components, probes: Tensor, noise: float | Tensor) -> None:
        self.prior, self.probes, antennas = prior, probes, prior.shapes.shape[3]
        cross = probes * prior.rests.unsqueeze(1)  # The covariance of y with the residual, (C,T,1+M).
        residual = cross @ probes.mH
        root = torch.linalg.cholesky(residual + noise * identity(residual))
        self.whitener = torch.linalg.solve_triangular(root, identity(root), upper=False)  # D^-½
        self.cross = self.whitener @ cross
        whitened = (self.whitener.unsqueeze(1) @ (probes @ prior.shapes)).flatten(2)
        self.mean, self.directions = whitened[:, :1], whitened[:, 1:]
        gram = self.directions @ self.directions.mH
        self.precision_root = torch.linalg.cholesky(gram + identity(gram))  # That of the posterior of g.
        self.gain = torch.cholesky_solve(self.directions, self.precision_root).mH  # From a whitened y to g.

        # The terms of each component's log-probability that are the same for all y: its weight, and a determinant.
        logs = antennas * _log_diagonal(root) + _log_diagonal(self.precision_root)
        self.log_constant = prior.weights.log() - 2 * logs

    def __call__(self, received: Tensor, with_error: bool) -> tuple[Tensor, Tensor | None]:
        """The posterior mean (n,1+M,Nt) for samples y (n,T,Nt), and its expected squared error (n) over all entries."""
        size = max(_MOST_NUMBERS // (len(self.log_constant) * received[0].numel()), 1)
        terms = self._error_terms() if with_error else None
        means, errors = zip(*(self._block(part, terms) for part in received.split(size)), strict=True)
        return torch.cat(means), torch.cat(errors) if with_error else None

    def _block(self, received: Tensor, error_terms: tuple[Tensor, ...] | None) -> tuple[Tensor, Tensor]:
        # 1. In each component, whiten y, take its mean away, and estimate g. What g leaves is `unexplained`.
        (count, subframes, antennas), shapes = received.shape, self.prior.shapes
        whitened = self.whitener.flatten(0, 1) @ received.transpose(0, 1).flatten(1)
        innovation = whitened.view(-1, subframes, count, antennas).transpose(1, 2).flatten(2) - self.mean  # (C,n,T·Nt)
        coefficients = innovation @ self.gain
        unexplained = innovation - coefficients @ self.directions

        # 2. Find the posterior probability of each component, (C,n).
        probabilities = (self.log_constant.unsqueeze(1) - _energy(unexplained) - _energy(coefficients)).softmax(0)

        # 3. Average the components' estimates. A component's mean counts as a direction with the coefficient 1.
        coefficients = torch.cat([torch.ones_like(innovation[..., :1]), coefficients], 2)
        unexplained = unexplained.unflatten(2, (subframes, -1))
        mean = (probabilities.unsqueeze(2) * coefficients).transpose(0, 1).flatten(1) @ shapes.flatten(0, 1).flatten(1)
        weighted = (probabilities[..., None, None] * unexplained).permute(1, 3, 0, 2).flatten(2)
        mean = mean.view(count, -1, antennas) + self._residual_estimate(weighted).mT
        if error_terms is None:
            return mean, mean[:, 0, 0].real

        # 4. The error is E‖A‖² − ‖E A‖². In one component, E‖A‖² is its estimate's power plus its own error.
        own_error, of_shapes, across, of_residual = error_terms
        power = _dot(coefficients @ of_shapes, coefficients) + 2 * _dot(coefficients @ across, unexplained.flatten(2))
        power = power + _dot((of_residual.unsqueeze(1) @ unexplained).flatten(2), unexplained.flatten(2))
        second_moment = (probabilities * (power + own_error.unsqueeze(1))).sum(0)
        return mean, (second_moment - _energy(mean.flatten(1))).clamp_min(0)

    def _residual_estimate(self, weighted: Tensor) -> Tensor:
        """The estimate of W, Σ_c diag(variances) Ψ^H D^-½ times the `weighted` unexplained parts (n,Nt,C·T).

        All cascaded rows have the same residual variance, so two products do the work of 1 + M.
        """
        rests, whitener = self.prior.rests, self.whitener.conj()
        direct, others = (weighted @ (whitener * rests[:, row, None, None]).flatten(0, 1) for row in (0, -1))
        return torch.cat([direct @ self.probes[:, :1].conj(), others @ self.probes[:, 1:].conj()], 2)

    def _error_terms(self) -> tuple[Tensor, ...]:
        """Each component's own squared error (C), and three matrices for the power of its estimate.

        That power is a quadratic form in g and in the unexplained part. The matrices are its two blocks on the
        diagonal, and the one `across` them.
        """
        shapes, antennas = self.prior.shapes, self.prior.shapes.shape[3]
        of_shapes, of_residual = shapes.flatten(2) @ shapes.flatten(2).mH, self.cross @ self.cross.mH
        across = (self.cross.unsqueeze(1) @ shapes).flatten(2)
        # An error in g moves the estimate along U, less the part of that move which the estimate of W takes up.
        taken_up = (of_residual.unsqueeze(1) @ self.directions.unflatten(2, (-1, antennas))).flatten(2)
        mixed = across[:, 1:] @ self.directions.mH
        moves = of_shapes[:, 1:, 1:] - mixed - mixed.mH + taken_up @ self.directions.mH
        from_coefficients = torch.cholesky_solve(moves, self.precision_root).diagonal(0, 1, 2).real.sum(1)
        from_residual = antennas * (self.prior.rests.sum(1) - of_residual.diagonal(0, 1, 2).real.sum(1))
        return from_coefficients + from_residual, of_shapes, across, of_residual


def _log_diagonal(roots: Tensor) -> Tensor:
    return roots.diagonal(0, 1, 2).real.log().sum(1)


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (torch.view_as_real(x) * torch.view_as_real(y)).flatten(-2).sum(-1)


def _energy(x: Tensor) -> Tensor:
    return _dot(x, x)
