"""The two halves of an activation that every fractional-programming solver shares."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.model.rates import interference, signal
from torchcf.model.surrogate import Fit
from torchcf.steps.cascade import Cascade, Curvature, curvature
from torchcf.steps.phases import Scalar, Spring, is_zero, lifted, phase_step
from torchcf.steps.precoder import precoder_step
from torchcf.tensors import abs2


class Constants(NamedTuple):
    """What may vary between activations. The defaults give the classical update; unrolling learns others."""

    mm_sizes: Sequence[Tensor | None]  # one entry for each MM step; None is 1
    mm_momentum: Scalar = 0.0  # between MM steps
    mm_share: Tensor | None = None  # of the last MM step; None is all of it
    regularization: Scalar = 1.0  # the noise that γ and ξ assume, over the true noise
    softening: Scalar = 0.0  # γ and ξ see SINRs capped at 1 over this, which lengthens steps at high SNR
    relaxation: Scalar = 0.0  # lengthens the W step
    w_momentum: Scalar = 0.0  # along the station's last change of W
    theta_momentum: Scalar = 0.0  # before the W step, along the last round's change of θ
    boost: Scalar = 0.0  # asks the θ step for more of the wanted signals
    rho: Scalar = 1.0  # multiplies ρ in the θ step
    dual_step: Scalar = 1.0  # multiplies ρ in the dual update; the same for all BSs in a round
    follow_previous: Scalar = 0.0  # before the W step, towards the previous BS's θ
    follow_mean: Scalar = 0.0  # before the W step, towards the mean θ of all BSs


CLASSICAL = Constants(mm_sizes=())
"""For a W step alone."""


class View(NamedTuple):
    """What a station knows when it is activated; a learned solver sets its constants from this."""

    round: int
    position: int
    stations: int
    links: Problem
    w: Tensor
    a: Tensor
    reflected: Tensor  # the part of a that comes through the IRS
    theta: Tensor
    last_theta: Tensor  # a round earlier


def assumed_disturbance(a: Tensor, constants: Constants) -> Tensor:
    """The interference plus noise (S,K) that γ and ξ are fitted to."""
    unwanted = interference(a) + constants.regularization
    return unwanted if is_zero(constants.softening) else unwanted + constants.softening * abs2(signal(a))


def improve_precoder(
    links: Problem, h: Tensor, w: Tensor, last: Tensor, a: Tensor, fit: Fit, constants: Constants
) -> Tensor:
    """One station's next W, from its channel `h`, its present and `last` precoders and the total `a`."""
    factor, error = fit.gain * h, fit.error(a)
    if not is_zero(constants.relaxation):
        error = error * (1 + lifted(constants.relaxation))
    if not is_zero(constants.w_momentum):
        w = w + lifted(constants.w_momentum) * (w - last)
    return precoder_step(factor, links.masked(torch.baddbmm(error, factor, w)))


def improve_phases(
    cascade: Cascade,
    theta: Tensor,
    rest: Tensor,
    fit: Fit,
    constants: Constants,
    kind: Curvature,
    spring: Spring | None = None,
) -> tuple[Tensor, Tensor]:
    """The next θ and its ζ, when the paths that θ does not steer add up to `rest`."""
    weighted, target = cascade.scaled(fit.gain), fit.error(rest)
    if not is_zero(constants.boost):
        target = target + lifted(constants.boost) * fit.target / (1 + fit.target.real.square())
    zeta, sizes, momentum = curvature(weighted, kind), constants.mm_sizes, constants.mm_momentum
    return phase_step(weighted, target, theta, zeta, sizes, momentum, spring, constants.mm_share), zeta
