"""The fit of a team to one drop: the dual uplink, with means over the fading in place of one channel.

A round is:

1. With a surface, take a few steps of L-BFGS in its phases.
2. Find the filters for the uplink powers λ and the prices μ, and their moments.
3. Make precoders of the filters, within the power limits, and keep them if they are the best so far.
4. Step λ towards the optimum, and μ towards the prices at which every BS keeps its limit.

At high SNR the sum-rate has a local optimum for each set of users that are on. So once the rounds have settled, the
engine's search looks for a better set, and the rounds go on from there. The best design of all rounds is the result.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcf.model.blocks import identity
from torchcf.model.links import Links
from torchcf.model.objectives import MinRate, Objective
from torchcf.numerics.lbfgs import Point, Search
from torchcf.solvers.drops.moments import Drop, Moments, as_precoders, mean_powers
from torchcf.solvers.drops.powers import as_rates, balanced, gradient_step, matching_downlink
from torchcf.solvers.drops.sharing import Sharing
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, TeamFit
from torchcf.solvers.uplink.constraints.power import Pace, Prices, floor_under
from torchcf.solvers.uplink.selection import best_streams, selection_pays
from torchcf.tensors import NEGLIGIBLE, linearize, phasor

_LEAST_POWER = 1e-12
"""The share of Σλ that a user keeps when it is switched off, so that it can return."""
_SETTLED, _SWITCHED_OFF = 1e-3, 1e-3
"""The relative change of a round below which the users are chosen, and the share of the mean λ that counts as off."""
_POWER_STEPS = 4
"""Steps in λ for the same filters, under the sum-rate. They cost nearly nothing, and a weak user's λ moves slowly."""
_SURFACE_STEPS = 5
"""Trials of L-BFGS in a round. The phases need some ten times as many steps as the powers do."""
_SURFACE_REACH = 1.0
"""Radians that a phase may move in one trial. Beyond that, its slope says little."""
_CAUTIOUS, _BOLDER = 0.5, 1.2
"""A fair objective's slopes swing with the rates. So a user's step in ln λ begins at the first factor, shrinks by it
whenever it turns round, and otherwise grows by the second, up to the full step."""


class Candidate(NamedTuple):
    """Precoders within the power limits, and the numbers that make them."""

    value: Tensor  # of the objective, on the estimates
    filters: Tensor
    fit: TeamFit
    phi: Tensor


class State(NamedTuple):
    powers: Tensor  # λ, (K)
    prices: Prices
    phases: Tensor  # (1,M)
    lengths: Tensor  # of each user's step in ln λ, as a share of the full step
    last_move: Tensor
    emphasis: Tensor  # the multipliers of an objective that is not smooth, (1,K)
    sent: Tensor  # the share of its limit that each BS sends, (B)
    search: Search | None = None
    best: Candidate | None = None
    uplink_value: Tensor | None = None
    stalled: bool = False  # whether some round has found no better design
    chosen: bool = False  # whether the search for users has run


