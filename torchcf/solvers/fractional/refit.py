"""W steps round the ring with θ fixed. It serves networks with no IRS, and refits W after θ is rounded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcf.model.problem import Problem
from torchcf.model.rates import signal, sum_rate
from torchcf.model.surrogate import best_fit
from torchcf.solvers.ring import Network, Ring
from torchcf.solvers.solution import Design
from torchcf.steps.station import CLASSICAL, Constants, View, assumed_disturbance, improve_precoder


class Station(NamedTuple):
    links: Problem  # with θ folded into the direct link
    w: Tensor
    last_w: Tensor


def activate(
    step: nn.Module, index: int, own: Station, a: Tensor, constants: Constants = CLASSICAL
) -> tuple[Station, Tensor]:
    """Steps 1 and 2 of an activation."""
    links, w, last_w = own
    fit = best_fit(signal(a), assumed_disturbance(a, constants), links.weights)
    new = improve_precoder(step, index, links, links.direct, w, last_w, a, fit, constants)
    return Station(links, new, w), torch.baddbmm(a, links.direct, new - w)


@dataclass
class Refit:
    """The message is a alone: K² symbols a hop. A learned solver brings its own `constants`."""

    w_step: nn.Module
    constants: Callable[[View], Constants] = lambda _: CLASSICAL
    patience = 2

    def init(self, problem: Problem, ring: Ring, theta: Tensor, w: Tensor) -> Network:
        """Tell every BS `theta`, and sum a for the precoders `w` (S,B,Nt,K)."""

        def visit(_: int, own: Station, message: tuple[Tensor, Tensor]) -> tuple[Station, tuple[Tensor, Tensor]]:
            theta, a = message
            links = own.links.frozen(theta)
            return own._replace(links=links), (theta, torch.baddbmm(a, links.direct, own.w))

        network = Network.of(problem)
        network = network._replace(stations=tuple(map(Station, network.stations, w.unbind(1), w.unbind(1))))
        network = ring.circulate(visit, network, (theta, problem.silence()))
        return network._replace(message=network.message[1])

    def step(self, state: Network, index: int, ring: Ring) -> Network:
        def visit(b: int, own: Station, a: Tensor) -> tuple[Station, Tensor]:
            no_phases = own.links.ones()
            view = View(index, b, ring.size, own.links, own.w, a, torch.zeros_like(a), no_phases, no_phases)
            return activate(self.w_step, index, own, a, self.constants(view))

        return ring.circulate(visit, state, state.message)

    def progress(self, state: Network) -> tuple[Tensor, None]:
        return sum_rate(state.message, state.stations[0].links.weights), None

    def extract(self, state: Network, ring: Ring) -> Design:
        return Design.of(state.precoders(), state.stations[0].links.ones(), symbols=state.symbols)
