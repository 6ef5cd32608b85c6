"""What a round of the uplink carries. Every tensor leads with the draw axis."""

from typing import Any, NamedTuple

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.uplink.duality import Uplink


class Amplified(NamedTuple):
    """What an active surface adds to the network."""

    noise: Tensor  # at each user, (S,F,K,Nr,Nr)
    spare: Tensor  # its power limit less its own noise, in watts, (S,1)
    coupling: Tensor  # A^H A, where ‖A W‖² is the load of the surface, (S,F,N,N)


class EffectiveChannel(NamedTuple):
    """The network at one setting of the surface."""

    phi: Tensor
    h: Tensor  # H, in double precision
    amplified: Amplified | None = None


class Multipliers(NamedTuple):
    """The Lagrange multipliers of a problem: the variables in which the dual is minimised."""

    states: tuple[Any, ...]  # one for each constraint, of the type that it declares; first that of the power limits
    objective: Tensor  # the objective's own multipliers, (S,K)
    budget: Tensor  # the power that the uplink may spend: Σμ over all BSs, and what other constraints add, (S)


class Evaluation(NamedTuple):
    """The dual uplink, evaluated at one point x and one set of multipliers."""

    x: Tensor  # (S,n)
    channel: EffectiveChannel
    multipliers: Multipliers
    gram: Tensor  # Γ, as the BSs summed it
    scale: Tensor  # the factor that turns the uplink part of x into T, (S)
    uplink: Uplink
    spent: Tensor  # the part of the budget that T takes, (S)
    value: Tensor  # U at the uplink's rates, (S)
    slopes: Tensor  # ∂U/∂r_k, (S,K)
    extra_budget: Tensor | None = None  # what caps add to the budget, less what floors take, (S)

    @property
    def net(self) -> Tensor:
        """The power that T spends, less the `extra_budget`, (S)."""
        return self.spent if self.extra_budget is None else self.spent - self.extra_budget


class Precoder(NamedTuple):
    """The precoder W as the BSs hold it, before it is made feasible."""

    w: Tensor
    loads: Tensor  # its power under each limit, where 1 is at the limit, (S,P)
    limit_factors: Tensor  # the factors that take each BS to its own limit, (S,P)


class Candidate(NamedTuple):
    """What BS 0 learns of a precoder in two forms: as it is, and with each BS scaled to its own limit."""

    precoder: Precoder
    a: Tensor  # H W
    a_at_limits: Tensor  # H W with each BS scaled to its own limit
    peak: Tensor  # the highest load of W, (S)
    usages: tuple[Tensor | None, ...]  # each constraint's summed `usage` for the two forms, (S,2,…)


class StepContext(NamedTuple):
    """What BS 0 knows when the multipliers take their step. The constraints get it as `now`."""

    links: Links
    at: Evaluation
    power_price: Tensor  # ∂U/∂budget, (S)
    user_noise: Tensor | None  # the noise that the constraints add at the users, (S,F,K,Nr,Nr)
    divisor: Tensor | float  # all prices are divided by this in the step, (S)
    exponent: Tensor | float  # the power of the load in the step of a price: ½, or less (S,1) to shorten it
    predicted: Tensor | None  # the increase that the last trial predicted, if there was one, (S)
    candidate: Candidate | None = None  # None until BS 0 has the sums
