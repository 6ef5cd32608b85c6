"""The θ step, by majorisation-minimisation (MM)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcf.steps.cascade import Cascade
from torchcf.tensors import unit

Scalar = Tensor | float
"""A constant of an update: a number, or one value a draw as (S,1)."""
Spring = tuple[Tensor, Tensor]
"""(κ, p) of the term κ‖θ‖² − 2 Re(θ^H p), which ties a copy of θ to its neighbours."""


def is_zero(constant: Scalar) -> bool:
    """Whether a term can be skipped. A learned constant never is, so its value need not be read."""
    return not isinstance(constant, Tensor) and constant == 0


def lifted(constant: Scalar) -> Scalar:
    """The constant with one more axis, to multiply a batch of matrices."""
    return constant.unsqueeze(-1) if isinstance(constant, Tensor) else constant


def phase_step(
    cascade: Cascade,
    target: Tensor,
    theta: Tensor,
    zeta: Tensor,
    sizes: Sequence[Tensor | None],
    momentum: Scalar = 0.0,
    spring: Spring | None = None,
    share: Tensor | None = None,
) -> Tensor:
    """Lower ‖target − θ^H x‖² + κ‖θ‖² − 2 Re(θ^H p) over |θ_m| = 1, where `spring` is (κ, p).

    One step is taken for each of `sizes`, where None is 1. With size 1 and no momentum it is θ ← sgn(ζθ − Zθ + q),
    which cannot raise the objective when diag(ζ) ⪰ Z. Only `share` of the last step is taken, which makes the
    number of steps differentiable.
    """
    # The steps work on the row θ^H, which leaves nothing to conjugate inside the loop.
    force, row = cascade.force(target), _row(theta)
    stiffness, pull = (0.0, torch.zeros_like(row)) if spring is None else (spring[0], _row(spring[1]))
    classical, previous, momentum = zeta.unsqueeze(1).to(row.dtype), row, lifted(momentum)
    for size in sizes:
        point = row if is_zero(momentum) else row + momentum * (row - previous)
        # sgn ignores scale, so a longer step is a smaller weight on the present θ.
        weight = classical if size is None else ((zeta + stiffness) / size - stiffness).unsqueeze(1)
        previous, row = row, force(point, torch.addcmul(pull, weight, point)).sgn()
    return unit(row if share is None else previous + share * (row - previous)).squeeze(1).conj_physical()


def _row(x: Tensor) -> Tensor:
    return x.conj_physical().unsqueeze(1)
