"""A user's own function of the variables, as the wiring and the surface that the solver works with.

The solver does not move the variables themselves. It moves their offsets from the start, in a unit that is measured on
the function, so that a step of 1 bends the channel about as a radian bends a phasor. The offsets stand where a surface
has its coefficients φ: they are (S,n), and complex with no imaginary part.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.links import Links, as_rows
from torchcf.model.surfaces import Surface
from torchcf.model.wirings import Wiring
from torchcf.tensors import (
    NEGLIGIBLE,
    abs2,
    choose,
    generator,
    irregular,
    linearize,
    may_stop,
    phasor,
    to_double,
    uniform,
)

NUDGE = 0.05
"""The width of the move, in units, that takes the start off a symmetry. Real channels would keep angles at 0."""
_BENT, _SHORTER, _MOST_TRIES = 0.3, 0.25, 20
"""A trial step is shortened by that factor until it changes the gradient by less than that share, so that the change
still grows in proportion to the step. So many tries cover twelve decades."""
_NEAREST, _FURTHER, _RUNGS = 1e-24, 4, 60
"""Where the gradient is 0 at the start, as that of a cosine is, it is measured beside the start. The distance begins
at the first number and grows by the second, so many times at most. That covers every unit from 1e-20 to 1e12."""
_VISIBLE = 1e-4
"""The distance is long enough once the channel has changed by this share, which single precision still resolves."""
_BESIDE = 1e-3
"""The distance for a function that shows no length of its own, as a pure power of the variables does not."""
_ONWARD, _RISE = 4, 2.0
"""Close to a zero of the function or of its gradient, the unit comes out as the small distance from that zero. So the
measurement moves on by so many units, for as long as that more than doubles both the unit and what was nearly zero."""
_LOOKS, _RANGES = 96, (1, 1, 4, 16)
"""The number of random points at which a user is looked for before it counts as out of reach, and their ranges, in
turn, over that of the random starts. The wider ones are for a unit that is short beside the range of the variables."""

WHAT = "the function of the Tunable"


class Tuning(NamedTuple):
    """What a `Tunable` adds to its links. Each tensor leads with the draws, and so follows them through a solve."""

    wiring: "UserWiring"
    start: Tensor
    unit: Tensor  # the change of the variables that an offset of 1 stands for, (S,1)
    data: tuple[Tensor, ...]
    scale: Tensor | None = None  # what takes the rows of H to the units of `Links`, (S,1,R,N)

    def variables(self, phi: Tensor) -> Tensor:
        """Those at the offsets `phi`, shaped as the start and in its precision."""
        return (self.start + (self.unit * phi.real).view(self.start.shape)).to(self.wiring.dtypes[0])

    def offsets(self, variables: Tensor) -> Tensor:
        """The inverse of `variables`."""
        return (variables - self.start).reshape(len(variables), -1) / self.unit

    def links(self, channels: Channels) -> Links:
        """The links of a network whose `channels` are those at the start."""
        scale = Links.of(channels.replace(direct=torch.ones_like(channels.direct))).direct[:, :1].real
        return Links.of(channels)._replace(wiring=self.wiring, tuning=self._replace(scale=scale))


class UserWiring(Wiring):
    """H is the user's function, and its pullback is autograd's."""

    by_element = False

    def __init__(self, function: Callable[..., Tensor], dtypes: Sequence[torch.dtype]) -> None:
        self.function, self.dtypes = function, tuple(dtypes)

    def direct(self, variables: Tensor, data: Sequence[Tensor]) -> Tensor:
        """The function's value. It gets its arguments in the precision that the user gave, which its constants have."""
        arguments = [x.to(dtype) for x, dtype in zip((variables, *data), self.dtypes, strict=True)]
        if torch.is_grad_enabled():  # Autograd cannot save a tensor of inference mode.
            arguments = [x.clone() if x.is_inference() else x for x in arguments]
        try:
            return self.function(*arguments)
        except torch.linalg.LinAlgError as error:
            raise InputError(f"{WHAT} must be defined for all variables, but fails: {error}") from error

    def count(self, links: Links) -> int:
        return links.tuning.start[0].numel()

    def channel(self, links: Links, phi: Tensor) -> Tensor:
        return self._rows(links, links.tuning.variables(phi)) * links.tuning.scale

    def pullback(self, links: Links, back: Tensor, phi: Tensor) -> Tensor:
        """Its real part is the gradient. With the imaginary part, its size says how much each variable matters."""
        tuning = links.tuning
        _, times = linearize(lambda variables: self._rows(links, variables), tuning.variables(phi), WHAT)
        by_rows = (back * tuning.scale).conj_physical()
        parts = (times(x).reshape(phi.shape) * tuning.unit for x in (by_rows, 1j * by_rows))
        return torch.complex(*parts).to(phi.dtype)

    def _rows(self, links: Links, variables: Tensor) -> Tensor:
        return as_rows(self.direct(variables, links.tuning.data).to(links.direct.dtype).conj())

    def paths(self, links: Links, phi: Tensor) -> Tensor:
        """1 where H is not 0 at the start, at `phi`, or at one of many points round the start. A 0 proves nothing."""
        found = (links.direct != 0) | (self.channel(links, phi) != 0)
        for look in range(_LOOKS):
            if may_stop(found):
                break
            drawn = uniform(phi.shape[1], source=generator(look)) - 0.5
            turns = links.tuning.unit.new_empty(phi.shape[1]).copy_(drawn, non_blocking=True).expand(phi.shape)
            found = found | (self.channel(links, self.random_start(turns) * _RANGES[look % len(_RANGES)]) != 0)
        return found.float()

    def cold_start(self, links: Links, ring: Any, passes: int) -> Tensor:
        return to_double(nudged(links.tuning.start) + 0j)

    def random_start(self, turns: Tensor) -> Tensor:
        """Up to π units either way, which for an angle is the whole circle."""
        return 2 * math.pi * turns + 0j

    def warm_start(self, phi: Tensor) -> Tensor:
        return to_double(phi)


