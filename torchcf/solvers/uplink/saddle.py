"""The dual's value as a smooth function of one vector z, with a stationary point at the optimum."""

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.messages import half_gradient
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Evaluation, Multipliers
from torchcf.tensors import NEGLIGIBLE

_NEWTON_PACE = 0.25
"""The metric's pace that makes it Newton's step in T."""


class Saddle:
    """z holds x, and then the roots of the multipliers above their floors.

    A bound is thereby an ordinary stationary point, as T = 0 is. So a BS below full power and a user who is switched
    off need no case of their own.

    Attributes:
        point: z at the given optimum, (S,n).
        curvature_signs: −1 where L is raised, and 1 where it is lowered, (1,n).
        size: the scale of the value, (S).
    """

    def __init__(self, problem: DualProblem, links: Links, dual: Dual, hold_surface: bool) -> None:
        self.problem, self.links, self.hold_surface = problem, links, hold_surface
        with torch.no_grad():
            x = torch.cat([dual.surface, dual.uplink], 1)
            h = links.channel(problem.surface.coefficients(problem.free(x)))
        self.floor = problem.limits.least_prices(links, h)
        above = (dual.prices - self.floor.detach()).clamp_min(0)
        parts = x, above.sqrt(), problem.objective.roots(dual.emphasis)
        self.point, self.lengths = torch.cat(parts, 1), [part.shape[1] for part in parts]
        self.curvature_signs = torch.ones_like(self.point[:1])
        self.curvature_signs[:, : x.shape[1]] = -1

    def value(self, z: Tensor) -> Tensor:
        """L (S), in the units of the objective."""
        return self._evaluate(z)[0].value

    def design(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """W and φ at z, and the scale of each entry of z that makes the diagonal of the Hessian about ±1."""
        problem, links, (at, multipliers) = self.problem, self.links, self._evaluate(z)
        if not problem.objective.linear:  # A user's own slopes need not be differentiable.
            at = at._replace(slopes=problem.slopes(links, at.uplink.rates, multipliers))
        beams, _, worth = at.uplink.spending(at.uplink.beams(at.slopes)[0], multipliers.total)
        w = problem.limits.precoder(links, at.channel, multipliers.prices, beams)
        with torch.no_grad():
            by_phi = half_gradient(links, at.channel, beams, w)
            metric = problem.metric(at, by_phi * (2 * worth).view(-1, *[1] * (by_phi.ndim - 1)), _NEWTON_PACE)
            if self.hold_surface:
                metric[:, : problem.size] = 0
            self.size = (at.slopes * at.uplink.rates).sum(1) + NEGLIGIBLE**2
            bends = (
                bend[:, None].expand(-1, n) for bend, n in zip((4 * worth, self.size), self.lengths[1:], strict=True)
            )
        return w, at.channel.phi, torch.cat([metric, *(1 / bend for bend in bends)], 1).sqrt()

    def _evaluate(self, z: Tensor) -> tuple[Evaluation, Multipliers]:
        problem, links, (x, above, roots) = self.problem, self.links, z.split(self.lengths, 1)
        prices = self.floor + above.square()
        multipliers = Multipliers(prices, prices.sum(1), problem.objective.from_roots(roots, links.weights), self.floor)
        channel = problem.limits.channel(links, problem.surface.coefficients(problem.free(x)))
        return problem.evaluate(
            links, x, channel, problem.limits.gram(links, channel, prices), multipliers
        ), multipliers