class Fitting:
    """The rounds for one drop, as `iterate` drives them. To that loop the whole drop is a single draw."""

    patience = 2

    def __init__(self, links: Links, phi: Tensor, sharing: type[Sharing], objective: Objective) -> None:
        self.links, self.objective = links, objective
        self.drop = Drop.of(links, phi)
        self.sharing, self.weights = sharing(self.drop.served), self.drop.weights[None]
        self.origin: tuple[Tensor, Tensor] | None = None

    def first(self, phi: Tensor, earlier: TeamFit | None) -> State:
        """The state after the first design, from an earlier fit or from λ ∝ ω and μ_b ∝ ‖H_b‖."""
        sizes = ((mean_powers(self.drop.channels) * self.drop.served).sum(1) + NEGLIGIBLE**2).sqrt()[None]
        powers, prices = (self.drop.weights, sizes) if earlier is None else (earlier.powers[0], earlier.prices)
        prices = (prices / prices.sum()).maximum(floor := floor_under(sizes))
        lengths = torch.full_like(powers, _CAUTIOUS)
        paced = Prices(prices, floor, prices.sum(1), Pace(torch.ones_like(prices), torch.zeros_like(prices)))
        steps = lengths, 0 * lengths, 0 * self.weights
        return self._stepped(State(self._spread(powers), paced, phi.angle(), *steps, torch.ones_like(prices[0])))

    def step(self, state: State, index: int, ring: Ring) -> State:
        before, state = state.uplink_value, self._stepped(self._turned(state) if self.links.elements else state)
        if state.chosen or not self.objective.linear or not selection_pays(self.links, self.links.stations):
            return state
        assert before is not None and state.uplink_value is not None
        return self._with_best_users(state) if (state.uplink_value - before).abs() <= _SETTLED * before else state

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        """The uplink's value, and its gap to the best design, in units in which the first value is 1."""
        assert state.best is not None and state.uplink_value is not None and self.origin is not None
        first, unit = self.origin
        return 1 + (state.uplink_value - first) / unit, (state.uplink_value - state.best.value).clamp_min(0) / unit

    def extract(self, state: State, ring: Ring) -> Design:
        assert state.best is not None
        _, filters, fit, phi = state.best
        return designed(self.links, self.sharing, filters * fit.scales[0, :, None, None], phi, fit)

    def _filters(self, drop: Drop, state: State) -> tuple[Tensor, Tensor, Tensor | None]:
        """The uplink's filters, and the whitener and the coupling that they are made with."""
        whitener = drop.whitener(state.powers, state.prices.prices[0])
        filters, coupling = self.sharing.fitted(drop.whitened(whitener, state.powers))
        return whitener.mH.unsqueeze(1) @ filters, whitener, coupling

    def _stepped(self, state: State) -> State:
        """Steps 2 to 4 of a round."""
        drop, phi, prices = self._drop(state), phasor(state.phases), state.prices.prices[0]
        filters, whitener, coupling = self._filters(drop, state)
        moments = Moments.of(drop, filters)
        moved, downlink, rates = self._users_stepped(state, moments)

        # Until the prices are right, some BS is over its limit. Either it alone turns down, or all do alike.
        loads = moments.power @ downlink
        worth = prices @ loads / prices.sum() + NEGLIGIBLE**4
        alone = (downlink / loads.maximum(worth).unsqueeze(1)).sqrt()
        alike = downlink / loads.max().maximum(worth)
        designs = [
            (alone, _rates_of(drop, filters, alone)),
            (alike.sqrt().expand_as(alone), as_rates(moments.downlink_sinr(alike))),
        ]
        best = state.best
        for scales, downlink_rates in designs:
            value = self._value(downlink_rates)
            if best is None or value > best.value:
                fit = TeamFit(
                    drop.served[None], state.powers[None], prices[None], whitener[None], scales[None], coupling
                )
                best = Candidate(value, filters, fit, phi)

        if self.origin is None:
            self.origin = self._value(rates), (self._climb(rates, moved)[1] * rates).sum(1) + NEGLIGIBLE
        paced = state.prices.stepped((loads / worth)[None], prices.sum()[None], 0.5)
        paced = paced._replace(prices=paced.prices / paced.prices.sum())
        moved = moved._replace(sent=(loads / worth).clamp_max(1), stalled=state.stalled or best is state.best)
        return moved._replace(prices=paced, best=best, uplink_value=self._value(rates))

    def _users_stepped(self, state: State, moments: Moments) -> tuple[State, Tensor, Tensor]:
        """The state with the next λ, the downlink powers for the present filters, and the uplink's rates."""
        powers, prices = state.powers, state.prices.prices[0]
        if type(self.objective) is MinRate:
            powers = balanced(moments, powers, prices, self.drop.weights)
        rates = as_rates(moments.uplink_sinr(powers, prices))
        if type(self.objective) is MinRate:
            downlink = matching_downlink(moments, powers, prices)
            # The multiplier of each user's rate is the slope at which these downlink powers would be optimal.
            noise, signal = moments.uplink_noise(powers, prices), powers * moments.signal + NEGLIGIBLE**4
            emphasis = (rates * downlink * noise * (1 + noise / signal) + NEGLIGIBLE**4).log()[None].log_softmax(1)
            return state._replace(powers=self._spread(powers), emphasis=emphasis), downlink, rates

        slopes = self._climb(rates, state)[1][0]
        move, downlink = gradient_step(moments, powers, prices, slopes)
        if self.objective.linear:
            for _ in range(_POWER_STEPS - 1):
                powers = self._spread(powers * move.exp())
                move = gradient_step(moments, powers, prices, slopes)[0]
            return state._replace(powers=self._spread(powers * move.exp())), downlink, rates

        downlink = matching_downlink(moments, powers, prices)
        lengths = state.lengths * torch.where(move * state.last_move < 0, _CAUTIOUS, _BOLDER)
        lengths = lengths.clamp_max(1)
        powers = self._spread(powers * (state.lengths.minimum(lengths) * move).exp())
        return state._replace(powers=powers, lengths=lengths, last_move=move), downlink, rates

    def _with_best_users(self, state: State) -> State:
        """The state with equal λ for the best set of users, if that is not the set that is on.

        Each cluster counts as the network with no fading that would leave the same mean errors.
        """
        drop, even = self._drop(state), self._spread((self.drop.weights > 0).double())
        errors = self.sharing.errors(drop.whitened(drop.whitener(even, state.prices.prices[0]), even))
        gains = (torch.linalg.inv(errors) - identity(errors)) * (even > 0).sum()
        gains = gains if len(gains) == 1 else gains[self.sharing.group_of]
        on = best_streams(gains[None], self.weights, self.links.wanted_streams)[0]
        if torch.equal(on, state.powers > _SWITCHED_OFF * state.powers.mean()):
            return state._replace(chosen=True)
        return state._replace(powers=self._spread(on.double()), chosen=True)

    def _drop(self, state: State) -> Drop:
        return Drop.of(self.links, phasor(state.phases)) if self.links.elements else self.drop

    def _turned(self, state: State) -> State:
        """Step 1 of a round. Autograd gives the slope in the phases, through the filters and their fit."""
        point = self._point(state, state.phases)
        search = Search.at(point) if state.search is None else state.search.moved_to(point)
        for _ in range(_SURFACE_STEPS):
            move, predicted = search.propose()
            trial = self._point(state, search.point.x + move)
            accepted = search.accepts(predicted, trial.value)
            search = search.after(move, predicted, trial.value, accepted, trial if accepted else search.point)
        return state._replace(phases=search.point.x, search=search)

    def _point(self, state: State, phases: Tensor) -> Point:
        """The value that the phases climb: the uplink's or, once a round has failed to gain, the downlink's.

        At fixed prices the uplink rewards a turn towards whichever BS is cheapest, and at low SNR the prices and the
        phases then circle. The downlink, with each BS held to the power that it sends now, is slower but safe.
        """

        def rates_at(phases: Tensor) -> Tensor:
            drop, prices = Drop.of(self.links, phasor(phases)), state.prices.prices[0]
            moments = Moments.of(drop, filters := self._filters(drop, state)[0])
            if not state.stalled:
                return as_rates(moments.uplink_sinr(state.powers, prices))
            downlink = matching_downlink(moments, state.powers, prices) + NEGLIGIBLE**4
            factors = state.sent / (moments.power @ downlink + NEGLIGIBLE**4) + NEGLIGIBLE**4
            return _rates_of(drop, filters, factors.outer(downlink).sqrt())

        rates, pullback = linearize(rates_at, phases, "the team's rate")
        value, slopes = self._climb(rates, state)
        assert self.origin is not None
        # Each phase then has a curvature of about 1, since the M phases share the value between them.
        metric = phases.shape[1] / self.origin[1].expand_as(phases)
        return Point(phases, value, pullback(slopes[0]), metric, torch.full_like(phases, _SURFACE_REACH))

    def _climb(self, rates: Tensor, state: State) -> tuple[Tensor, Tensor]:
        return self.objective.climb(rates[None], self.weights, state.emphasis)

    def _value(self, rates: Tensor) -> Tensor:
        return self.objective.value(rates[None], self.weights)

    def _spread(self, powers: Tensor) -> Tensor:
        """λ with the sum 1, as the prices have."""
        return (powers / (powers.sum() + NEGLIGIBLE**4)).clamp_min(_LEAST_POWER) * (self.drop.weights > 0)


