"""W steps round the ring with θ fixed. It serves networks with no IRS, and refits W after θ is rounded."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.model.rates import sum_rate
from torchcf.model.surrogate import fit_at
from torchcf.solvers.ring import Network, Ring
from torchcf.solvers.solution import Design
from torchcf.steps.station import Constants, improve_precoder

_CLASSICAL = Constants(mm_sizes=())


class Station(NamedTuple):
    links: Problem  # with θ folded into the direct link
    w: Tensor


def activate(_: int, station: Station, a: Tensor) -> tuple[Station, Tensor]:
    links, w = station
    new = improve_precoder(links, links.direct, w, w, a, fit_at(a, links.weights), _CLASSICAL)
    return Station(links, new), torch.baddbmm(a, links.direct, new - w)


class Refit:
    """The message is a alone: K² symbols a hop."""

    patience = 2

    def init(self, problem: Problem, ring: Ring, theta: Tensor, w: Tensor) -> Network:
        """Tell every BS `theta`, and sum a for the precoders `w` (S,B,Nt,K)."""

        def visit(_: int, own: Station, message: tuple[Tensor, Tensor]) -> tuple[Station, tuple[Tensor, Tensor]]:
            theta, a = message
            links = own.links.frozen(theta)
            return Station(links, own.w), (theta, torch.baddbmm(a, links.direct, own.w))

        network = Network.of(problem)
        network = network._replace(stations=tuple(map(Station, network.stations, w.unbind(1))))
        network = ring.circulate(visit, network, (theta, problem.silence()))
        return network._replace(message=network.message[1])

    def step(self, state: Network, index: int, ring: Ring) -> Network:
        return ring.circulate(activate, state, state.message)

    def progress(self, state: Network) -> tuple[Tensor, None]:
        return sum_rate(state.message, state.stations[0].links.weights), None

    def extract(self, state: Network, ring: Ring) -> Design:
        return Design.of(state.precoders(), state.stations[0].links.ones(), symbols=state.symbols)
