"""The ring that a message travels round. Here all stations share a process; `distributed` gives each its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchcf.model.blocks import leading_directions
from torchcf.model.channels import Channels, named_links
from torchcf.model.links import Links
from torchcf.model.problem import Problem
from torchcf.solvers.solution import Design
from torchcf.steps.local import gain_direction
from torchcf.tensors import unit

T = TypeVar("T")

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
    """B stations in one process.

    The paper's family hands a message from station to station with `circulate`. The dual uplink needs only
    `broadcast`, `reduce` and `collect`, for which all stations of a process act as one.

    Attributes:
        sent: the symbols a draw that those have sent. The first two take B − 1 hops: BS 0 needs no copy of its own.
    """

    def __init__(self, size: int) -> None:
        self.size, self.sent = size, 0

    def circulate(self, visit: Visit, network: Network, message: Any) -> Network:
        """Take `message` from BS 0 through every station and back, and count the B hops."""
        stations, message = self._carry(visit, network.stations, message)
        hops = self.size if self.size > 1 else 0
        symbols = hops * _symbols(message)
        return Network(stations, message, network.symbols + symbols)

    def broadcast(self, message: T) -> T:
        """BS 0's `message`, made known to all."""
        self.sent += (self.size - 1) * _symbols(message)
        return message

    def reduce(self, terms: T, peak: Tensor | None = None) -> tuple[T, Tensor | None]:
        """For BS 0, the sums of all processes' `terms`, and the largest of their `peak`."""
        self.sent += (self.size - 1) * _symbols((terms, peak))
        return terms, peak

    def total(self, terms: T) -> T:
        return self.reduce(terms)[0]

    def collect(self, parts: T) -> T:
        """For BS 0, all processes' `parts` (S,B,…) side by side. Each goes over as many hops as it is away."""
        self.sent += (self.size - 1) * _symbols(parts) // 2
        return parts

    def pooled(self, term: Tensor) -> Tensor:
        """The sum of all processes' `term`, at each. It scores a result and is no part of a method, so not counted."""
        return term

    def agree(self, flags: Tensor) -> Tensor:
        """BS 0's `flags`, made known to all."""
        return flags

    def settled(self, design: Design) -> Design:
        """The design once a run has ended: each process keeps its own W and prices, and takes the rest from BS 0."""
        return design

    def check_same(self, name: str, fact: Any) -> None:
        """Refuse a run in which the processes differ in this fact."""

    def _carry(self, visit: Visit, stations: tuple[Any, ...], message: Any) -> tuple[tuple[Any, ...], Any]:
        visited = []
        for b, station in enumerate(stations):
            station, message = visit(b, station, message)
            visited.append(station)
        return tuple(visited), message


def relayed_symbols(channels: Channels, irs: bool = True, stations: int | None = None) -> int:
    """What a draw costs if every BS passes its own channels round the ring to BS 0, which then solves alone.

    On a ring of processes, `channels` are those of one BS, and B is `stations`.
    """
    own = (channels.estimate or channels)._apart()[0].station(0)
    links = named_links(own) if irs else {"direct": own.direct}
    private = [
        x for name, x in links.items() if name != "irs_ue" or x.ndim == own.direct.ndim
    ]  # All BSs know a common v.
    count = stations or channels.sizes.stations
    return sum(x.numel() for x in private) * count * (count - 1) // 2


def _symbols(message: Any) -> int:
    """The numbers that one draw has in nested tuples of tensors."""
    count, parts = 0, [message]
    for part in parts:
        if isinstance(part, Tensor):
            count += part.shape[1:].numel()
        elif isinstance(part, tuple):
            parts += part
    return count


def raise_gain(problem: Problem, ring: Ring, steps: int, subcarriers: int = 1) -> tuple[Network, Tensor]:
    """The common start: from all ones, `steps` passes of θ ← sgn(Σ_bk conj(v_k) ⊙ (G_b ĥ_bk)).

    Where the draws of `problem` are `subcarriers` in a row, they share one θ, and the sum runs over them too.
    """

    def visit(_: int, links: Problem, message: tuple[Tensor, Tensor]) -> tuple[Problem, tuple[Tensor, Tensor]]:
        theta, total = message
        direction = gain_direction(links, theta[:, None].expand(-1, subcarriers, -1).flatten(0, 1))
        return links, (theta, total + direction.unflatten(0, (-1, subcarriers)).sum(1))

    network, theta = Network.of(problem), problem.ones()[::subcarriers]
    network = network._replace(symbols=network.symbols[::subcarriers])
    for _ in range(steps if problem.elements else 0):
        network = ring.circulate(visit, network, (theta, torch.zeros_like(theta)))
        theta = unit(network.message[1])
    return network, theta


def strongest_directions(links: Links, h: Tensor, ring: Ring) -> Tensor:
    """(S,F,K,Nr,D): the D directions in which each user hears its BSs best. Where D = Nr no message is needed."""
    rows = links.wanted(h.mT).mT.unflatten(2, (links.users, -1))
    gram = rows @ rows.mH
    return leading_directions(gram if links.streams == gram.shape[3] else ring.total(gram), links.streams)
