"""The smooth steps of the uplink."""

from torch import Tensor

from torchcf.tensors import abs2

_LONGEST = 3.0
"""Of a step in ln λ or ln μ. A factor of 20 is quick enough, and cannot switch a user off by one wrong guess."""
_SILENT = 1e-150
"""Keeps the logarithm of a stream's power finite where that is 0."""


def bounded(step: Tensor) -> Tensor:
    return _LONGEST * (step / _LONGEST).tanh()


def towards(sent: Tensor, goal: Tensor) -> Tensor:
    """T turned to the directions of `goal`, with ln λ += ln(‖goal‖/‖T‖) for each stream: half way, in amplitude."""
    ratio = ((abs2(goal).sum(3, keepdim=True) + _SILENT) / (abs2(sent).sum(3, keepdim=True) + _SILENT)).log() / 2
    return goal * (bounded(ratio) / 2 - ratio).exp()
