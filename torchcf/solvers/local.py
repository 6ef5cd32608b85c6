"""Baselines without cooperation: each BS precodes for its own channel, after the common start has set θ."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.solvers.base import Solver
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import raise_gain
from torchcf.solvers.solution import Design
from torchcf.steps.local import START_STEPS, matched, nulling
from torchcf.steps.phases import quantize


class _Local(Solver):
    decentralized: ClassVar[bool] = True

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        raise NotImplementedError

    def _design(self, problem: Problem, run: Run) -> Design:
        network, theta = raise_gain(problem, run.ring, START_STEPS)
        theta = quantize(theta, self.bits)
        network = run.ring.circulate(lambda _, links, theta: (self._precoder(links, theta), theta), network, theta)
        return Design.of(torch.stack(network.stations, 1), theta, symbols=network.symbols)


@dataclass(eq=False, kw_only=True)
class MRT(_Local):
    """Local maximum-ratio transmission: W_b ∝ H_b^H, at full power."""

    name: ClassVar[str] = "mrt"

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return matched(links, theta)


@dataclass(eq=False, kw_only=True)
class ZF(_Local):
    """Local zero forcing: the columns of the pseudo-inverse of H_b, with equal power for each served user.

    With more users than antennas no null exists. The pseudo-inverse then gives the least-squares fit of
    H_b W_b to I, and interference remains.
    """

    name: ClassVar[str] = "zf"

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return nulling(links, theta, regularized=False)


@dataclass(eq=False, kw_only=True)
class RZF(_Local):
    """Local regularised zero forcing: the columns of H_b^H (H_b H_b^H + K δ²/P_b I)^-1, with equal power."""

    name: ClassVar[str] = "rzf"

    def _precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return nulling(links, theta)
