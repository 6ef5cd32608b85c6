"""The one loop that drives every iterative method. It owns stopping, tracing and checkpointing."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcf.model.absent import Absent
from torchcf.solvers.given import Warm
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.tensors import known, put, take


class Run(NamedTuple):
    """Where and how a solve takes place."""

    ring: Ring
    record: Callable[[Design | None], None] | None = None  # sees the start and every round; None repeats the last
    checkpoint: bool = False
    warm: Warm | None = None
    held: Tensor | None = None  # given coefficients that cannot be folded into the direct link
    drop: Any = None  # for a method that solves whole drops: the drop's channels, and what a warm start has for it
    absent: Absent = Absent()

    def seeing(self, change: Callable[[Design], Design]) -> "Run":
        """The same run, with each design changed before it is recorded."""
        record = self.record
        return self if record is None else self._replace(record=lambda design: record(design and change(design)))


class Method(Protocol):
    """An iteration over a state: nested tuples of tensors that all lead with the draw axis."""

    @property
    def patience(self) -> int:
        """How many quiet rounds in a row end a draw."""

    def step(self, state: Any, index: int, ring: Ring) -> Any:
        """Round number `index`."""

    def progress(self, state: Any) -> tuple[Tensor, Tensor | None]:
        """The objective (S), and a residual (S) that has to vanish too."""

    def extract(self, state: Any, ring: Ring) -> Design:
        """The feasible design that the state stands for."""


def iterate(method: Method, state: Any, rounds: int, tolerance: float, run: Run, after: Design | None = None) -> Design:
    """Run at most `rounds` rounds. Draws that have converged leave the batch.

    A round is quiet for a draw if its objective moved by at most `tolerance`, relatively, and its residual
    is at most √`tolerance`. With a tolerance of 0, every round runs and no value is read by the host.
    A later stage of a solve counts its rounds and symbols on from the design `after`.
    """

    def publish(done: int, converged: Tensor) -> Design:
        design = method.extract(state, run.ring)
        design = design._replace(rounds=torch.full_like(live, done), converged=converged)
        if after is not None:
            design = design._replace(
                rounds=done + after.rounds[live],
                converged=converged & after.converged[live],
                residual=after.residual[live],
                rho=None if after.rho is None else after.rho[live],
                symbols=design.symbols + after.symbols[live],
            )
        if result is not None and len(live) < len(result.w):
            design = put(result, live, design)
        if run.record and (done or after is None):
            run.record(design)
        return design

    result: Design | None = None
    progress = torch.no_grad()(method.progress) if torch.is_grad_enabled() else method.progress
    value, _ = progress(state)
    live = torch.arange(len(value), device=value.device)
    quiet, finished = torch.zeros_like(live), live < 0
    if not rounds:
        return publish(0, finished)
    if run.record:
        result = publish(0, finished)
    for index in range(rounds):
        if run.checkpoint:
            state = checkpoint(method.step, state, index, run.ring, use_reentrant=False)
        else:
            state = method.step(state, index, run.ring)
        if tolerance:
            previous, (value, residual) = value, progress(state)
            calm = (value - previous).abs() <= tolerance * value.abs()
            if residual is not None and known(calm) is not False:
                calm &= residual <= tolerance**0.5
            quiet = (quiet + 1) * calm
            finished = run.ring.agree(quiet >= method.patience)
        leaving = bool(tolerance and finished.any())
        if leaving or run.record or index == rounds - 1:
            result = publish(index + 1, finished)
        if leaving:
            staying = (~finished).nonzero()[:, 0]
            if not len(staying):
                break
            state, live, value, quiet = take((state, live, value, quiet), staying)
    assert result is not None
    if run.record:
        for _ in range(rounds - index - 1):  # A trace has a column for every round that might have run.
            run.record(None)
    return result
