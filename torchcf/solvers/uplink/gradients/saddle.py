"""The dual's value as a smooth function of one vector z, with a stationary point at the optimum."""

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.constraints.targets import RateTargets
from torchcf.solvers.uplink.messages import half_gradient
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Evaluation, Multipliers

_NEWTON_PACE = 0.25
"""The metric's pace that makes it Newton's step in T."""


class Saddle:
    """z holds x, the roots of the multipliers above their floors, those of any targets, and any ln(Σλ/Σμ).

    A bound is thereby an ordinary stationary point, as T = 0 is. So a BS below full power and a user who is switched
    off need no case of their own.

    Attributes:
        point: z at the given optimum, (S,n).
        curvature_signs: −1 where L is raised, and 1 where it is lowered, (1,n).
        size: Σ r_k ∂L/∂r_k, which is the scale of L, (S).
    """

    def __init__(self, problem: DualProblem, links: Links, dual: Dual, held: Tensor | None) -> None:
        with torch.no_grad():
            x = torch.cat([dual.surface, dual.uplink], 1)
            channel = problem.limits.channel(links, problem.surface.coefficients(problem.free(x)))
            problem, dual, self.size = problem.as_lagrangian(links, channel, dual)
        self.problem, self.links, self.held = problem, links, held
        self.floor = problem.floor(links, channel, Ring(1))
        parts = (
            torch.cat([dual.surface, dual.uplink], 1),
            (dual.prices - self.floor.detach()).clamp_min(0).sqrt(),
            problem.objective.roots(dual.emphasis),
            x[:, :0] if dual.targets is None else dual.targets,
            x[:, :0] if dual.share is None else dual.share.log(),
        )
        self.point, self.lengths = torch.cat(parts, 1), [part.shape[1] for part in parts]
        self.curvature_signs = torch.ones_like(self.point[:1])
        self.curvature_signs[:, : x.shape[1]] = self.curvature_signs[:, sum(self.lengths[:4]) :] = -1

        # L is the objective, scaled so that it rises with U at a slope of 1.
        with torch.no_grad():
            ones = torch.ones_like(self.size)
            self.unit = (
                -ones if problem.objective.minimised else problem.objective.scored(ones, self._watts(self.point))
            )

    def objective(self, z: Tensor) -> Tensor:
        """What a result reports, (S), by duality."""
        return self.problem.objective.scored(self._evaluate(z)[0].value, self._watts(z))

    def value(self, z: Tensor) -> Tensor:
        """L, (S)."""
        return self.objective(z) / self.unit

    def design(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """W and φ at z, and the scale of each entry of z that makes the diagonal of the Hessian about ±1."""
        problem, links, (at, multipliers) = self.problem, self.links, self._evaluate(z)
        if not problem.linear:  # A user's own slopes need not be differentiable.
            at = at._replace(slopes=problem.slopes(links, at.uplink.rates, multipliers))
        beams, _, worth = at.uplink.spending(at.uplink.beams(at.slopes)[0], multipliers.total)
        w = problem.limits.precoder(links, at.channel, multipliers.prices, beams)
        with torch.no_grad():
            by_phi = half_gradient(links, at.channel, beams, w)
            metric = problem.metric(at, by_phi * (2 * worth).view(-1, *[1] * (by_phi.ndim - 1)), _NEWTON_PACE)
            if self.held is not None:
                metric[:, : problem.size] = 0
            others = 1 / (4 * worth), 1 / self.size, self.size / links.users, 1 / self.size
            columns = [x[:, None].expand(-1, count) for x, count in zip(others, self.lengths[1:], strict=True)]
        return w, at.channel.phi, torch.cat([metric, *columns], 1).sqrt()

    def _evaluate(self, z: Tensor) -> tuple[Evaluation, Multipliers]:
        problem, links, (x, above, roots, by_target, share) = self.problem, self.links, z.split(self.lengths, 1)
        x = x if self.held is None else torch.cat([self.held, x[:, problem.size :]], 1)
        prices, penalty = self.floor + above.square(), self.size.unsqueeze(1) / links.users
        multipliers = Multipliers(
            prices=prices,
            total=prices.sum(1) * share.sum(1).exp(),
            users=problem.objective.from_roots(roots, links.weights),
            targets=None if links.targets is None else RateTargets(by_target, penalty, 0 * penalty),
        )
        channel = problem.limits.channel(links, problem.surface.coefficients(problem.free(x)))
        gram = problem.limits.gram(links, channel, prices)
        return problem.evaluate(links, x, channel, gram, multipliers), multipliers

    def _watts(self, z: Tensor) -> Tensor:
        """ΣP (Σλ − Σ(μ − c)), where power has a cost. Other objectives do not look at it."""
        _, above, _, _, share = z.split(self.lengths, 1)
        excess = above.square().sum(1)
        return self.links.budgets.sum(1) * ((1 + excess) * share.sum(1).exp() - excess)
