"""A round of the quasi-Newton solver: one L-BFGS trial in the surface and the uplink, and one step of the prices.

Every process runs this same code on the BSs that it holds. What `ring.reduce` returns is whole at BS 0 alone, and
the others act on nothing but what `ring.broadcast` brings them.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.best import Best, Offer
from torchcf.solvers.uplink.dual import Uplink, inner
from torchcf.solvers.uplink.lbfgs import Point, Search
from torchcf.solvers.uplink.limits import limits_of
from torchcf.solvers.uplink.variables import Site, Variables, as_uplink
from torchcf.tensors import NEGLIGIBLE, choose, multiply

_METRIC_EVERY = 4
"""Rounds between two updates of the metric, once the first so many have passed. It then changes slowly."""
_PATIENCE = 2
"""Quiet rounds that end a draw. One alone may be a lucky pause of the prices."""
_GAP = 100
"""The gap that may be left, in tolerances. It is of first order in the prices' error, and the value of second."""
_STALE, _SMALL_GAP = 15, 1e-4
"""Rounds without a better design end a draw too, because the prices and T can circle a saddle. But not while the
uplink's value is more than a small gap above or below the best design's: a slow climb may then be under way."""


class Market(NamedTuple):
    """What changes between two evaluations of one point."""

    prices: Tensor  # of the limits at hand, (S,P)
    total: Tensor  # of all BSs' prices, which is the power that the uplink may spend, (S)
    emphasis: Tensor  # the multipliers of the objective, (S,K)
    floor: Any = None  # of each price


class Standing(NamedTuple):
    """Where a round leaves the problem."""

    links: Links
    movable: Tensor | None  # 0 for an entry of x that is fixed, and otherwise 1
    market: Market
    site: Site
    best: Best
    pull: Any = None  # dU = Re Σ pull·dφ


class State(NamedTuple):
    standing: Standing
    search: Search
    promise: Tensor  # the rise that the last trial promised, (S)


