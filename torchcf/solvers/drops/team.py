"""The dual uplink for a drop, with as few channels shared as the backhaul allows."""

import dataclasses
import warnings
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import BeforeValidator
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.drops import objective_of_bounds
from torchcf.model.links import Links
from torchcf.model.surfaces import Passive
from torchcf.settings import Natural, NonNegative
from torchcf.solvers.drops.base import DropSolver, common_phases, for_each_realization
from torchcf.solvers.drops.fit import Fitting, applied
from torchcf.solvers.drops.sharing import SHARING
from torchcf.solvers.loop import Run, iterate
from torchcf.solvers.solution import Design, Solution, TeamFit
from torchcf.tensors import to_double, tree_map

_TRUSTED_REALIZATIONS = 100
"""With so many, a fit scores at most 2 % higher on its own realizations than on new ones. With fewer the gap grows."""


_ROUGH_REALIZATIONS, _ROUGH_ROUNDS = 30, 5
"""The powers and prices hardly depend on the sample. So with no surface, they start from a fit to so few draws."""


_WARM_FLOOR = 0.05
"""The share of an equal uplink power that a warm start gives back to a user who was off, so that it can return."""


def _named(sharing: Any) -> Any:
    """A curve's flag reads the word none as no value."""
    return "none" if sharing is None else sharing


@dataclass(eq=False, kw_only=True)
class Team(DropSolver):
    """The solver for drops: it maximises hardening bounds, with all, some or none of the channels shared.

    The uplink powers and the prices of the dual uplink are fitted once for each drop. In a realization, each BS then
    needs only its own estimates and what `sharing` gives it. The objective is a function of the hardening bounds, and
    each power limit holds in the mean over the drop. A passive surface gets one setting for the drop.

    Args:
        sharing: "none" sends nothing, "next" makes one pass round the ring, and "all" relays every estimate to BS 0.
        rounds: the most that the fit may run. With 0 and a warm start, the earlier fit is applied as it is.
        tolerance: a drop stops when its objective has moved by less than this, relatively, in two rounds running.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> channels = Scenario(surfaces=0, realizations=200).draw(1, seed=0).replace(realizations=100)
        >>> fitted = Team()(channels[:100])
        >>> Team(rounds=0)(channels[100:], warm=fitted).hardening_rates.shape
        torch.Size([1, 4])
    """

    name: ClassVar[str] = "team"

    sharing: Annotated[Literal["none", "next", "all"], BeforeValidator(_named)] = "next"
    rounds: Natural = 100
    tolerance: NonNegative = 1e-4

    def _check_options(self) -> None:
        self._check_bits()
        if type(self.surface) is not Passive:
            raise InputError(f"team takes the passive surface alone, not {self.surface.name}: use quasi-newton")
        if self.objective.counts_power:
            raise InputError(f"team spends its power limits, so it takes no {self.objective.name}: use quasi-newton")

    def _earlier(self, channels: Channels, warm: Any) -> list[Any]:
        if channels.realizations < _TRUSTED_REALIZATIONS and self.rounds:
            warnings.warn(
                f"team is scored on the {channels.realizations} realizations that it is fitted to, which flatters it "
                f"by a few percent: give it {_TRUSTED_REALIZATIONS} or more, or apply the fit to new ones",
                stacklevel=5,
            )
        if warm is None:
            if not self.rounds:
                raise InputError("with rounds=0, team applies an earlier fit: give that result as warm")
            return [None] * channels.drops
        if not isinstance(warm, Solution) or warm.fit is None:
            raise InputError("team goes on only from a result of its own: to keep another's phases, give them as theta")
        _, stations, users, antennas, _ = channels.sizes
        sizes, found = (channels.drops, stations, users, antennas), (*warm.fit.served.shape, warm.w.shape[-1])
        if sizes != found:
            raise InputError(f"the warm result is for (drops, B, K, Nt) = {found}, but the channels have {sizes}")
        if not self.rounds and (fitted := warm.settings.get("sharing")) != self.sharing:
            raise InputError(f"the warm result was fitted for the sharing {fitted}: say so, or allow some rounds")
        fit = tree_map(lambda x: x.to(channels.direct.device), warm.fit)
        if channels.served is not None and (fit.served & ~channels.served[:: channels.realizations]).any():
            raise InputError("the warm result is for other clusters than those of these drops")
        phis = [None] * channels.drops if warm.phi is None else warm.phi.detach().chunk(channels.drops)
        return list(zip(_each_drop(fit, warm.settings["sharing"]), phis, strict=True))

    def _fixed_design(self, links: Links, run: Run) -> Design:
        fit, phis = run.drop[1] or (None, None)
        for_all = partial(for_each_realization, realizations=len(links.direct))
        phi = common_phases(links) if fit is None or not links.elements else _one_setting(phis, links)
        if not self.rounds:
            assert fit is not None
            return for_all(applied(links, phi, SHARING[self.sharing], fit))
        fit = fit and fit._replace(powers=fit.powers.clamp_min(_WARM_FLOOR / links.users))
        with torch.inference_mode(False), torch.no_grad():  # Autograd turns the surface.
            links = tree_map(Tensor.detach, links).mapped(torch.clone) if links.elements else links
            if fit is None and not links.elements and (stride := len(links.direct) // _ROUGH_REALIZATIONS) > 2:
                some = tree_map(itemgetter(slice(None, None, stride)), links)
                fit = self._fitted(some, phi, None, _ROUGH_ROUNDS, 0, Run(run.ring)).fit
            return for_all(self._fitted(links, phi, fit, self.rounds, self.tolerance, run.seeing(for_all)))

    def _fitted(
        self, links: Links, phi: Tensor, fit: TeamFit | None, rounds: int, tolerance: float, run: Run
    ) -> Design:
        fitting = Fitting(links, phi, SHARING[self.sharing], self.objective)
        return iterate(fitting, fitting.first(phi, fit), rounds, tolerance, run)

    def _scored(self, solution: Solution, channels: Channels) -> Solution:
        assert solution.hardening_rates is not None
        value = objective_of_bounds(channels, self.objective, solution.hardening_rates, solution.left_out)
        return dataclasses.replace(solution, objective=value)

    def _footprint(self, channels: Channels) -> int:
        """Autograd keeps what every BS makes of the channels of each user that it serves."""
        _, stations, users, antennas, elements = channels.sizes
        links = stations if channels.served is None else int(channels.served[0].sum())
        kept = (
            channels.realizations * links * antennas * users if elements and self.irs and self.sharing != "none" else 0
        )
        return super()._footprint(channels) + links * users**2 + kept


def _each_drop(fit: TeamFit, sharing: str) -> list[TeamFit]:
    """A fit of several drops as one for each. Their couplings stand one after another."""
    sizes = [SHARING[sharing](served).coupling_size() for served in fit.served]
    couplings = [None] * len(sizes) if fit.coupling is None else fit.coupling.split(sizes)
    rest = zip(*(x.split(1) for x in fit[:-1] if x is not None), couplings, strict=True)
    return [TeamFit(*parts) for parts in rest]


def _one_setting(phis: Tensor | None, links: Links) -> Tensor:
    """The setting (1,M) of the surface in one drop of a warm result."""
    if phis is None or phis.shape[1] != links.elements or (phis != phis[0]).any():
        raise InputError("the warm result has no one setting of this surface: give theta, or irs=False, as for the fit")
    return to_double(phis[:1]).to(links.direct.device)
