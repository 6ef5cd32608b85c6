"""The iterations of the quasi-Newton solver: smooth descent, and a local search over phases of few bits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink.lbfgs import Search, advance
from torchcf.solvers.uplink.objective import Objective
from torchcf.steps.phases import nearest_level, phasor
from torchcf.tensors import choose

_REBALANCE_EVERY = 10
_CANDIDATES = 6


class State(NamedTuple):
    objective: Objective
    search: Search

    @classmethod
    def at(cls, objective: Objective, x: Tensor) -> "State":
        return cls(objective, Search.at(objective.point(x)))


class Descent:
    """A round is one L-BFGS trial. The design carries x and the multipliers on to a later stage."""

    patience = _REBALANCE_EVERY + 2

    def step(self, state: State, index: int, ring: Ring) -> State:
        objective, search = state.objective, advance(state.search, state.objective.point)
        if (index + 1) % _REBALANCE_EVERY == 0:
            objective = objective.rebalanced(search.point.extra)
            search = search._replace(point=objective.point(search.point.x), length=torch.ones_like(search.length))
        return State(objective, search)

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        """The residual is how far the loudest BS is above its limit."""
        return state.search.point.value, state.search.point.extra.amax(1)

    def extract(self, state: State, ring: Ring) -> Design:
        x = state.search.point.x
        return Design.of(*state.objective.design(x))._replace(memo=(x, state.objective.multipliers))


def fix_phases(objective: Objective, x: Tensor, bits: int, count: int) -> State:
    """Round and fix phases until `count` are fixed, first those that are nearest to a level."""
    angle = x[:, : objective.problem.elements]
    level = nearest_level(angle, bits)
    distance = torch.where(objective.free > 0, (angle - level).abs(), -1)
    free = torch.ones_like(angle).scatter(1, distance.argsort(dim=1, stable=True)[:, :count], 0.0)
    x = torch.cat([torch.where(free > 0, angle, level), x[:, angle.shape[1] :]], 1)
    return State.at(objective._replace(free=free), x)


class LocalSearch(Descent):
    """A round tries the few most promising one-level moves of a phase, keeps the best, and refits W."""

    patience = 2

    def __init__(self, bits: int) -> None:
        self.level = 2 * math.pi / 2**bits

    def step(self, state: State, index: int, ring: Ring) -> State:
        objective, point = state.objective, state.search.point
        elements, pull = objective.problem.elements, objective.gradients(point.x)[2]
        turn = torch.where(pull.imag > 0, -self.level, torch.full_like(pull.imag, self.level))
        predicted = (pull.conj() * (phasor(turn) - 1)).real
        best, lowest = point.x, point.value
        for element in predicted.topk(min(_CANDIDATES, elements), largest=False).indices.split(1, 1):
            x = point.x.scatter_add(1, element, turn.gather(1, element))
            value, _ = objective.value(objective.theta(x), x[:, elements:])
            best, lowest = choose(value < lowest - 1e-9 * lowest.abs(), (x, value), (best, lowest))
        return State(objective, advance(state.search._replace(point=objective.point(best)), objective.point))

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        return state.search.point.value, torch.zeros_like(state.search.length)
