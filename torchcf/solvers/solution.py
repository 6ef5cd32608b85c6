"""What a solver returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Design(NamedTuple):
    """A solver's answer in normalised units, before it is scored."""

    w: Tensor  # (S,B,Nt,K)
    theta: Tensor  # (S,M)
    rounds: Tensor
    converged: Tensor
    residual: Tensor
    symbols: Tensor
    memo: tuple[Tensor, ...] = ()  # whatever a later stage needs to carry on

    @classmethod
    def of(cls, w: Tensor, theta: Tensor, residual: Tensor | None = None, symbols: Tensor | None = None) -> "Design":
        """A design that is final after no rounds."""
        zeros = torch.zeros(len(w), dtype=torch.int64, device=w.device)
        residual = zeros.to(w.dtype.to_real()) if residual is None else residual
        return cls(w, theta, zeros, zeros == 0, residual, zeros if symbols is None else symbols)


@dataclass(frozen=True, kw_only=True)
class Trace:
    """A run by round, each (S, limit on rounds + 1). Column 0 is the start.

    A draw that stops keeps its last values: to the end or, with `bits`, until the next stage is due.
    """

    sum_rate: Tensor
    residual: Tensor
    symbols: Tensor


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Precoders and phases that meet their constraints, with the rates that they give on the true channels.

    Attributes:
        w: (S,B,K,Nt), in √W.
        theta: (S,M), of modulus 1; None with no IRS.
        sum_rate: (S), weighted, in bit/s/Hz.
        rates: (S,K), unweighted, in bit/s/Hz.
        rounds: (S), how many ran.
        converged: (S), false where the limit on rounds ended the run.
        residual: (S), the RMS of t; None for `centralized` and `quasi-newton`.
        symbols: (S), all backhaul symbols, start-up included; None likewise.
        trace: the run by round, if it was asked for.
        settings: the method and options that made it.
    """

    w: Tensor
    theta: Tensor | None
    sum_rate: Tensor
    rates: Tensor
    rounds: Tensor
    converged: Tensor
    residual: Tensor | None = None
    symbols: Tensor | None = None
    trace: Trace | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def stop_reasons(self) -> list[str]:
        """Why each draw stopped: "converged" or "round limit"."""
        return ["converged" if done else "round limit" for done in self.converged.tolist()]
