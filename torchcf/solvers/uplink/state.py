"""What a round of the uplink carries. Every tensor leads with the draw axis."""

from typing import Any, NamedTuple

from torch import Tensor

from torchcf.model.links import Links
from torchcf.numerics.lbfgs import Search
from torchcf.solvers.uplink.duality import Uplink


class EffectiveChannel(NamedTuple):
    """The network at one setting of the surface."""

    phi: Tensor
    h: Tensor  # H, in double precision
    noise: Any = None  # the rest is for an active surface: what it adds to each user's noise, (S,F,K,Nr,Nr)
    spare: Any = None  # its power less its own noise, in watts, (S,1)
    coupling: Any = None  # A^H A, (S,F,N,N)


class Multipliers(NamedTuple):
    """What changes between two evaluations of one point."""

    prices: Tensor  # μ, of the power limits at hand, (S,P)
    total: Tensor  # Σμ over all BSs, which is the power that the uplink may spend, (S)
    users: Tensor  # the objective's own multipliers, (S,K)
    floor: Any = None  # of each price
    targets: Any = None  # those of the rate targets
    calm: Any = None  # whether the last trial moved the value far less than the prices did, (S)
    cost: Any = None  # what a problem in which power has a cost carries


class Evaluation(NamedTuple):
    """The dual at one point x, which holds a surface's free numbers and then T up to scale."""

    x: Tensor  # (S,n)
    channel: EffectiveChannel
    gain: Tensor  # T over its part of x, (S)
    uplink: Uplink
    value: Tensor  # U at the uplink's rates, (S)
    slopes: Tensor  # ∂U/∂r_k, (S,K)


class Candidate(NamedTuple):
    """A precoder, and two ways to make it feasible: all BSs scaled alike, or each to its own limit."""

    w: Tensor
    a: Tensor  # H W
    peak: Any  # the highest load of W, (S)
    filling: Tensor  # the factors that take each BS to its limit
    filled: Tensor  # the a that they give
    watts: Any = None  # where power has a cost: that of W as it is, and with those factors, (S,2)


class Incumbent(NamedTuple):
    """The best feasible design so far, with the point that gave it."""

    value: Tensor
    w: Tensor
    phi: Tensor
    x: Tensor
    prices: Tensor
    age: Tensor  # in rounds


class State(NamedTuple):
    links: Links
    movable: Tensor | None  # 0 for an entry of x that is fixed, and otherwise 1
    multipliers: Multipliers
    evaluation: Evaluation
    incumbent: Incumbent
    gradient: Any = None  # in φ: dU = Re Σ gradient·dφ
    search: Search = None  # type: ignore[assignment]
    predicted: Any = None  # the increase that the last trial predicted, (S)
    checked: Any = None  # the value at which BS 0 last reconsidered who is served, (S)
