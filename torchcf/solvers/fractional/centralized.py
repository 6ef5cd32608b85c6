"""Centralized fractional programming: the paper's benchmark."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.model.rates import sum_rate, superpose
from torchcf.model.surrogate import fit_at
from torchcf.settings import Natural
from torchcf.solvers.fractional import refit
from torchcf.solvers.fractional.base import Fractional
from torchcf.solvers.given import Warm
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.steps.cascade import summand, summed_cascade
from torchcf.steps.station import Constants, improve_phases


class State(NamedTuple):
    stations: tuple[Problem, ...]
    w: tuple[Tensor, ...]
    theta: Tensor
    a: Tensor


@dataclass(eq=False, kw_only=True)
class Centralized(Fractional):
    """The paper's centralized benchmark, which alternates steps in W and θ. It is not centralized MMSE.

    With all channels in one place, a round is each BS's W step and then one θ update. It crawls at high SNR and with a
    strong IRS, where `QuasiNewton` is far faster. Its options are those of `Fractional`.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.
    """

    name: ClassVar[str] = "centralized"

    mm_steps: Natural = 20

    def init(self, problem: Problem, ring: Ring, warm: Warm | None = None) -> State:
        network, theta = self._start(problem, ring, warm)
        w = tuple(self._first_precoder(own, theta) for own in network.stations)
        stations = tuple(own.links for own in network.stations)
        return State(stations, w, theta, superpose(problem.channel(theta), torch.stack(w, 1)))

    def step(self, state: State, index: int, ring: Ring) -> State:
        a, direct, precoders, summands = state.a, torch.zeros_like(state.a), [], []
        for links, w in zip(state.stations, state.w, strict=True):
            (_, w, _), a = refit.activate(self.w_step, index, refit.Station(links.frozen(state.theta), w, w), a)
            direct = torch.baddbmm(direct, links.direct, w)
            precoders.append(w)
            summands.append(summand(links, w))
        cascade, fit = summed_cascade(links, sum(summands[1:], summands[0])), fit_at(a, links.weights)
        theta, _ = improve_phases(
            self.theta_step, index, cascade, state.theta, direct, fit, Constants([None] * self.mm_steps), self.curvature
        )
        theta = self._project(theta)
        return State(state.stations, tuple(precoders), theta, direct + cascade(theta))

    def progress(self, state: State) -> tuple[Tensor, None]:
        return sum_rate(state.a, state.stations[0].weights), None

    def extract(self, state: State, ring: Ring) -> Design:
        return Design.of(torch.stack(state.w, 1), state.theta)
