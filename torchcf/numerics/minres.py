"""MINRES (Paige and Saunders) on a batch of symmetric systems, which may be indefinite or singular."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcf.tensors import readable

_TINY = 1e-300


def minres(times: Callable[[Tensor], Tensor], b: Tensor, tolerance: float, steps: int) -> tuple[Tensor, Tensor]:
    """x (S,n) with A x = b, where `times` applies A, and each draw's relative residual (S).

    A draw stops moving once it meets the tolerance, so its answer does not depend on the others.
    """
    size = torch.linalg.vector_norm(b, dim=1, keepdim=True)
    v, residual = b / (size + _TINY), size.sign()
    x = last_v = w = last_w = torch.zeros_like(b)
    beta = sine = last_sine = torch.zeros_like(size)
    cosine = last_cosine = torch.ones_like(size)
    for _ in range(steps):
        going = residual.abs() > tolerance
        if not readable(going).any():
            break
        # Lanczos: the next column (β, α, β') of the tridiagonal matrix.
        p = times(v)
        alpha = (p * v).sum(1, keepdim=True)
        p = p - alpha * v - beta * last_v
        next_beta = torch.linalg.vector_norm(p, dim=1, keepdim=True)

        # Givens: the last two rotations act on that column, and a new one clears β'.
        far, near = last_sine * beta, sine * alpha + cosine * last_cosine * beta
        diagonal = cosine * alpha - sine * last_cosine * beta
        pivot = diagonal.hypot(next_beta) + _TINY
        last_cosine, last_sine, cosine, sine = cosine, sine, diagonal / pivot, next_beta / pivot

        last_w, w = w, (v - near * w - far * last_w) / pivot
        x = torch.where(going, x + cosine * residual * w, x)
        residual = torch.where(going, -sine * residual, residual)
        last_v, v, beta = v, p / (next_beta + _TINY), next_beta
    return x * size, residual.abs()[:, 0]
