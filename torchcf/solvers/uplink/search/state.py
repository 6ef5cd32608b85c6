"""What a round of the quasi-Newton solver hands to the next."""

from typing import NamedTuple

from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.lbfgs import Search
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.state import Evaluation


class BestDesign(NamedTuple):
    """The best feasible design so far, with the dual point that gave it."""

    value: Tensor  # its merit, (S)
    w: Tensor
    phi: Tensor
    dual: Dual
    age: Tensor  # the rounds since it was found, (S)


class State(NamedTuple):
    """Everything that the solver knows between two rounds."""

    links: Links
    movable: Tensor | None  # 0 for an entry of x that is fixed, and otherwise 1
    evaluation: Evaluation
    best: BestDesign
    predicted: Tensor  # the increase that the last trial predicted, (S)
    selected_at: Tensor  # the best merit when BS 0 last reconsidered who is served, (S)
    step_scale: Tensor | None = None  # the factor on the longest step, (S,1); None with no cap or floor
    gradient: Tensor | None = None  # of U in φ: dU = Re Σ gradient·dφ
    search: Search | None = None  # L-BFGS's state; None before the first gradient, or with nothing to search
