"""What training and the model files need to know of an unrolled solver."""

import warnings
from typing import Any, ClassVar

from torch import Tensor, nn

_COUNTS_THE_ABSENT = (
    "this model counts receivers of weight 0 and zero-filled antennas in the size of the network, which can move its "
    "rate by over 10 %: set invariant=True in load_model or in a config file, to leave them out"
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

    def _depth(self) -> int:
        """How many layers run."""
        return min(self.rounds, self.layers)

    def _keeps_the_absent(self, counts: Tensor) -> bool:
        """Whether something is absent, by these `count_absent`, and this model is to count it. It warns if so."""
        if self.invariant or not counts[:, :2].any():
            return False
        warnings.warn(_COUNTS_THE_ABSENT, stacklevel=2)
        return True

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
