"""What a round of the uplink carries. Every tensor leads with the draw axis."""

from typing import Any, NamedTuple

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.uplink.duality import Uplink


class Amplified(NamedTuple):
    """What an active surface adds to the network."""

    noise: Tensor  # at each user, (S,F,K,Nr,Nr)
    spare: Tensor  # its power less its own noise, in watts, (S,1)
    coupling: Tensor  # A^H A, (S,F,N,N)


class EffectiveChannel(NamedTuple):
    """The network at one setting of the surface."""

    phi: Tensor
    h: Tensor  # H, in double precision
    amplified: Amplified | None = None


class Multipliers(NamedTuple):
    """What changes between two evaluations of one point."""

    states: tuple[Any, ...]  # one for each constraint, of the type that it declares; first that of the power limits
    objective: Tensor  # the objective's own multipliers, (S,K)
    budget: Tensor  # the power that the uplink may spend: Σμ over all BSs, and what other constraints add, (S)


class Evaluation(NamedTuple):
    """The dual at one point x, which holds a surface's free numbers and then T up to scale."""

    x: Tensor  # (S,n)
    channel: EffectiveChannel
    multipliers: Multipliers
    gram: Tensor  # Γ, as the BSs summed it
    scale: Tensor  # T over its part of x, (S)
    uplink: Uplink
    spent: Tensor  # the part of the budget that T takes, (S)
    value: Tensor  # U at the uplink's rates, (S)
    slopes: Tensor  # ∂U/∂r_k, (S,K)
    extra_budget: Tensor | None = None  # what BS 0's own senders add to the budget, (S)

    @property
    def net(self) -> Tensor:
        """What T takes of the multipliers' own budget."""
        return self.spent if self.extra_budget is None else self.spent - self.extra_budget


class Precoder(NamedTuple):
    """W at the BSs."""

    w: Tensor
    loads: Tensor  # its power under each limit, where 1 is at the limit, (S,P)
    limit_factors: Tensor  # the factors that take each BS to its own limit, (S,P)


class Candidate(NamedTuple):
    """What BS 0 learns of a precoder in its two forms: as it is, and with each BS at its own limit."""

    precoder: Precoder
    a: Tensor  # H W
    a_at_limits: Tensor  # and that of the second form
    peak: Tensor  # the highest load of W, (S)
    usages: tuple[Tensor | None, ...]  # of each constraint, (S,2,…)


class StepContext(NamedTuple):
    """What BS 0 knows when the multipliers take their step."""

    links: Links
    at: Evaluation
    power_price: Tensor  # ∂U/∂budget, (S)
    user_noise: Tensor | None  # that all constraints add, (S,F,K,Nr,Nr)
    divisor: Tensor | float  # of all prices in this step, since only their ratios matter, (S)
    exponent: Tensor | float  # of the loads in the step of a price: ½, or less (S,1) to shorten it
    predicted: Tensor | None  # the increase that the last trial predicted, if there was one, (S)
    candidate: Candidate | None = None  # once the sums are in
