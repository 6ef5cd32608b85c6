"""The two halves of an activation that every fractional-programming solver shares."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcf.model.problem import Problem
from torchcf.model.rates import interference, signal
from torchcf.model.surrogate import Fit
from torchcf.steps.cascade import Cascade, Curvature, curvature
from torchcf.steps.own import is_ours, stepped
from torchcf.steps.phases import Scalar, Spring, is_zero, lifted, phase_step
from torchcf.steps.precoder import precoder_step
from torchcf.tensors import abs2, energy, unit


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
    mean_weight: Scalar = 1.0  # of the users; the boost counts weights in this unit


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


class PrecoderView(NamedTuple):
    """The W step's problem: the W (S,Nt,K) of least ‖target − factor W‖² with ‖W‖² ≤ 1."""

    round: int
    factor: Tensor  # diag(ξ*) H_b, (S,K,Nt)
    target: Tensor  # (S,K,K)


class PhaseView(NamedTuple):
    """The θ step's problem: the phases (S,M) of least θ^H Z θ − 2 Re(θ^H q). Public: `round`, `zeta`, `descent`."""

    round: int
    zeta: Tensor  # diag(ζ) ⪰ Z, (S,M) or (S,1)
    cascade: Cascade
    target: Tensor
    spring: Spring | None
    constants: Constants

    def descent(self, theta: Tensor) -> Tensor:
        """q − Z θ, (S,M): the way down from θ."""
        row = theta.conj_physical().unsqueeze(1)
        pull = torch.zeros_like(row) if self.spring is None else self.spring[1].conj_physical().unsqueeze(1)
        return self.cascade.force(self.target)(row, pull).squeeze(1).conj_physical()


class PrecoderStep(nn.Module):
    r"""The paper's step in one BS's precoder, which is exact.

    For the view's `factor` F and `target` T, with the least μ ≥ 0 that meets the power limit,

    .. math:: W_b = (F^H F + \mu I)^{-1} F^H T
    """

    def forward(self, w: Tensor, view: PrecoderView) -> Tensor:
        """Improve one BS's precoder.

        Args:
            w: the present precoder (S,Nt,K), in units in which the power limit is 1.
            view: the terms F and T of the BS's problem, as docs/layers.md lists them.

        Returns:
            The next precoder (S,Nt,K).
        """
        return precoder_step(view.factor, view.target)


class MMStep(nn.Module):
    r"""The paper's step in the phases, by majorization-minimization (MM). It is taken `mm_steps` times.

    .. math:: \theta \leftarrow \mathrm{sgn}(\zeta \theta + q - Z \theta)
    """

    def forward(self, theta: Tensor, view: PhaseView) -> Tensor:
        """Improve one BS's phases.

        Args:
            theta: the present phases (S,M).
            view: the terms Z, q and ζ of the BS's problem, as docs/layers.md lists them.

        Returns:
            The next phases (S,M), of modulus 1.
        """
        sizes, momentum, share = view.constants.mm_sizes, view.constants.mm_momentum, view.constants.mm_share
        return phase_step(view.cascade, view.target, theta, view.zeta, sizes, momentum, view.spring, share)


def improve_precoder(
    step: nn.Module,
    index: int,
    links: Problem,
    h: Tensor,
    w: Tensor,
    last: Tensor,
    a: Tensor,
    fit: Fit,
    constants: Constants,
) -> Tensor:
    """One station's next W in round `index`, from its channel `h`, its present and `last` W, and the total `a`."""
    factor, error = fit.gain * h, fit.error(a)
    if not is_zero(constants.relaxation):
        error = error * (1 + lifted(constants.relaxation))
    if not is_zero(constants.w_momentum):
        w = w + lifted(constants.w_momentum) * (w - last)
    view = PrecoderView(index, factor, links.masked(torch.baddbmm(error, factor, w)))
    if is_ours(step):
        return step(w, view)
    w = links.masked(stepped(step, w, view))
    return w * energy(w).clamp_min(1).rsqrt()


def improve_phases(
    step: nn.Module,
    index: int,
    cascade: Cascade,
    theta: Tensor,
    rest: Tensor,
    fit: Fit,
    constants: Constants,
    kind: Curvature,
    spring: Spring | None = None,
) -> tuple[Tensor, Tensor]:
    """The next θ and its ζ in round `index`, when the paths that θ does not steer add up to `rest`."""
    weighted, target = cascade.scaled(fit.gain), fit.error(rest)
    if not is_zero(constants.boost):
        strength = fit.target.real.square() / lifted(constants.mean_weight)
        target = target + lifted(constants.boost) * fit.target / (1 + strength)
    view = PhaseView(index, curvature(weighted, kind), weighted, target, spring, constants)
    return step(theta, view) if is_ours(step) else unit(stepped(step, theta, view)), view.zeta
