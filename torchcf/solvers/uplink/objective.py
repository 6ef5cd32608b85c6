"""The sum-rate as a smooth function of x = (∠θ, log μ, log p, log Λ/p), with no constraints left.

W is scaled until the BS that sends most meets its limit. That maximum is softened, and an exponential
method of multipliers takes the softening's error away. A BS that is best below full power stays there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.model.rates import sum_rate, superpose
from torchcf.solvers.uplink.lbfgs import Point
from torchcf.solvers.uplink.structure import structured_precoder
from torchcf.steps.phases import phasor
from torchcf.tensors import NEGLIGIBLE, choose, energy, widen

_SHARPNESS = 4.0
_POWER_PACE = 0.1
"""Powers move slower than phases, so that no user is switched off before θ has settled."""
_MOST_HASTE = 1000


class Objective(NamedTuple):
    problem: Problem
    free: Tensor  # 1 for a phase that may move, 0 for one that is fixed, (S,M)
    multipliers: Tensor  # the logarithm of each BS's share in the softened maximum, (S,B)

    @classmethod
    def start(cls, problem: Problem, angle: Tensor, log_powers: Tensor) -> tuple["Objective", Tensor]:
        """The objective and a first x, with μ such that all BSs send about equally."""
        h = widen(problem.channel(phasor(angle).to(problem.direct.dtype)))
        price = 0.5 * (energy(h)[:, :, 0, 0] + NEGLIGIBLE).log()
        price = price.maximum(price.amax(1, keepdim=True) - 8)
        x = torch.cat([angle, price, log_powers, torch.zeros_like(log_powers)], 1)
        return cls(problem, torch.ones_like(angle), price.log_softmax(1)), x

    def theta(self, x: Tensor) -> Tensor:
        return phasor(x[:, : self.problem.elements]).to(self.problem.direct.dtype)

    def value(self, theta: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the sum-rate (S), and the logarithm of each BS's power (S,B)."""
        h = widen(self.problem.channel(theta))
        w = structured_precoder(h, self.problem.served, rest)
        log_powers = (energy(w)[:, :, 0, 0] + NEGLIGIBLE**2).log()
        peak = torch.logsumexp(self.multipliers + _SHARPNESS * log_powers, 1, keepdim=True) / _SHARPNESS
        a = superpose(h, w) * (-0.5 * peak).exp()[:, None]
        return -sum_rate(a, self.problem.weights), log_powers - peak

    def gradients(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`value`, then its gradient in θ, turned by conj(θ), and in the rest of x."""
        with torch.enable_grad():
            theta, rest = self.theta(x).requires_grad_(), x[:, self.problem.elements :].clone().requires_grad_()
            value, log_powers = self.value(theta, rest)
            pull, slope = torch.autograd.grad(value.sum(), (theta, rest), materialize_grads=True)
        return value.detach(), log_powers.detach(), widen(pull * theta.detach().conj()), slope

    def point(self, x: Tensor) -> Point:
        value, log_powers, pull, slope = self.gradients(x)
        # The curvature of a phase is about the modulus of its pull; that of a power, about one user's rate. In log p
        # it shrinks with the user's share, so a faint user needs long steps to fade out or to come back.
        size, weights = pull.abs(), self.problem.weights
        size = size + 0.5 * size.mean(1, keepdim=True) + 1e-9 * value.abs()[:, None] + NEGLIGIBLE
        stiffness = -weights.mean(1) * (value / (weights.sum(1) + NEGLIGIBLE)).expm1() + NEGLIGIBLE
        pace, users = (_POWER_PACE / stiffness)[:, None].expand_as(slope).clone(), weights.shape[1]
        powers = slice(-2 * users, -users)
        pace[:, powers] /= (users * x[:, powers].softmax(1)).clamp(1 / _MOST_HASTE, 1)
        metric = torch.cat([self.free / size, pace], 1)
        return Point(x, value, torch.cat([pull.imag * self.free, slope], 1), metric, log_powers)

    def rebalanced(self, log_powers: Tensor) -> "Objective":
        """One step of the multipliers, towards the BSs that send more than they may."""
        moved = self.multipliers + (_SHARPNESS * log_powers).clamp(-1.5, 1.5)
        return self._replace(multipliers=moved.log_softmax(1).clamp_min(math.log(1e-9)))

    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A feasible (W, θ): the better of all BSs scaled alike, and each scaled to its limit."""
        problem, theta = self.problem, self.theta(x)
        h = widen(problem.channel(theta))
        w = problem.wanted(structured_precoder(h, problem.served, x[:, problem.elements :]))
        powers = energy(w) + NEGLIGIBLE**2
        alike, each = w * powers.amax(1, keepdim=True).rsqrt(), w * powers.rsqrt()
        rates = [sum_rate(superpose(h, scaled), problem.weights) for scaled in (alike, each)]
        return choose(rates[0] > rates[1], alike, each).to(theta.dtype), theta