class Ascent:
    """The iteration for one surface and one objective. It counts the symbols sent since it was made."""

    def __init__(self, variables: Variables, objective: Objective, ring: Ring) -> None:
        self.variables, self.objective, self.limits = variables, objective, limits_of(variables.surface)
        self.patience, self.sent_before = _PATIENCE + objective.period, ring.sent

    def begin(
        self, links: Links, dual: Dual, ring: Ring, movable: Tensor | None = None, w: Tensor | None = None
    ) -> State:
        """The state at a given point. A precoder `w` for that point is the first design to beat."""
        market = Market(dual.prices, ring.total(dual.prices.sum(1)), dual.emphasis)
        site = self.visit(links, torch.cat([dual.surface, dual.uplink], 1), market, ring)
        seen, best = site.seen, Best.none(links, site.seen, site.x, dual.prices)
        if w is not None:
            loads = self.limits.loads(links, seen, w)
            filling = self.limits.filling(links, seen, w, loads)
            (a, filled), peak = ring.reduce((seen.h @ w, seen.h @ links.scaled(w, filling)), loads.amax(1))
            best = best.against(
                Offer(w, a, peak, filling, filled), links, seen, site.x, dual.prices, self.objective, ring
            )
        market = market._replace(floor=self.limits.least_prices(links, seen.h))
        standing, point = self.settle(Standing(links, movable, market, site, best), ring)
        return State(standing, Search.at(point), site.value)

    def step(self, state: State, index: int, ring: Ring) -> State:
        (links, movable, market, site, best, _), search, _ = state
        move, promise = search.propose()
        trial = self.visit(links, site.x + move, market, ring)
        accepted = ring.broadcast(search.accepts(promise, trial.value))

        shifting = bool(self.objective.period) and (index + 1) % self.objective.period == 0
        metric = search.point.metric if index > _METRIC_EVERY and index % _METRIC_EVERY else None
        standing = Standing(links, movable, market, choose(accepted, trial, site), best)
        standing, point = self.settle(standing, ring, shifting, metric)
        search = search.moved_to(point) if shifting else search.after(move, promise, trial.value, accepted, point)
        return State(standing, search, promise)

    def visit(self, links: Links, x: Tensor, market: Market, ring: Ring) -> Site:
        """The first pass: φ goes out, and Γ is summed."""
        variables = self.variables
        phi = ring.broadcast(variables.surface.coefficients(variables.free(x)).to(links.direct.dtype))
        seen = self.limits.see(links, phi)
        gram, sent = ring.total(self.limits.gram(links, seen, market.prices)), as_uplink(links, x[:, variables.size :])
        gain = (market.total / inner(sent, self.limits.cost(seen, sent)).clamp_min(NEGLIGIBLE**2)).sqrt()
        uplink = Uplink.of(gram, sent * gain.view(-1, 1, 1, 1, 1))
        return Site(x, seen, gain, uplink, *self.objective.climb(uplink.rates, links.weights, market.emphasis))

    def settle(
        self, standing: Standing, ring: Ring, shifting: bool = False, metric: Tensor | None = None
    ) -> tuple[Standing, Point]:
        """The second pass: X goes out; the pull, a, the highest load and Γ at the new prices are summed."""
        limits, (links, movable, market, (x, seen, gain, uplink, _, slopes), best, _) = self.limits, standing

        # BS 0 sends the beams, and each BS makes its precoder.
        steepest, a, worth = uplink.spending(uplink.beams(slopes)[0], market.total)
        steepest, total = ring.broadcast((steepest, market.total))
        w = steep_w = limits.precoder(links, seen, market.prices, steepest)
        if not self.objective.linear:  # Its slopes swing with the rates, so they set the powers only roughly.
            beams, a, _ = uplink.spending(uplink.matching_beams(limits.cost(seen, uplink.sent)), market.total)
            w = limits.precoder(links, seen, market.prices, ring.broadcast(beams))

        # μ_b ← μ_b ‖W_b‖, which minimises a bound on the rate that touches it at the old prices.
        loads = limits.loads(links, seen, w)
        prices = (market.prices * loads.sqrt() / total.unsqueeze(1)).maximum(market.floor)
        filling, pull = limits.filling(links, seen, w, loads), seen.phi
        if links.elements:
            pull = links.gradient(multiply(steepest.conj_physical(), steep_w.mT).to(seen.phi.dtype), seen.phi)
        terms = pull, multiply(seen.h, links.scaled(w, filling)), limits.gram(links, seen, prices), prices.sum(1)
        (pull, filled, gram, total), peak = ring.reduce(terms, loads.amax(1))

        # BS 0 keeps the best design, and works out the value and the gradient that the next trial must beat.
        best = best.against(Offer(w, a, peak, filling, filled), links, seen, x, market.prices, self.objective, ring)
        factor = (worth + worth).view(-1, *[1] * (pull.ndim - 1))
        gross, drag = pull * factor, limits.drag(links, seen, market.prices, steep_w, uplink.sent)
        pull = gross if drag is None else gross + drag * factor
        emphasis = self.objective.shift(uplink.rates, links.weights, market.emphasis) if shifting else market.emphasis
        growth, market = (total / market.total).sqrt(), Market(prices, total, emphasis, market.floor)
        uplink = Uplink.of(gram, uplink.sent * growth.view(-1, 1, 1, 1, 1))
        site = Site(x, seen, gain * growth, uplink, *self.objective.climb(uplink.rates, links.weights, emphasis))
        gradient = self.variables.gradient(site, pull, limits.cost(seen, uplink.sent), total)
        metric = self.variables.metric(site, gross) if metric is None else metric
        if movable is not None:
            gradient, metric = gradient * movable, metric * movable
        point = Point(x, site.value, gradient, metric, self.variables.reach(site))
        return Standing(links, movable, market, site, best, pull), point

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        """The value also stands still after a failed trial, and before the prices give a good design.

        So the rise that the last trial promised has to vanish too, and the gap to the best design.
        """
        value, best = state.standing.site.value, state.standing.best
        gap, size = (value - best.value).abs(), best.value.abs().clamp_min(NEGLIGIBLE**2)
        unsettled = (gap / _GAP).maximum(state.promise.abs()) / size
        fresh = (best.age < _STALE) | (gap > _SMALL_GAP * size)
        return torch.where(fresh, value, best.value), unsettled.sqrt() * fresh

    def extract(self, state: State, ring: Ring) -> Design:
        (value, w, phi, x, prices, _), size = state.standing.best, self.variables.size
        design = Design.of(w.to(phi.dtype), phi.conj_physical())
        dual = Dual(x[:, :size], x[:, size:], prices, state.standing.market.emphasis)
        return design._replace(symbols=design.symbols + (ring.sent - self.sent_before), dual=dual, value=value)
