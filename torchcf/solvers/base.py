"""What all solvers share: options, scaling, chunks and scoring."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.model.channels import Channels, Sizes
from torchcf.model.problem import Problem, normalise, to_physical
from torchcf.model.rates import superpose, user_rates
from torchcf.settings import Bits, Count, check_fields, checked
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Solution, Trace
from torchcf.tensors import join, leaves, tree_map

OVERFLOW = "the signal-to-noise ratios overflow: check the units, as `torchcf inspect` does, or use double precision"

_CPU_CHUNK_BYTES = 40 * 2**20  # about a last-level cache
_ACCELERATOR_CHUNK_BYTES = 2**30


@dataclass(eq=False, kw_only=True)
class Solver(nn.Module):
    """The base of all methods. Call one on `Channels` to get a `Solution`.

    Args:
        irs: False solves and scores the network without its IRS.
        bits: the resolution of the phases; None is continuous.
    """

    name: ClassVar[str]
    decentralized: ClassVar[bool] = False

    irs: bool = True
    bits: Bits | None = None

    def __post_init__(self) -> None:
        super().__init__()
        check_fields(self)

    def forward(
        self,
        channels: Channels,
        *,
        trace: bool = False,
        checkpoint: bool = False,
        chunk: int | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Solution:
        """Solve every draw, on the device and in the precision of `channels`.

        Args:
            channels: what to solve. If they carry an estimate, the solver sees only that.
            trace: also return the rate, residual and symbols after each round.
            checkpoint: recompute each round in the backward pass instead of storing it.
            chunk: how many draws to solve at once. By default, as many as suit the device.
            progress: called with the number of draws in each finished chunk.
        """
        if not isinstance(channels, Channels):
            raise InputError(f"a solver takes Channels, not {type(channels).__name__}: see load_channels")
        parts = []
        for part in self._chunks(channels, chunk):
            try:
                parts.append(self._solve(part, trace, checkpoint))
            except torch.linalg.LinAlgError as error:
                raise InputError(OVERFLOW) from error
            if progress:
                progress(len(part))
        return join(parts)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's name and every option."""
        return {"method": self.name} | {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    def _design(self, problem: Problem, run: Run) -> Design:
        """The method itself."""
        raise NotImplementedError

    def _footprint(self, sizes: Sizes) -> int:
        """Roughly how many complex numbers one draw keeps in use."""
        _, stations, users, antennas, elements = sizes
        return stations * (elements + users) * (antennas + users)

    def _chunks(self, channels: Channels, size: int | None) -> list[Channels]:
        if size is None:
            room = _CPU_CHUNK_BYTES if channels.direct.is_cpu else _ACCELERATOR_CHUNK_BYTES
            numbers = room // channels.direct.element_size()
            count = math.ceil(len(channels) / max(numbers // self._footprint(channels.sizes), 1))
            size = math.ceil(len(channels) / count)
        size = checked("chunk", size, Count)
        return [channels[first : first + size] for first in range(0, len(channels), size)]

    def _problems(self, channels: Channels) -> tuple[Problem, Problem]:
        """The problem that is scored, and the one that the method sees."""
        truth = normalise(channels)
        seen = truth if channels.estimate is None else normalise(channels.estimate)
        return (truth, seen) if self.irs else (truth.without_irs(), seen.without_irs())

    def _is_constant(self, *problems: Problem) -> bool:
        """Whether no gradient is wanted. Inference mode then saves a quarter of the time of a small batch."""
        return not (torch.is_grad_enabled() and any(x.requires_grad for x in (*leaves(problems), *self.parameters())))

    def _solve(self, channels: Channels, trace: bool, checkpoint: bool) -> Solution:
        truth, seen = self._problems(channels)

        def received(design: Design) -> Tensor:
            return superpose(truth.channel(design.theta), design.w)

        rows: list[tuple[Tensor, Tensor, Tensor]] = []

        def record(design: Design) -> None:
            rate = (truth.weights * user_rates(received(design))).sum(-1)
            rows.append((rate, design.residual, design.symbols))

        with torch.inference_mode() if self._is_constant(truth, seen) else nullcontext():
            design = self._design(seen, Run(Ring(channels.sizes.stations), record if trace else None, checkpoint))
        design = tree_map(torch.clone, design)  # Autograd cannot save a tensor of inference mode.
        solution = self._solution(design, to_physical(design.w, channels), received(design), truth.weights)
        if not trace:
            return solution
        if not rows:
            record(design)
        rate, residual, symbols = (torch.stack(column, 1) for column in zip(*rows, strict=True))
        return dataclasses.replace(solution, trace=Trace(sum_rate=rate, residual=residual, symbols=symbols))

    def _solution(self, design: Design, w: Tensor, a: Tensor, weights: Tensor) -> Solution:
        rates = user_rates(a)
        return Solution(
            w=w.contiguous(),
            theta=design.theta if design.theta.shape[1] else None,
            sum_rate=(weights * rates).sum(-1),
            rates=rates,
            rounds=design.rounds,
            converged=design.converged,
            residual=design.residual if self.decentralized else None,
            symbols=design.symbols if self.decentralized else None,
            settings=self.settings,
        )
