"""Centralized L-BFGS on the phases and on the few numbers that define an optimal precoder."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchcf.model.channels import Sizes
from torchcf.model.problem import Problem
from torchcf.model.rates import sum_rate, superpose
from torchcf.settings import Count, Natural, NonNegative
from torchcf.solvers.base import Solver
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import raise_gain
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink.descent import Descent, LocalSearch, State, fix_phases
from torchcf.solvers.uplink.objective import Objective
from torchcf.steps.local import START_STEPS
from torchcf.steps.phases import quantize
from torchcf.tensors import NEGLIGIBLE, generator, take, widen

_FIXED_SHARES = (0.3, 0.5, 0.65, 0.8, 0.9)


@dataclass(eq=False, kw_only=True)
class QuasiNewton(Solver):
    """Centralized, and the highest in rate. Each draw has its own line search and stops on its own.

    With `bits`, half of the rounds go to continuous phases. The rest fix them a few at a time, search locally
    and refit W. The iterations are not differentiated: gradients of the rates hold W and θ fixed, which for
    the sum-rate at an optimum is the whole gradient.

    Args:
        rounds: the most that may run. A round is one trial step.
        tolerance: a draw stops when its rate has moved by less than this, relatively, in each of twelve
            rounds. 0 runs every round.
        starts: how many starts run, as one batch; the best is kept. All but the first are random.
        seed: of the random starts. Every draw gets the same ones.
    """

    name: ClassVar[str] = "quasi-newton"

    rounds: Count = 500
    tolerance: NonNegative = 1e-8
    starts: Count = 1
    seed: Natural = 0

    def _footprint(self, sizes: Sizes) -> int:
        _, stations, users, antennas, elements = sizes
        links = elements * (stations * antennas + 3 * users) + 10 * stations * users * antennas
        return self.starts * (links + 40 * (elements + stations + 2 * users) + users**2 * (users + stations))

    def _design(self, problem: Problem, run: Run) -> Design:
        def best(design: Design) -> Design:
            design = design._replace(theta=quantize(design.theta, self.bits), memo=())
            if self.starts == 1:
                return design
            rates = sum_rate(superpose(copies.channel(design.theta), design.w), copies.weights)
            return take(design, rates.view(-1, self.starts).argmax(1) + self.starts * draws)

        with torch.inference_mode(False), torch.no_grad():
            draws = torch.arange(len(problem.direct), device=problem.direct.device)
            origins = draws[:, None].expand(-1, self.starts).flatten()
            copies, angle = take((problem, widen(raise_gain(problem, run.ring, START_STEPS)[1]).angle()), origins)
            objective, x = Objective.start(copies, *self._scatter(angle, widen(copies.weights)))
            if self.bits and problem.elements:
                return best(self._few_bits(objective, x, self.bits, run.seeing(best)))
            return best(iterate(Descent(), State.at(objective, x), self.rounds, self.tolerance, run.seeing(best)))

    def _scatter(self, angle: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The first ∠θ and log p of every start."""
        elements, users = angle.shape[1], weights.shape[1]
        noise = angle.new_zeros(self.starts, elements + users)
        for start in range(1, self.starts):  # Drawn on the CPU, so that every device gets the same.
            uniform = torch.rand(elements + users, generator=generator(self.seed, start))
            noise[start].copy_(uniform - 0.5, non_blocking=True)
        turn, tilt = noise.repeat(len(angle) // self.starts, 1).split([elements, users], 1)
        return angle + 2 * torch.pi * turn, (weights + NEGLIGIBLE).log() + (1 if elements else 6) * tilt

    def _few_bits(self, objective: Objective, x: Tensor, bits: int, run: Run) -> Design:
        elements, stage, last = objective.problem.elements, self.rounds // 40, -(-self.rounds // 4)
        first = self.rounds - len(_FIXED_SHARES) * stage - self.rounds // 8 - last
        design = iterate(Descent(), State.at(objective, x), first, self.tolerance, run)
        stages = [(Descent(), share, stage) for share in _FIXED_SHARES]
        for method, share, rounds in [*stages, (LocalSearch(bits), 1, self.rounds // 8), (Descent(), 1, last)]:
            x, multipliers = design.memo
            state = fix_phases(objective._replace(multipliers=multipliers), x, bits, round(share * elements))
            # Only the last stage decides whether a draw has converged.
            after = design._replace(converged=torch.ones_like(design.converged))
            objective, design = state.objective, iterate(method, state, rounds, self.tolerance, run, after)
        return design
