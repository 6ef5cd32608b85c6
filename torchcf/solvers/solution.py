"""What a solver returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.tensors import tree_map


class Dual(NamedTuple):
    """The point of the dual uplink that gave a design, from which `quasi-newton` can go on. Each is (S,·)."""

    surface: Tensor  # its free numbers
    uplink: Tensor  # the real and imaginary parts of T, up to scale
    prices: Tensor
    emphasis: Tensor  # the multipliers of the objective
    targets: Tensor | None = None  # those of the rate targets, if there are any
    share: Tensor | None = None  # Σλ over Σμ, where the solver chooses it, (S,1)
    errors: Tensor | None = None  # the multipliers of an estimate's error
    received: Tensor | None = None  # those of each receiver's cap and then of its floor, (S,2K)
    gains: Tensor | None = None  # T over `uplink` for each user, where rate targets fix it, (S,K)


class TeamFit(NamedTuple):
    """The numbers that `team` fits once for each drop, in units in which noise and power limits are 1."""

    served: Tensor  # (drops,B,K)
    powers: Tensor  # the uplink powers λ, (drops,K)
    prices: Tensor  # μ, (drops,B)
    whiteners: Tensor  # N^-½ of each BS, (drops,B,Nt,Nt)
    scales: Tensor  # from each uplink filter to its precoder, (drops,B,K)
    coupling: Tensor | None = None  # the K×K matrices of the sharing, drop after drop, (·,K,K)


class Design(NamedTuple):
    """A solver's answer in normalised units, before it is scored."""

    w: Tensor  # (S,B,Nt,K) for a `Problem`, and (S,F,N,Q) for `Links`
    theta: Tensor  # conj(φ): (S,M), unless the surface has another wiring
    rounds: Tensor
    converged: Tensor
    residual: Tensor
    symbols: Tensor
    dual: Dual | None = None
    value: Tensor | None = None  # of the objective, as the solver sees it
    impossible: Tensor | None = None  # where the rate targets are proved out of reach
    optimum: tuple[Tensor, Tensor] | None = None  # the w and theta nearby at which gradients are to be taken
    fit: TeamFit | None = None
    rho: Tensor | None = None  # the ρ of ADMM's last round, in the mean over the BSs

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

    Attributes:
        sum_rate: weighted, in bit/s/Hz.
        residual: the RMS of the consensus error t.
        symbols: the backhaul symbols so far.
        hardening: for `team` and `textbook`, the weighted sum of `hardening_rates`, with the drops on its first axis.
        rho: for `admm` and its models, the penalty ρ that each round really used, in the mean over the BSs. The start
            uses none, so column 0 repeats round 1. None for other methods, and where there are no phases to agree on.
    """

    sum_rate: Tensor
    residual: Tensor
    symbols: Tensor
    hardening: Tensor | None = None
    rho: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Precoders and phases that meet their constraints, with the rates that they give on the true channels.

    Attributes:
        w: (S,B,K,Nt) or, for a wide network, (S,F,B,K,D,Nt), in √W.
        theta: (S,M), conj(phi); None with no IRS, or with one that is not diagonal.
        phi: the coefficients that the surface applies: (S,M), (S,2,M) for STAR, or (S,M/group,group,group).
        sum_rate: (S), weighted, in bit/s/Hz.
        rates: (S,K), unweighted, in bit/s/Hz.
        objective: (S), what was maximised or, for `least-power`, the watts.
        left_out: (S,K), true for a user whom `min-rate` or `proportional` does not count; None for other objectives.
        rounds: (S), how many ran.
        converged: (S), false where the limit on rounds ended the run.
        residual: (S), the RMS of t, which is 0 where there is one θ; None for a centralized run.
        symbols: (S), all backhaul symbols, start-up included; None likewise.
        trace: the run by round, if it was asked for.
        settings: the method and options that made it.
        dual: what a warm start of `quasi-newton` goes on from.
        transmit_power: (S), all that the BSs send, in watts.
        feasible: (S), whether the design meets every rate target, cap and floor, and the power limit of an active
            surface, to a relative 1e-5 on the true channels. If not, it is the closest found.
        proved_infeasible: (S), true where no design can meet them; None with no rate targets.
        received_power: (S,K), in watts: all streams at each receiver, summed over its antennas and subcarriers.
        variables: those of a `Tunable`, shaped as its start; None for other networks.
        ergodic_rates: (drops,K), the mean of `rates` over each drop, times the pre-log factor.
        hardening_rates: (drops,K), the hardening bounds in bit/s/Hz, times the pre-log factor; None unless the
            channels have realizations.
        fit: the numbers that `team` has fitted to each drop, which it can apply to new realizations.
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
    phi: Tensor | None = None
    objective: Tensor | None = None
    left_out: Tensor | None = None
    dual: Dual | None = None
    transmit_power: Tensor | None = None
    feasible: Tensor | None = None
    proved_infeasible: Tensor | None = None
    received_power: Tensor | None = None
    variables: Tensor | None = None
    ergodic_rates: Tensor | None = None
    hardening_rates: Tensor | None = None
    fit: TeamFit | None = None

    def to(self, device: torch.device | str) -> "Solution":
        """Move the solution to another device. Lightning calls this on what `predict_step` returns.

        Args:
            device: such as "cpu" or "cuda".

        Returns:
            A `Solution` with the same values.
        """
        return tree_map(lambda x: x.to(device), self)

    @property
    def stop_reasons(self) -> list[str]:
        """Why each draw stopped: "converged" or "round limit"."""
        return ["converged" if done else "round limit" for done in self.converged.tolist()]
