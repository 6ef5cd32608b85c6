"""What a round of the quasi-Newton solver hands to the next."""

from typing import NamedTuple

from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.lbfgs import Search
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.state import Evaluation


class BestDesign(NamedTuple):
    """The best design so far, with the point that gave it."""

    value: Tensor
    w: Tensor
    phi: Tensor
    dual: Dual
    age: Tensor  # in rounds


class State(NamedTuple):
    links: Links
    movable: Tensor | None  # 0 for an entry of x that is fixed, and otherwise 1
    evaluation: Evaluation
    best: BestDesign
    predicted: Tensor  # the increase that the last trial predicted, (S)
    selected_at: Tensor  # the value at which BS 0 last reconsidered who is served, (S)
    step_scale: Tensor | None = None  # the share of the usual reach that a step may go, where that can shrink, (S,1)
    gradient: Tensor | None = None  # in φ: dU = Re Σ gradient·dφ
    search: Search | None = None  # None before the first gradient, and where there is nothing to search
