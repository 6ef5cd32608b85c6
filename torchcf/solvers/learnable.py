"""What training and the model files need to know of an unrolled solver."""

from typing import Any, ClassVar

from torch import Tensor, nn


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
    unless_stored: ClassVar[dict[str, Any]] = {}
    layers: int
    rounds: int

    def _depth(self) -> int:
        """How many layers run."""
        return min(self.rounds, self.layers)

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
