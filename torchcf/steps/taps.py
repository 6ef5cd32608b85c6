"""Places in a learned step where training takes hold. In a solve they change nothing, so its gradient is exact."""

from torch import nn


class Reading(nn.Identity):
    """What a network measures. Training detaches it, because its gradient is chaotic."""


class Output(nn.Identity):
    """What a network decides, (S,·,·). Training clips each draw's gradient here."""
