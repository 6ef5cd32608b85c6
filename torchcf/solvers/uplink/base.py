"""What the two solvers on the dual uplink share."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.absent import count_absent
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.objectives import EnergyEfficiency, LeastPower
from torchcf.model.surfaces import Active, Passive
from torchcf.model.tuned import Offsets
from torchcf.solvers.base import Solver, cascaded_size
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink.constraints.amplifier import AmplifierLimit
from torchcf.solvers.uplink.constraints.base import Constraint
from torchcf.solvers.uplink.constraints.efficiency import PowerCost
from torchcf.solvers.uplink.constraints.errors import EstimateError
from torchcf.solvers.uplink.constraints.joint import JointLimit
from torchcf.solvers.uplink.constraints.power import PowerLimits
from torchcf.solvers.uplink.constraints.received import ReceivedPower
from torchcf.solvers.uplink.constraints.targets import RateTargets
from torchcf.solvers.uplink.least_power import LeastPowerProblem
from torchcf.solvers.uplink.problem import DualProblem


@dataclass(eq=False, kw_only=True)
class UplinkSolver(Solver):
    """The base of `QuasiNewton` and `UnrolledUplink`.

    Args:
        robust: count the channels' `estimate_error` as interference. False takes the estimate as true.
    """

    takes_wide: ClassVar[bool] = True

    robust: bool = True

    @property
    def decentralized(self) -> bool:  # type: ignore[override]
        return not self.surface.amplifies

    def _check_options(self) -> None:
        if self.bits and not self.surface.takes_bits:
            raise InputError(f"bits go with the surfaces passive and lossy, not with {self.surface.name}")

    def _check(self, channels: Channels, stations: int | None = None) -> None:
        super()._check(channels)
        if not self.irs or type(self.surface) is Passive:
            return
        if not channels.sizes.elements:
            raise InputError(f"the surface {self.surface.name} needs channels with an IRS: add one, or use --no-irs")
        self.surface.check(channels)
        if self.surface.amplifies and self.robust and _states_error_of_the_hops(channels):
            raise InputError(
                f"estimate_error is stated for a passive surface, but the surface {self.surface.name} also amplifies "
                "the error of bs_irs and irs_ue: take the estimate as true, with robust=False or --no-robust"
            )

    def _absent(self, channels: Channels, ring: Ring) -> Tensor:
        """A receiver with a rate target is a user, whatever its weight."""
        weights = channels.weights.expand(len(channels), -1)
        targets = self._targets.rates(weights)
        users = weights > 0 if targets is None else (weights > 0) | (targets > 0)
        return count_absent(channels, users, self.irs, ring.pooled)

    def _footprint(self, channels: Channels) -> int:
        return footprint(channels, coupled=not self.decentralized)

    def _constraints(self, links: Links) -> list[Constraint[Any]]:
        """The constraints of the problem, other than the power limits."""
        found: list[Constraint[Any]] = []
        if links.elements and isinstance(self.surface, Active):
            found.append(AmplifierLimit(self.surface))
        if links.error is not None:
            found.append(EstimateError())
        if links.caps is not None:
            found.append(ReceivedPower(links))
        if links.targets is not None:
            found.append(RateTargets())
        return found

    def _problem(self, links: Links) -> DualProblem:
        """The dual problem for these links, with the kind of power limits that the objective needs."""
        surface = self.surface if links.elements else Offsets() if links.tuning else Passive()
        objective = self.objective
        constraints = self._constraints(links)
        joint = next((type(each).__name__ for each in constraints if isinstance(each, JointLimit)), None)
        if joint and (objective.counts_power or links.targets is not None):
            what = objective.name if objective.counts_power else "rate targets"
            raise InputError(f"the joint limit {joint} does not go with {what}, whose prices leave no room for its own")
        if isinstance(objective, LeastPower):
            return LeastPowerProblem(links, surface, objective, constraints)
        power = PowerCost(links, objective) if isinstance(objective, EnergyEfficiency) else PowerLimits(links)
        return DualProblem(links, surface, objective, power, constraints)


def _states_error_of_the_hops(channels: Channels) -> bool:
    """Whether there is an `estimate_error`, and a part of that error comes by way of the surface."""
    if channels.estimate_error is None or channels.direct.is_meta:
        return False
    return not all(torch.equal(getattr(channels, n), getattr(channels.estimate, n)) for n in ("bs_irs", "irs_ue"))


def footprint(channels: Channels, coupled: bool, copies: int = 8) -> int:
    """Roughly how many complex numbers one draw keeps in use, also where the noise is `coupled` among the BSs.

    A search holds several `copies` of Γ: for its point, for its trial, and for the sets of users that it tries.
    """
    _, stations, users, antennas, elements = channels.sizes
    rows, columns = users * channels.user_antennas, stations * antennas
    heard = rows * (stations if channels.irs_ue.ndim == channels.direct.ndim else 1)
    grams = 1 if channels.served is None else users + stations // 4
    links = elements * (columns + 3 * heard) + 8 * rows * columns + copies * grams * rows**2
    links += 3 * coupled * grams * columns**2
    errors = 0 if channels.estimate_error is None else 4 * channels.estimate_error[0].numel()
    return channels.subcarriers * links + errors + cascaded_size(channels)
