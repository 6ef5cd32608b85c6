"""The frame of the methods that alternate W steps and MM steps on the surrogate f."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.settings import Count, Natural, NonNegative
from torchcf.solvers.base import Solver
from torchcf.solvers.fractional.refit import Refit
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Network, Ring, raise_gain
from torchcf.solvers.solution import Design
from torchcf.steps.cascade import Curvature
from torchcf.steps.local import START_STEPS, matched, nulling
from torchcf.steps.phases import quantize
from torchcf.steps.station import Constants, View

Start = Literal["mrt", "rzf", "ones"]

_MOST_REFIT_ROUNDS = 10


@dataclass(eq=False, kw_only=True)
class Fractional(Solver):
    """Options of `ADMM`, `Relay` and `Centralized`.

    Args:
        rounds: the most that may run. A round activates each BS once.
        tolerance: a draw stops when its rate moves by less than this, relatively, in two rounds running.
            0 runs every round.
        mm_steps: MM steps in each θ update.
        start: "mrt" and "rzf" turn θ to raise the total channel gain, and then use that local precoder.
            "ones" is θ = 1 with MRT.
        quantization: "refit" rounds θ once, and spends the last sixth of the rounds (ten at most) on W.
            "project" is the paper's way: round θ after each MM solve.
        curvature: ζ is a cheap upper "bound" on λmax(Z), or "exact", as in the paper.
    """

    patience: ClassVar[int] = 2

    rounds: Count = 100
    tolerance: NonNegative = 1e-6
    mm_steps: Natural = 5
    start: Start = "mrt"
    quantization: Literal["refit", "project"] = "refit"
    curvature: Curvature = "bound"

    def init(self, problem: Problem, ring: Ring) -> Any:
        raise NotImplementedError

    def step(self, state: Any, index: int, ring: Ring) -> Any:
        raise NotImplementedError

    def progress(self, state: Any) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def extract(self, state: Any, ring: Ring) -> Design:
        raise NotImplementedError

    def _constants(self, view: View) -> Constants:
        return Constants(mm_sizes=[None] * self.mm_steps)

    def _start(self, problem: Problem, ring: Ring) -> tuple[Network, Tensor]:
        network, theta = raise_gain(problem, ring, 0 if self.start == "ones" else START_STEPS)
        return network, self._project(theta)

    def _first_precoder(self, links: Problem, theta: Tensor) -> Tensor:
        return nulling(links, theta) if self.start == "rzf" else matched(links, theta)

    def _project(self, theta: Tensor) -> Tensor:
        return quantize(theta, self.bits) if self.quantization == "project" else theta

    def _design(self, problem: Problem, run: Run) -> Design:
        if not problem.elements:
            return self._without_irs(problem, run)
        if self.bits is None or self.quantization == "project":
            return self._jointly(problem, self.rounds, run)

        def rounded(design: Design) -> Design:
            return design._replace(theta=quantize(design.theta, self.bits))

        def deployed(design: Design) -> Design:
            return design._replace(theta=joint.theta)

        refit = min(-(-self.rounds // 6), _MOST_REFIT_ROUNDS)
        joint = rounded(self._jointly(problem, self.rounds - refit, run.seeing(rounded)))
        state = Refit().init(problem, run.ring, joint.theta, joint.w)
        return deployed(iterate(Refit(), state, refit, self.tolerance, run.seeing(deployed), after=joint))

    def _jointly(self, problem: Problem, rounds: int, run: Run) -> Design:
        return iterate(self, self.init(problem, run.ring), rounds, self.tolerance, run)

    def _without_irs(self, problem: Problem, run: Run) -> Design:
        theta = problem.ones()
        w = torch.stack([self._first_precoder(links, theta) for links in problem.stations()], 1)
        method, rounds = self._precoder_steps()
        return iterate(method, method.init(problem, run.ring, theta, w), rounds, self.tolerance, run)

    def _precoder_steps(self) -> tuple[Refit, int]:
        """The iteration that finds W where there is no θ to find, and its limit on rounds."""
        return Refit(), self.rounds
