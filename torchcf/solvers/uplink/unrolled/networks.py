"""The small network that a learned step of the uplink asks for its constants."""

import torch
from torch import Tensor, nn

from torchcf.steps.taps import Output, Reading
from torchcf.tensors import generator, normal

_BOUND = 3
"""Of every output, so that no scene, however strange, scales a step by more than e³ = 20."""


class Network(nn.Module):
    """One set of weights for all elements, or all BSs, so that it serves any size. It begins at an output of 0.

    Attributes:
        rounds: a code for each layer, and `closing` one for each of the layers that follow the last.
    """

    def __init__(self, sizes: tuple[int, int, int], layers: tuple[int, int], hidden: int, *seed: int) -> None:
        """`sizes` count the shared features, each item's own, and the outputs."""
        super().__init__()
        (shared, own, outputs), source = sizes, generator(*seed)

        def drawn(rows: int, spread: float) -> nn.Parameter:
            return nn.Parameter(normal(rows, hidden, source=source) * spread)

        self.rounds, self.closing = (drawn(count, 0.5) for count in layers)
        self.sense, self.mix, self.own = (drawn(rows, max(rows, 1) ** -0.5) for rows in (shared, hidden, own))
        self.act = nn.Parameter(torch.zeros(hidden, outputs))
        self.inputs, self.outputs = Reading(), Output()

    def forward(self, layer: int, shared: Tensor, own: Tensor | None = None) -> Tensor:
        """(S,n,·) from features (S,·) and (S,n,·). A `layer` below 0 is one of the closing ones."""
        code = self.rounds[layer] if layer >= 0 else self.closing[layer]
        sense, mix, act = (weights.to(shared) for weights in (self.sense, self.mix, self.act))
        mixed = (torch.addmm(code.to(shared), self.inputs(shared), sense).tanh() @ mix).unsqueeze(1)
        if own is not None:
            mixed = mixed + self.inputs(own) @ self.own.to(shared)
        return self.outputs((mixed.relu() @ (act / (_BOUND * len(act) ** 0.5))).tanh() * _BOUND)