class Offsets(Surface):
    """The free numbers are the offsets themselves, since the user's function keeps its own constraints."""

    def start(self, phi: Tensor) -> Tensor:
        return phi.real

    def coefficients(self, free: Tensor) -> Tensor:
        return free + 0j

    def slope(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        return pull.real

    def stiffness(self, free: Tensor, phi: Tensor, pull: Tensor) -> Tensor:
        """In these units each variable acts like a phase, so it has the stiffness that a phase would have."""
        return super().stiffness(free, torch.ones_like(phi), pull)


def nudged(start: Tensor) -> Tensor:
    """The offsets (S,n) at which a cold search begins. All draws have the same."""
    offsets = start.new_zeros(len(start), start[0].numel(), dtype=torch.float64)
    return offsets + NUDGE * irregular(offsets)


class _Measurement(NamedTuple):
    """The function round one point. Each tensor is (S,1), but the point, which is (S,n)."""

    point: Tensor
    size: Tensor  # the norm of the channel
    slope: Tensor  # that of its gradient
    unit: Tensor


@torch.no_grad()
def measured_unit(wiring: UserWiring, start: Tensor, data: Sequence[Tensor]) -> Tensor:
    """The distance (S,1) over which the function's gradient changes by its own size. For an angle that is 1.

    A function that is nearly linear gets the distance over which the function itself does. Both are in proportion to
    the unit of the variables, so the search works in any unit. A draw with no gradient at all gets NaN.
    """
    origin = start.reshape(len(start), -1).double()
    signs = (uniform(origin.shape[1], source=generator(0)) - 0.5).sign().to(origin)  # The same in every draw and run.

    def probed(point: Tensor) -> tuple[Tensor, Tensor]:
        """The norm of the channel, and the complex gradient (S,n) of one random mixture of its entries."""
        direct, times = linearize(lambda x: wiring.direct(x.view(start.shape), data) + 0j, point, WHAT)
        turns = uniform(*direct.shape[1:], source=generator(1)).to(origin).expand(direct.shape)
        mixture = phasor(2 * math.pi * turns)
        return _norm(to_double(direct)), torch.complex(times(mixture), times(1j * mixture))

    def measured(point: Tensor) -> _Measurement:
        size, gradient = probed(point)
        slope = _norm(gradient)
        linear = (size / slope).where(size > 0, 1).where(slope > 0, torch.nan)
        step = _BENT * _SHORTER * linear.nan_to_num(0)
        for _ in range(_MOST_TRIES):
            bend = _norm(probed(point + step * signs)[1] - gradient) / slope
            if not (long := ~(bend <= _BENT) & (step > 0)).any():
                break
            step = step.where(~long, step * _SHORTER)
        return _Measurement(point, size, slope, (step / bend.clamp_min(NEGLIGIBLE)).minimum(linear))

    here = measured(origin)
    if (flat := here.slope == 0).any():
        distance = _distance_to_a_change(lambda x: wiring.direct((origin + x * signs).view(start.shape), data), flat)
        here = measured(origin + flat * signs * distance)
    for _ in range(_MOST_TRIES):
        point = here.point + _ONWARD * here.unit.nan_to_num(0) * signs
        size, gradient = probed(point)
        rises = (size > _RISE * here.size) | (_norm(gradient) > _RISE * here.slope)
        if not rises.any():
            break
        there = measured(point.where(rises, here.point))
        if not (onward := (there.unit > _RISE * here.unit)[:, 0]).any():
            break
        here = choose(onward, there, here)
    return here.unit


def _distance_to_a_change(channel_at: Callable[[Tensor], Tensor], flat: Tensor) -> Tensor:
    """The distance (S,1) from the start at which the channel begins to change, in the draws that are `flat` there.

    A channel that is 0 at the start has no size to compare a change with. It gets the distance where its rise slows.
    """
    change, searching = torch.zeros_like(flat, dtype=torch.float64), flat
    at_start, distance = to_double(channel_at(change) + 0j), change + _NEAREST
    size = _norm(at_start)
    for _ in range(_RUNGS):
        next_change = _norm(channel_at(searching * distance * _FURTHER) - at_start)
        slows = (change > 0) & (next_change < _RISE * change)
        searching = searching & ~torch.where(size > 0, change > _VISIBLE * size, slows)
        if not searching.any():
            break
        distance, change = distance.where(~searching, distance * _FURTHER), next_change
    return distance.where(~searching, _BESIDE)


def _norm(x: Tensor) -> Tensor:
    return abs2(x).reshape(len(x), -1).sum(1, keepdim=True).sqrt()