def _rates_of(drop: Drop, filters: Tensor, scales: Tensor) -> Tensor:
    """The hardening bounds (K) in the downlink, when the precoders are the filters times `scales` (B,K)."""
    return as_rates(Moments.of(drop, filters * scales[:, None, None]).downlink_sinr(torch.ones_like(scales[0])))


def applied(links: Links, phi: Tensor, sharing: type[Sharing], fit: TeamFit) -> Design:
    """The design that a fit gives on any realizations of its drop. A BS that exceeds its limit there turns down."""
    drop, kind = Drop.of(links, phi), sharing(fit.served[0])
    filters = kind.applied(drop.whitened(fit.whiteners[0], fit.powers[0]), fit.coupling)
    precoders = fit.whiteners[0].mH.unsqueeze(1) @ filters * fit.scales[0, :, None, None]
    factors = mean_powers(precoders).sum(1).clamp_min(1).rsqrt()
    return designed(links, kind, precoders * factors.view(-1, 1, 1, 1), phi, fit)


def designed(links: Links, sharing: Sharing, precoders: Tensor, phi: Tensor, fit: TeamFit) -> Design:
    """The design whose one entry is the whole drop."""
    w = as_precoders(precoders).to(links.direct)
    symbols = torch.tensor([sharing.symbols(links.antennas)], device=w.device)
    return Design.of(w[None], phi.conj_physical().to(w), symbols=symbols)._replace(fit=fit)
