"""Yardsticks for phases of few bits: one rounding, and trying every setting."""

import itertools
import math

import torch
from torch import Tensor

import torchcf
from torchcf.model.surfaces.base import quantize
from torchcf.tensors import phasor


def refitted_rates(channels: torchcf.Channels, theta: Tensor, starts: int = 1) -> Tensor:
    """The sum-rate (S) of the best W for a fixed θ."""
    return torchcf.QuasiNewton(starts=starts)(channels, theta=theta).sum_rate


def rounded_rates(channels: torchcf.Channels, bits: int) -> Tensor:
    """Round the best continuous θ once, and refit W."""
    return refitted_rates(channels, quantize(torchcf.QuasiNewton()(channels).theta, bits))


def exhaustive_rates(channels: torchcf.Channels, bits: int) -> Tensor:
    """The best of all 2^(bits·M) settings of θ, with W fitted to each."""
    levels = torch.tensor(list(itertools.product(range(2**bits), repeat=channels.sizes.elements)))
    settings = phasor(levels.double() * (2 * math.pi / 2**bits)).to(channels.direct)
    copies = channels[torch.arange(len(channels)).repeat_interleave(len(settings))]
    return refitted_rates(copies, settings.repeat(len(channels), 1), starts=3).view(len(channels), -1).amax(1)
