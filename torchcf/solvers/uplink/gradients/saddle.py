"""The dual's value as a smooth function of one vector z, with a stationary point at the optimum."""

import copy

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.base import Variables
from torchcf.solvers.uplink.messages import half_gradient, send_surface
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Evaluation
from torchcf.tensors import differentiate, take

_NEWTON_STEP = 0.25
"""The `newton_share` at which the problem's metric gives Newton's step in T."""


class Saddle:
    """z holds x, the objective's multipliers, and each constraint's variables.

    A multiplier with a bound enters as a root, so the bound is an ordinary stationary point, as T = 0 is. A BS below
    full power and a user who is switched off thus need no case of their own.

    Attributes:
        point: z at the given optimum, (S,n).
        size: Σ r_k ∂L/∂r_k, which is the scale of L, (S).
    """

    def __init__(self, problem: DualProblem, links: Links, dual: Dual, held: Tensor | None) -> None:
        with torch.no_grad():
            x, alone = torch.cat([dual.surface, dual.uplink], 1), Ring(1)
            channel = send_surface(problem, links, x, alone)
            multipliers = problem.first_multipliers(links, channel, dual, alone)
            gram = problem.station_noise(links, channel, multipliers.states).gram(links, channel.h)
            problem, dual, self.size = problem.as_lagrangian(
                links, problem.lagrangian(links, x, channel, gram, multipliers)
            )
        self.problem, self.links, self.held = problem, links, held
        self.multipliers = problem.first_multipliers(links, channel, dual, alone)  # A floor may have a gradient.
        with torch.no_grad():
            parts = [torch.cat([dual.surface, dual.uplink], 1), *(x.point for x in self._variables(self.size))]
            self.point, self.lengths = torch.cat(parts, 1), [part.shape[1] for part in parts]
            # L is the objective, scaled so that it rises with U at a slope of 1.
            ones, at = torch.ones_like(self.size), self._evaluate(self.point)
            self.unit = -ones if problem.objective.minimised else problem.bound(at, ones)[1]

    def at(self, point: Tensor) -> "Saddle":
        moved = copy.copy(self)
        moved.point = point
        return moved

    def of(self, draws: Tensor) -> "Saddle":
        """Some of the draws."""
        part = copy.copy(self)
        vars(part).update({name: take(x, draws) for name, x in vars(self).items() if name != "problem"})
        return part

    def objective(self, z: Tensor) -> Tensor:
        """What a result reports, (S), by duality."""
        at = self._evaluate(z)
        return self.problem.bound(at, at.value)[0]

    def value(self, z: Tensor) -> Tensor:
        """L, (S)."""
        return self.objective(z) / self.unit

    def design(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """W and φ at z; the scale of each entry of z that makes the Hessian's diagonal about ±1; and those signs."""
        problem, links, at = self.problem, self.links, self._evaluate(z)
        if not problem.linear:  # A user's own slopes need not be differentiable.
            what = f"the objective {problem.objective.name}"
            slopes = differentiate(lambda r: problem.climb(links, r, at.multipliers)[0], at.uplink.rates, None, what)[1]
            at = at._replace(slopes=slopes)
        beams, _, power_price = problem.beams(links, at)
        w = problem.station_noise(links, at.channel, at.multipliers.states).precoder(links, at.channel.h, beams)
        with torch.no_grad():
            by_phi = half_gradient(links, at.channel, beams, w)
            metric = problem.metric(at, by_phi * (2 * power_price).view(-1, *[1] * (by_phi.ndim - 1)), _NEWTON_STEP)
            if self.held is not None:
                metric[:, : problem.size] = 0
            parts = [Variables(metric, -1, metric), *self._variables(power_price)]
            scale = torch.cat([x.inverse_curvature.expand_as(x.point) for x in parts], 1).sqrt()
            signs = torch.cat([x.sign * torch.ones_like(x.point) for x in parts], 1)
        return w, at.channel.phi, scale, signs

    def _variables(self, power_price: Tensor) -> list[Variables]:
        power_price, size = power_price.unsqueeze(1), self.size.unsqueeze(1)
        own = Variables(self.problem.objective.roots(self.multipliers.objective), 1, 1 / size)
        return [own, *(each.variables(state, power_price, size) for each, state in self.problem.each(self.multipliers))]

    def _evaluate(self, z: Tensor) -> Evaluation:
        problem, links, (x, roots, *points) = self.problem, self.links, z.split(self.lengths, 1)
        x = x if self.held is None else torch.cat([self.held, x[:, problem.size :]], 1)
        pairs = zip(problem.each(self.multipliers), points, strict=True)
        states = [each.from_variables(state, point, self.size.unsqueeze(1)) for (each, state), point in pairs]
        multipliers = problem.multipliers(states, problem.objective.from_roots(roots, links.weights))
        channel = send_surface(problem, links, x, Ring(1))
        gram = problem.station_noise(links, channel, states).gram(links, channel.h)
        return problem.lagrangian(links, x, channel, gram, multipliers)
