"""What training and the model files need to know of an unrolled solver."""

import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchcf.model.absent import reflects_nothing
from torchcf.model.channels import Channels
from torchcf.solvers.ring import Ring

MAKE_INVARIANT = "which can move its rate by over 10 %: set invariant=True, in load_model or in a config file"
_COUNTS_THE_ABSENT = (
    "this model counts receivers of weight 0, zero-filled antennas and a surface of no gain in the size of the "
    f"network, {MAKE_INVARIANT}"
)


class Learnable:
    """A solver with a layer for each round.

    Attributes:
        layers: how many rounds have weights. `rounds` may be lower.
        fixed: the options that only training can change.
        by_round: how the names of the weights end that have a row for each layer.
        unless_stored: the options of a model whose file is older than they are. Further training drops them.
    """

    fixed: ClassVar[tuple[str, ...]]
    by_round: ClassVar[tuple[str, ...]] = ("network.rounds",)
    unless_stored: ClassVar[dict[str, Any]] = {"invariant": False}
    layers: int
    rounds: int
    invariant: bool
    irs: bool

    def _depth(self) -> int:
        """How many layers run."""
        return min(self.rounds, self.layers)

    def _left_out(self, counts: Tensor, channels: Channels, ring: Ring) -> Tensor | None:
        """Its `count_absent` with the last field of `Absent`. A model that is not invariant warns, and gives None."""
        dark = torch.zeros_like(counts[:, 0])
        if self.irs and channels.sizes.elements:
            dark = reflects_nothing(channels.estimate or channels, channels.weights > 0, ring.pooled).long()
        if not self.invariant and (counts[:, :2].any() or dark.any()):
            warnings.warn(_COUNTS_THE_ABSENT, stacklevel=2)
            return None
        return torch.cat([counts, dark.unsqueeze(1)], 1)

    def _stored(self) -> nn.Module:
        """The module whose `state_dict` a model file holds."""
        module: Any = self
        return module

    def _counts(self) -> Tensor | None:
        """The MM steps of each layer, if it has any, as real numbers that can be learned."""
        return None

    def _recount(self) -> list[int]:
        """Make the steps that run follow `_counts`, and return them."""
        return []
