"""The ring that a message travels round. Here all stations share a process; `distributed` gives each its own."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.problem import Problem
from torchcf.steps.local import gain_direction
from torchcf.tensors import leaves, unit

Visit = Callable[[int, Any, Any], tuple[Any, Any]]
"""A station update: (index of the BS, its own data, message) → (own data, message of the same shapes)."""


class Network(NamedTuple):
    """The stations that this process holds, the message as BS 0 holds it, and the symbols sent so far (S)."""

    stations: tuple[Any, ...]
    message: Any
    symbols: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Network":
        symbols = torch.zeros(len(problem.direct), dtype=torch.int64, device=problem.direct.device)
        return cls(problem.stations(), None, symbols)

    def precoders(self) -> Tensor:
        return torch.stack([station.w for station in self.stations], 1)


class Ring:
    """B stations in one process."""

    def __init__(self, size: int) -> None:
        self.size = size

    def circulate(self, visit: Visit, network: Network, message: Any) -> Network:
        """Take `message` from BS 0 through every station and back, and count the B hops."""
        stations, message = self._carry(visit, network.stations, message)
        hops = self.size if self.size > 1 else 0
        symbols = hops * sum(math.prod(leaf.shape[1:]) for leaf in leaves(message))
        return Network(stations, message, network.symbols + symbols)

    def agree(self, flags: Tensor) -> Tensor:
        """BS 0's `flags`, made known to all."""
        return flags

    def _carry(self, visit: Visit, stations: tuple[Any, ...], message: Any) -> tuple[tuple[Any, ...], Any]:
        visited = []
        for b, station in enumerate(stations):
            station, message = visit(b, station, message)
            visited.append(station)
        return tuple(visited), message


def raise_gain(problem: Problem, ring: Ring, steps: int) -> tuple[Network, Tensor]:
    """The common start: from all ones, `steps` passes of θ ← sgn(Σ_bk conj(v_k) ⊙ (G_b ĥ_bk))."""

    def visit(_: int, links: Problem, message: tuple[Tensor, Tensor]) -> tuple[Problem, tuple[Tensor, Tensor]]:
        theta, total = message
        return links, (theta, total + gain_direction(links, theta))

    network, theta = Network.of(problem), problem.ones()
    for _ in range(steps if problem.elements else 0):
        network = ring.circulate(visit, network, (theta, torch.zeros_like(theta)))
        theta = unit(network.message[1])
    return network, theta
