"""The ring with one process a station. Messages travel from rank to rank as flat complex buffers."""

import functools
import hashlib
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchcf.distributed.group import awaiting
from torchcf.errors import InputError
from torchcf.solvers.ring import Ring, Visit
from torchcf.solvers.solution import Design
from torchcf.tensors import leaves, tree_map

T = TypeVar("T")


class ProcessRing(Ring):
    """Every rank runs the same solver code on its one station.

    Between passes only BS 0 holds the live message. The others hold a stale one, whose shapes tell them what
    to expect, and never act on its values.
    """

    def __init__(self, timeout: float) -> None:
        super().__init__(dist.get_world_size())
        self.rank, self.timeout = dist.get_rank(), timeout

    def broadcast(self, message: T) -> T:
        if self.rank:
            message = self._receive(message)
        if self.rank < self.size - 1:
            self._send(message)
        return super().broadcast(message)

    def reduce(self, terms: T, peak: Tensor | None = None) -> tuple[T, Tensor | None]:
        if self.rank != 1 % self.size:  # The sums start at BS 1, and end at BS 0.
            earlier, highest = self._receive((terms, peak))
            terms, peak = tree_map(torch.add, earlier, terms), tree_map(torch.maximum, highest, peak)
        if self.rank:
            self._send((terms, peak))
        return super().reduce(terms, peak)

    def collect(self, parts: T) -> T:
        def repeated(count: int) -> T:
            return tree_map(lambda x: x.repeat_interleave(count, 1), parts)

        if before := (self.rank - 1) % self.size:  # BS 1 begins, and BS 0 comes last on the way but first in order.
            earlier = self._receive(repeated(before))
            gathered = tree_map(lambda own, x: torch.cat([x, own] if self.rank else [own, x], 1), parts, earlier)
        else:
            gathered = parts
        if self.rank:
            self._send(gathered)
        return super().collect(repeated(self.size) if self.rank else gathered)

    def pooled(self, term: Tensor) -> Tensor:
        return self.gather(term).sum(0)

    def agree(self, flags: Tensor) -> Tensor:
        shared = flags.to("cpu", copy=True).contiguous()
        self.finish(lambda: dist.broadcast(shared, 0, async_op=True))
        return shared.to(flags.device)

    def settled(self, design: Design) -> Design:
        shared = Design(design.w, *tree_map(self.agree, design[1:]))
        if shared.dual is None or design.dual is None:
            return shared
        return shared._replace(dual=shared.dual._replace(prices=design.dual.prices))

    def check_same(self, name: str, fact: Any) -> None:
        digests = self.gather(torch.tensor(list(hashlib.sha256(repr(fact).encode()).digest())))
        if odd := (digests != digests[0]).any(1).nonzero()[:, 0].tolist():
            raise InputError(f"BS {odd} and BS 0 differ in their {name}: give all the same")

    def gather(self, own: Tensor) -> Tensor:
        """Every rank's tensor, stacked in the order of the ranks."""
        sent = own.cpu().resolve_conj().contiguous()
        parts = [torch.empty_like(sent) for _ in range(self.size)]
        self.finish(lambda: dist.all_gather(parts, sent, async_op=True))
        return torch.stack(parts).to(own.device)

    def finish(self, start: Any, whom: str = "another BS") -> None:
        """Start an exchange, and wait for it."""
        with awaiting(f"BS {self.rank} stops: {whom}", self.timeout):
            start().wait(timedelta(seconds=self.timeout))

    def _carry(self, visit: Visit, stations: tuple[Any, ...], message: Any) -> tuple[tuple[Any, ...], Any]:
        if self.size == 1:
            return super()._carry(visit, stations, message)
        own, message = visit(self.rank, stations[0], self._receive(message) if self.rank else message)
        self._send(message)
        return (own,), message if self.rank else self._receive(message)

    def _send(self, message: Any) -> None:
        if not leaves(message):
            return
        dtype, successor = _common_type(message), (self.rank + 1) % self.size
        buffer = torch.cat([leaf.to("cpu", dtype).flatten() for leaf in leaves(message)]).resolve_conj()
        self.finish(lambda: dist.isend(buffer, successor), f"BS {successor}")

    def _receive(self, like: Any) -> Any:
        if not leaves(like):
            return like
        sizes, predecessor = [leaf.numel() for leaf in leaves(like)], (self.rank - 1) % self.size
        buffer = torch.empty(sum(sizes), dtype=_common_type(like))
        self.finish(lambda: dist.irecv(buffer, predecessor), f"BS {predecessor}, or one before it,")
        parts = iter(buffer.split(sizes))

        def unpack(leaf: Tensor) -> Tensor:
            part = next(parts).view(leaf.shape)
            return (part if leaf.is_complex() else part.real).to(leaf)

        return tree_map(unpack, like)


def _common_type(message: Any) -> torch.dtype:
    return functools.reduce(torch.promote_types, (leaf.dtype for leaf in leaves(message)), torch.complex64)
