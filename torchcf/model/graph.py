"""The consensus graph: which pairs of BSs must agree on θ."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from torchcf.errors import InputError
from torchcf.settings import checked

Topology = Literal["ring", "path", "star", "complete"] | tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Graph:
    """A connected graph. Edge e = (b, l) has b < l and the residual t_e = θ_b − θ_l."""

    size: int
    edges: tuple[tuple[int, int], ...]

    @classmethod
    def build(cls, topology: Topology, size: int) -> "Graph":
        topology = checked("graph", topology, Topology)
        if isinstance(topology, str):
            path = [(b, b + 1) for b in range(size - 1)]
            pairs = {
                "path": path,
                "ring": [*path, (0, size - 1)] if size > 2 else path,
                "star": [(0, b) for b in range(1, size)],
                "complete": list(combinations(range(size), 2)),
            }[topology]
        else:
            pairs = list(topology)
        for pair in pairs:
            if pair[0] == pair[1] or min(pair) < 0 or max(pair) >= size:
                raise InputError(f"graph edge {pair} must join two different BSs among 0 to {size - 1}")
        graph = cls(size, tuple(sorted({(min(pair), max(pair)) for pair in pairs})))
        if missing := sorted(set(range(size)) - set(graph.routes)):
            raise InputError(f"the graph is disconnected: add edges that join BS {missing} to BS 0")
        return graph

    @cached_property
    def ends(self) -> list[tuple[list[int], list[int]]]:
        """For each BS, the edges of which it is the earlier end, and those of which it is the later end."""
        ends: list[tuple[list[int], list[int]]] = [([], []) for _ in range(self.size)]
        for e, (earlier, later) in enumerate(self.edges):
            ends[earlier][0].append(e)
            ends[later][1].append(e)
        return ends

    @cached_property
    def routes(self) -> dict[int, dict[int, int]]:
        """For each BS b that BS 0 can reach, signs s_e such that θ_b = θ_0 + Σ_e s_e t_e."""
        routes: dict[int, dict[int, int]] = {0: {}}
        queue = [0]
        for b in queue:
            for side, sign in ((0, -1), (1, 1)):
                for e in self.ends[b][side]:
                    if (other := self.edges[e][1 - side]) not in routes:
                        routes[other] = routes[b] | {e: sign}
                        queue.append(other)
        return routes

    def offset(self, origin: int, goals: range | list[int]) -> dict[int, float]:
        """Weights s_e such that the mean of θ over `goals` is θ_origin + Σ_e s_e t_e."""
        weights = {e: -sign * len(goals) for e, sign in self.routes[origin].items()}
        for goal in goals:
            for e, sign in self.routes[goal].items():
                weights[e] = weights.get(e, 0) + sign
        return {e: weight / len(goals) for e, weight in weights.items() if weight}

    def incidence(self) -> NDArray[np.float64]:
        """The (E,B) matrix that takes all θ_b to t."""
        matrix = np.zeros((len(self.edges), self.size))
        for e, pair in enumerate(self.edges):
            matrix[e, pair] = 1, -1
        return matrix
