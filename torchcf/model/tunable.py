"""A network whose channel is a user's function of some variables, and the checks of that function."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.arguments import as_tensor
from torchcf.model.channels import Channels
from torchcf.model.tuned import WHAT, Tuning, UserWiring, measured_unit, nudged
from torchcf.tensors import irregular

_APART = 0.3
"""In units: how far the draws' variables are set apart to see whether they mix. Equal ones would hide a mean."""
_ROUNDING = 1e-4
"""Of a draw's largest entry: what its channel may differ by between two batches, even in single precision."""
_BY_DRAW = (
    "it must treat each draw alone and take any number of them, since the solver splits, repeats and drops draws. "
    "Put every tensor that has a draw axis into data, and read the number of draws from the variables"
)


class Tunable:
    """A network whose channel is a differentiable function of real variables, which `solve` tunes with the precoders.

    The variables can be the positions of antennas, the phases of an analog precoder, or the settings of any surface.
    They are free, so the function keeps their constraints: a position between two ends is a sine of its variable.
    Their unit does not matter, because the solver measures it, but all of them should have a like effect.

    Args:
        channel: `channel(variables, *data)` returns the `direct` of `Channels`, (S,B,K,Nt) or (S,F,B,K,Nr,Nt). User k
            receives its conjugate times w. It must treat each draw alone, for any number of draws.
        start: the variables where the search begins, real and (S,…).
        data: the tensors that differ by draw, each (S,…). What all draws share may stay inside the function.
        power: the limit of each BS, as for `Channels`. The default is 1 W, unless `antenna_power` is given.
        noise: the noise power of each user, as for `Channels`.
        weights: the weight of each user's rate, (K). Default 1.
        served: (S,B,K); where false, that BS sends nothing to that user.
        antenna_power: a limit for each antenna instead of `power`, scalar or (B,Nt).
        streams: D for each user of a wide network.

    Raises:
        InputError: if the function gives a wrong shape, a value that is not finite or no gradient, if it mixes draws,
            or if it holds a tensor for each draw that is not in `data`.

    Example:
        >>> from torchcf import solve
        >>> def channel(angles, paths):  # One user hears the sum of two paths, each behind a phase shifter.
        ...     return (paths * torch.exp(1j * angles)).sum(1).view(-1, 1, 1, 1)
        >>> network = Tunable(channel, torch.zeros(1, 2), [torch.tensor([[1, 2j]])], power=1, noise=3)
        >>> solve(network).sum_rate.round(decimals=3)
        tensor([2.])
    """

    def __init__(
        self,
        channel: Callable[..., Tensor],
        start: Any,
        data: Sequence[Any] = (),
        *,
        power: Any = None,
        noise: Any = 1,
        weights: Any = None,
        served: Any = None,
        antenna_power: Any = None,
        streams: int | None = None,
    ) -> None:
        if not callable(channel):
            raise InputError(f"channel must be a function of the variables and the data, not {type(channel).__name__}")
        self._start = _real_start(start)
        self._data = _by_draw(data, len(self._start))
        self._wiring = UserWiring(channel, [x.dtype for x in (self._start, *self._data)])
        power = 1 if power is None and antenna_power is None else power
        with torch.no_grad():
            direct = self._direct(self._start)
        terms = {"weights": weights, "served": served, "antenna_power": antenna_power, "streams": streams}
        self._untuned = Channels(direct, power=power, noise=noise, **terms)
        if len(self._untuned) != len(self):
            raise InputError(f"served holds {len(self._untuned)} draws, but start holds {len(self)}")
        if not direct.is_meta:
            self._check_function()

    def at(self, variables: Any) -> Channels:
        """The plain channels at some variables, which any method can solve and which a result's `w` goes with.

        Args:
            variables: shaped as the start, such as the start itself or the `variables` of a result.

        Returns:
            `Channels` with no IRS, and with this network's limits, noise, weights and mask. They have the gradients of
            the function, in the variables and in the data.

        Raises:
            InputError: if the variables have another shape or are complex, or the function is not finite there.
        """
        return self._untuned.replace(direct=self._direct(self._fitting("variables", variables)))

    def __len__(self) -> int:
        return len(self._start)

    def __getitem__(self, draws: Any) -> "Tunable":
        """Some draws, by a number, a slice, a list of numbers or a mask. The draw axis always stays."""
        part = copy.copy(self)
        part._untuned = self._untuned[draws]
        chosen = torch.arange(len(self), device="cpu")[
            draws if isinstance(draws, slice) else torch.as_tensor(draws).cpu()
        ]
        part._start, *data = (x[chosen.reshape(-1)] for x in (self._start, *self._data))
        part._data = tuple(data)
        return part

    def __repr__(self) -> str:
        return f"Tunable(variables={tuple(self._start.shape)}, {repr(self._untuned).removeprefix('Channels(')}"

    def _under(self, channels: Channels) -> "Tunable":
        """The first draws, with the limits and the noise of `channels`, which are those draws at the start."""
        if channels.estimate is not None or channels.direct.device != self._start.device:
            raise InputError("a Tunable is solved on the device of its data, and has no estimate: leave those keys out")
        part = self[: len(channels)]
        part._untuned = channels
        return part

    def _fitting(self, name: str, variables: Any) -> Tensor:
        """Variables on the device and in the precision of the start, once they are seen to have its shape."""
        variables = as_tensor(name, variables)
        if self._start.ndim == 1 and variables.shape == (len(self), 1):  # A .mat file has no vectors.
            variables = variables[:, 0]
        if variables.is_complex() or variables.shape != self._start.shape:
            found = f"{variables.dtype} {tuple(variables.shape)}"
            raise InputError(f"{name} are {found}, but must be real and shaped as start, {tuple(self._start.shape)}")
        return variables.to(self._start)

    def _direct(self, variables: Tensor) -> Tensor:
        direct = self._wiring.direct(variables.clone(), self._data)
        if not isinstance(direct, Tensor) or direct.ndim not in (4, 6) or len(direct) != len(self):
            found = f"the shape {tuple(direct.shape)}" if isinstance(direct, Tensor) else type(direct).__name__
            raise InputError(
                f"{WHAT} returns {found}, but must return (S,B,K,Nt) or (S,F,B,K,Nr,Nt), with S = {len(self)}"
            )
        return as_tensor(f"the value of {WHAT}", direct)

    def _tuning(self) -> Tuning:
        """What a solve needs. The unit is measured each time, since the function may hold weights that are trained."""
        start = self._start.double()
        unit = start.new_ones(len(self), 1) if start.is_meta else measured_unit(self._wiring, start, self._data)
        return Tuning(self._wiring, start, unit.nan_to_num(1), self._data)

    @torch.no_grad()
    def _check_function(self) -> None:
        try:
            unit = measured_unit(self._wiring, self._start, self._data)
        except RuntimeError as error:
            raise InputError(f"{WHAT} is not differentiable by torch: {error}") from error
        if unit.isnan().all():
            raise InputError(
                f"{WHAT} has no gradient in the variables at the start, or one that is not finite: compute it smoothly "
                "with torch, with no rounding and no detach"
            )
        tuning = Tuning(self._wiring, self._start, unit.nan_to_num(1), self._data)
        first = nudged(self._start)
        if not self._wiring.direct(tuning.variables(first), self._data).isfinite().all():
            raise InputError(f"{WHAT} is not finite just beside the start: it must be defined for all variables")
        self._check_draws_apart(tuning.variables(first + _APART * irregular(first[None])))

    def _check_draws_apart(self, variables: Tensor) -> None:
        """Refuse a function that gives a draw another channel when it is alone, or in a longer batch in reverse."""
        whole = self._wiring.direct(variables.clone(), self._data)
        backwards = torch.arange(len(self) - 1, -2, -1, device=variables.device).clamp_min(0)
        for draws in (backwards[:1], backwards[-1:], backwards):
            changed = torch.cat([variables[draws[: len(self)]], self._start[draws[len(self) :]]])
            try:
                part = self._wiring.direct(changed, [x[draws] for x in self._data])
            except (RuntimeError, IndexError, ValueError) as error:
                raise InputError(f"{WHAT} fails on {len(draws)} draws ({error}): {_BY_DRAW}") from error
            if part.shape != (len(draws), *whole.shape[1:]):
                raise InputError(f"{WHAT} returns the shape {tuple(part.shape)} for {len(draws)} draws: {_BY_DRAW}")
            found, expected = part[: len(self)].flatten(1), whole[draws[: len(self)]].flatten(1)
            if ((found - expected).abs() > _ROUNDING * expected.abs().amax(1, keepdim=True)).any():
                raise InputError(f"{WHAT} mixes draws, or is random: {_BY_DRAW}")


def _real_start(start: Any) -> Tensor:
    """The optimum does not depend on the start, so no gradient goes back into it."""
    start = as_tensor("start", start).detach()
    if start.is_complex():
        raise InputError("start must be real: give angles, or the real and imaginary parts as in torch.view_as_real")
    if not start.ndim or not start.numel():
        raise InputError(
            f"start has shape {tuple(start.shape)}, but must be (S,…), with a draw and a variable at least"
        )
    return start.clone() if start.is_floating_point() else start.double()


def _by_draw(data: Any, draws: int) -> tuple[Tensor, ...]:
    """The tensors of `data`, once each is seen to lead with the draws. One tensor alone stands for a list of it."""
    parts = data if isinstance(data, list | tuple) else [data]
    tensors = tuple(as_tensor(f"data[{place}]", x) for place, x in enumerate(parts))
    for place, x in enumerate(tensors):
        if x.shape[:1] != (draws,):
            raise InputError(
                f"data[{place}] has shape {tuple(x.shape)}, but must lead with the S = {draws} draws of start: "
                "what all draws share belongs inside the function"
            )
    return tensors
