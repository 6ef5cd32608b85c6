"""Baselines without cooperation: each BS precodes for its own channel, after the common start has set θ."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times
from torchcf.model.links import Links
from torchcf.model.problem import Problem
from torchcf.model.surfaces.base import quantize
from torchcf.solvers.base import Solver
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import raise_gain, strongest_directions
from torchcf.solvers.solution import Design
from torchcf.steps.local import START_STEPS, matched, nulling
from torchcf.tensors import NEGLIGIBLE


class _Local(Solver):
    """On a wide network, each stream aims at one of its user's D strongest directions, and subcarriers get equal power.

    Under antenna limits a BS turns its whole precoder down until its loudest antenna is within them.
    """

    decentralized: ClassVar[bool] = True
    takes_wide: ClassVar[bool] = True

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        raise NotImplementedError

    def _design(self, links: Links, run: Run) -> Design:
        def visit(_: int, own: Problem, theta: Tensor) -> tuple[Tensor, Tensor]:
            return self._precoder(own, theta[:, None].expand(-1, subcarriers, -1).flatten(0, 1)), theta

        (draws, subcarriers, rows, columns), sent = links.direct.shape, run.ring.sent
        network, theta = raise_gain(Problem.of(links), run.ring, START_STEPS, subcarriers)
        theta = quantize(theta, self.bits)
        if links.streams * links.users < rows:
            h = links.channel(run.ring.broadcast(theta).conj())
            combiners = run.ring.broadcast(strongest_directions(links, h, run.ring))
            aimed = links.without_irs()._replace(direct=blocks_times(combiners.mH, h))
            network = network._replace(stations=Problem.of(aimed).stations())
        network = run.ring.circulate(visit, network, theta)
        w = torch.stack(network.stations, 1).reshape(draws, subcarriers, columns, -1)
        if subcarriers > 1 or links.antenna_limits:
            loudest = links.loads(w).view(draws, links.stations, -1).amax(2)
            w = links.scaled(w, (loudest + NEGLIGIBLE).rsqrt())
        return Design.of(w, theta, symbols=network.symbols + (run.ring.sent - sent))


@dataclass(eq=False, kw_only=True)
class MRT(_Local):
    """Local maximum-ratio transmission: W_b ∝ H_b^H, at full power.

    Example:
        >>> from torchcf import Scenario
        >>> MRT()(Scenario().draw(8, seed=0)).w.shape
        torch.Size([8, 4, 4, 8])
    """

    name: ClassVar[str] = "mrt"

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return matched(links, theta)


@dataclass(eq=False, kw_only=True)
class ZF(_Local):
    """Local zero forcing: the columns of the pseudo-inverse of H_b, with equal power for each served user.

    With more users than antennas no null exists. The pseudo-inverse then gives the least-squares fit of
    H_b W_b to I, and interference remains. It is called as `MRT` is.
    """

    name: ClassVar[str] = "zf"

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return nulling(links, theta, regularized=False)


@dataclass(eq=False, kw_only=True)
class RZF(_Local):
    r"""Local regularised zero forcing, in which each BS gives equal power to the columns of this matrix.

    .. math:: H_b^H \Big(H_b H_b^H + \frac{K \delta^2}{P_b} I\Big)^{-1}
    """

    name: ClassVar[str] = "rzf"

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return nulling(links, theta)
