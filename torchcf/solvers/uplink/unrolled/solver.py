"""The unrolled uplink: a smooth iteration on the dual, whose steps can be learned or replaced."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.absent import count_absent
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.no_effect import Reasons
from torchcf.settings import Count, Natural, NonNegative, Registered
from torchcf.solvers.given import Given
from torchcf.solvers.learnable import Learnable
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink import start
from torchcf.solvers.uplink.base import UplinkSolver
from torchcf.solvers.uplink.messages import send_surface
from torchcf.solvers.uplink.unrolled.layers import Layers, Steps, in_large_clusters
from torchcf.solvers.uplink.unrolled.updates import PowerStep, PriceStep, SurfaceStep
from torchcf.steps.own import is_ours, step_or

_UNTRAINED = (
    "this model has not been trained on large clusters, so it takes the untrained steps of uplink here: train it on "
    "such a network, or set large_clusters=True to use its weights all the same"
)


@dataclass(eq=False, kw_only=True)
class UnrolledUplink(UplinkSolver, Learnable):
    """The dual uplink unrolled into a few smooth layers, which give nearly the highest rate.

    A layer takes a step in the uplink's powers, in the prices and in the surface. Three more layers then settle the
    prices. It is differentiated through all of them. Untrained, it is a classical solver of any depth.

    Args:
        rounds: the layers that move the surface. Lowering it later runs the first ones alone.
        tolerance: a draw stops when its objective moves by less than this, relatively, in two layers running.
        hidden: the width of the networks that set the steps' constants; 0 has none, and nothing to learn.
        seed: of the networks' first weights.
        surface_step: a module in place of `SurfaceStep`.
        power_step: likewise, of `PowerStep`.
        price_step: likewise, of `PriceStep`.
        large_clusters: false takes the untrained steps under a mask with over 16 streams and antennas to spare. The
            shipped models have seen no such network, and would lose 1 % there. It warns when it does so.
        invariant: receivers of weight 0, zero-filled antennas and a surface of no gain change nothing. It is false in
            the shipped models and in files from before version 0.5, so that they keep their numbers.
        nudge: a cold start moves each user a little off any symmetry, by its "index" or by its rank in "strength".
            With the second, the order of the users changes nothing, for K more symbols a hop.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> loss = -UnrolledUplink()(Scenario.preset("strong-irs").draw(4, seed=0)).sum_rate.mean()
        >>> loss.backward()
    """

    name: ClassVar[str] = "uplink"
    fixed: ClassVar[tuple[str, ...]] = ("hidden",)
    unless_stored: ClassVar[dict[str, Any]] = Learnable.unless_stored | {"large_clusters": False}

    rounds: Count = 6
    tolerance: NonNegative = 0.0
    hidden: Natural = 32
    seed: Natural = 0
    surface_step: Any = Registered(None)
    power_step: Any = Registered(None)
    price_step: Any = Registered(None)
    large_clusters: bool = True
    invariant: bool = True
    nudge: Literal["index", "strength"] = "index"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.layers, sizes = self.rounds, (self.rounds, self.hidden, self.seed)
        self.surface_step = step_or("surface_step", self.surface_step, SurfaceStep(*sizes))
        self.power_step = step_or("power_step", self.power_step, PowerStep(*sizes))
        self.price_step = step_or("price_step", self.price_step, PriceStep(*sizes))

    def _check_options(self) -> None:
        super()._check_options()
        if self.surface.amplifies:
            raise InputError(
                f"uplink moves phases, and not the gains of the surface {self.surface.name}: use quasi-newton"
            )
        if self.objective.period or self.objective.counts_power:
            raise InputError(
                f"uplink takes smooth objectives of the rates alone, not {self.objective.name}: use quasi-newton"
            )

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        super()._check(channels)
        if stations and self.tolerance:
            raise InputError("on a ring of processes, uplink runs all its layers: leave tolerance at 0")

    def _absent(self, channels: Channels, ring: Ring) -> Tensor:
        if (counts := self._left_out(super()._absent(channels, ring), channels, ring)) is None:
            counts = count_absent(channels, channels.weights >= 0, self.irs, ring.pooled)
            counts[:, 1] = 0
        return counts

    def _idle(self, channels: Channels, given: Given) -> Reasons:
        reasons = super()._idle(channels, given)
        if given.phi is None and not list(self.parameters()):  # The seed also sets random phases.
            reasons["seed"] = "hidden is 0, so there are no weights to draw"
        return reasons | ({"nudge": "the run goes on from an earlier result"} if given.warm else {})

    def _depth(self) -> int:
        """With no weights for each layer, any number of them can run."""
        return super()._depth() if self.hidden else self.rounds

    def _design(self, links: Links, run: Run) -> Design:
        problem, ring = self._problem(links), run.ring
        steps = Steps(self.power_step, self.price_step, self.surface_step)
        if not self.large_clusters and in_large_clusters(links, ring.size):
            if self.hidden and any(map(is_ours, steps)):
                warnings.warn(_UNTRAINED, stacklevel=2)
            steps = Steps(*(type(step)() if is_ours(step) else step for step in steps))
        layers = Layers(problem, links, steps, self.bits, ring)
        links = start.prepared_links(problem, links, ring)
        if run.warm is None:
            point, channel = start.plain_point(problem, links, ring, self.nudge == "strength")
        else:
            point = start.warm_point(problem, links, run.warm, ring)
            channel = send_surface(problem, links, point.surface, ring)
        return iterate(layers, layers.begin(links, point, channel), self._depth(), self.tolerance, run)
