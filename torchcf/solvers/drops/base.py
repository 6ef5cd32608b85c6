"""What `team` and `textbook` share: they solve one whole drop at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.absent import Absent, count_absent
from torchcf.model.audit import MEAN_POWER
from torchcf.model.channels import LEVELS, Channels
from torchcf.model.links import Links
from torchcf.model.tunable import Tunable
from torchcf.no_effect import warn_of_no_effect
from torchcf.settings import Count, checked
from torchcf.solvers.base import Solver, cascaded_size, checked_input, idle_options, solve_chunk, with_drop_rates
from torchcf.solvers.derivatives import refused
from torchcf.solvers.loop import Run
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Solution
from torchcf.steps.local import START_STEPS
from torchcf.tensors import join, leaves, tree_map

FEWEST_REALIZATIONS = 20
"""With fewer, the means over the fading are so rough that a design which is scored on them gains 5 % by chance."""


@dataclass(eq=False, kw_only=True)
class DropSolver(Solver):
    """The base of `Team` and `Textbook`.

    Args:
        robust: count the channels' `estimate_error`. False takes the estimate as true.
    """

    decentralized: ClassVar[bool] = True
    takes_wide: ClassVar[bool] = True  # It is given `Links`, and `_check` refuses those that are wide.
    first_order_only: ClassVar[bool] = True

    robust: bool = True

    def forward(
        self,
        channels: Channels | Tunable,
        *,
        trace: bool = False,
        checkpoint: bool = False,
        chunk: int | None = None,
        progress: Callable[[int], object] | None = None,
        warm: Solution | None = None,
        theta: Any = None,
    ) -> Solution:
        """Solve every drop, on the device and in the precision of `channels`.

        Args:
            channels: drops of at least 20 realizations. If they carry an estimate, the solver sees only that.
            trace: also return the rates after each round.
            checkpoint: refused, since there is no backward pass.
            chunk: a whole number of drops, in draws. Drops are solved one at a time in any case.
            progress: called with the number of draws in each finished drop.
            warm: an earlier result of `team` for the same drops, on any realizations of them.
            theta: phases (M), (drops,M) or (S,M) to keep, or "random".

        Returns:
            A `Solution` whose power limits hold in the mean over each drop.

        Raises:
            InputError: for too few realizations, a wide network, or levels or a mask that change within a drop.
        """
        if isinstance(channels, Tunable):
            raise InputError(
                f"{self.name} does not tune a Tunable: call it on network.at(variables), with realizations"
            )
        given, size = checked_input(self, channels, None, theta), channels.realizations
        if checkpoint:
            raise InputError(f"{self.name} has no gradient, so it has nothing to checkpoint: leave that out")
        if checked("chunk", chunk or size, Count) % size:
            raise InputError(f"a chunk of {chunk} draws would split a drop of {size} realizations: leave it out")
        warn_of_no_effect(idle_options(self, channels, given))
        parts, earlier = [], self._earlier(channels, warm)
        for index, drop in enumerate(channels._each_drop()):
            own = tree_map(itemgetter(slice(index * size, (index + 1) * size)), given)
            ring = Ring(channels.sizes.stations)
            receivers, antennas, _ = count_absent(drop, drop.weights > 0, self.irs, ring.pooled).amin(0)
            run = Run(ring, drop=(drop, earlier[index]), absent=Absent(int(receivers), int(antennas)))
            parts.append(self._scored(with_drop_rates(solve_chunk(self, drop, own, run, trace), drop, self), drop))
            if progress:
                progress(size)
        return join(parts)

    @property
    def settings(self) -> dict[str, Any]:
        """The method's name and every option, and that its power limits hold in the mean."""
        return super().settings | MEAN_POWER

    def _earlier(self, channels: Channels, warm: Any) -> list[Any]:
        """What each drop takes from a warm start."""
        if warm is not None:
            raise InputError(f"{self.name} does not iterate, so it takes no warm start: leave it out, or use team")
        return [None] * channels.drops

    def _check_options(self) -> None:
        super()._check_options()
        self._check_bits()

    def _check_bits(self) -> None:
        if self.bits:
            raise InputError(f"{self.name} takes no bits: give it rounded phases as theta, or use quasi-newton")

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        super()._check(channels)
        if stations is not None:
            raise InputError(f"{self.name} needs the statistics of a whole drop in one place: run it as one process")
        size = channels.realizations
        if size < FEWEST_REALIZATIONS:
            raise InputError(
                f"{self.name} takes means over the fading, so it needs drops of at least {FEWEST_REALIZATIONS} "
                f"realizations, and these have {size}: set realizations, or use quasi-newton"
            )
        if channels.wide or channels.antenna_power is not None:
            raise InputError(f"{self.name} takes no wide network and no antenna limits: use quasi-newton")
        if channels.direct.is_meta:
            raise InputError(f"{self.name} reads the clusters of a drop, so it cannot run on the meta device")
        for name in (*LEVELS, "served"):
            x = getattr(channels, name)
            if x is not None and x.ndim > 1 and (x.unflatten(0, (-1, size)) != x[::size].unsqueeze(1)).any():
                raise InputError(f"{name} changes within a drop, and {self.name} needs it fixed: use quasi-newton")

    def _footprint(self, channels: Channels) -> int:
        _, stations, users, antennas, elements = channels.sizes
        draw = stations * antennas * (3 * users + elements) + users * elements + cascaded_size(channels)
        return channels.realizations * draw

    def _design(self, links: Links, run: Run) -> Design:
        with torch.no_grad():
            design = self._fixed_design(links, run)
        inputs = [x for x in (*leaves(links), run.drop[0].covariance, *self.parameters()) if x is not None]
        anchor = sum(x.sum().real for x in inputs if x.requires_grad)
        if not isinstance(anchor, Tensor):
            return design
        why = "has no gradient: detach its inputs, or use quasi-newton, whose hardening_rates have one"
        w, theta = (refused(x, anchor, self.name, why) for x in (design.w, design.theta))
        return design._replace(w=w, theta=theta)

    def _fixed_design(self, links: Links, run: Run) -> Design:
        """The method itself, on the realizations of one drop."""
        raise NotImplementedError


def common_phases(links: Links) -> Tensor:
    """One setting φ (1,M) that raises the total channel gain of a drop. Its realizations stand as subcarriers do."""
    first = tree_map(itemgetter(slice(1)), links)
    together = links.mapped(lambda x: x.transpose(0, 1))
    names = ("direct", "bs_irs", "irs_ue", "cascaded")
    drop = first._replace(**{name: getattr(together, name) for name in names})
    return drop.wiring.cold_start(drop, Ring(links.stations), START_STEPS)


def for_each_realization(design: Design, realizations: int) -> Design:
    """A design whose first axis is one drop, with its realizations on that axis instead."""
    each = tree_map(lambda x: x.expand(realizations, *x.shape[1:]), design._replace(w=design.w[0], fit=None))
    return each._replace(fit=design.fit)
