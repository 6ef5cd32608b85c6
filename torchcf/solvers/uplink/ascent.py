"""A round of the quasi-Newton solver: one L-BFGS trial in the surface and the uplink, and one step of the prices.

Every process runs this same code on the BSs that it holds. What `ring.add_up` returns is whole at BS 0 alone, and
the others act on nothing but what `ring.spread` brings them.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.model.links import Links
from torchcf.model.objectives import Objective
from torchcf.model.rates import user_rates
from torchcf.model.surfaces import Surface
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.dual import Uplink, as_uplink, inner
from torchcf.solvers.uplink.lbfgs import Point, Search
from torchcf.solvers.uplink.limits import Seen, limits_of
from torchcf.tensors import NEGLIGIBLE, choose, multiply

_UPLINK_PACE = 0.02
"""A twelfth of Newton's step in T, so that no user is switched off before the surface has settled."""
_UPLINK_REACH, _LEAST_REACH = 0.5, 0.02
"""In one step a stream's amplitude moves by half of itself at most, plus a little, which lets it reach 0 and return.

Longer steps switch off too many streams where those outnumber the antennas, and lose about 6 % of the rate there.
"""
_SURFACE_REACH = 2.0
"""Most free numbers are angles, and a longer step would begin to come back round."""
_PATIENCE = 3
"""Quiet rounds that end a draw. A failed trial is quiet too, and the line search seldom fails thrice."""
_GAP = 100
"""The gap that may be left, in tolerances. It is of first order in the prices' error, and the value of second."""
_STALE, _STALE_IN_A_GAP, _SMALL_GAP = 20, 100, 1e-4
"""Rounds without a better design end a draw too, because the prices and T can circle a saddle. While the uplink
promises more than a small gap, the designs may only lag behind a climb, and get longer to catch up."""


class Offer(NamedTuple):
    """A precoder, and two ways to make it feasible: all BSs scaled alike, or each to its own limit."""

    w: Tensor
    a: Tensor  # H W
    peak: Any  # the highest load of W, (S)
    filling: Tensor  # the factors that take each BS to its limit
    filled: Tensor  # the a that they give


class Site(NamedTuple):
    """A point of the search, as far as the first pass of a round works it out."""

    x: Tensor  # the surface's free numbers, then the real and imaginary parts of T up to scale, (S,n)
    seen: Seen
    uplink: Uplink
    value: Tensor  # of the objective at the uplink's rates
    slopes: Tensor  # of the objective in each rate


class Market(NamedTuple):
    """What changes between two evaluations of one point."""

    prices: Tensor  # of the limits at hand, (S,P)
    total: Tensor  # of all BSs' prices, which is the power that the uplink may spend, (S)
    emphasis: Tensor  # the multipliers of the objective, (S,K)
    floor: Any = None  # of each price


class Best(NamedTuple):
    """The best feasible design so far, and the point that gave it."""

    value: Tensor
    w: Tensor
    phi: Tensor
    x: Tensor
    prices: Tensor
    age: Tensor  # in rounds


class State(NamedTuple):
    links: Links
    movable: Tensor | None  # 0 for an entry of x that is fixed, and otherwise 1
    market: Market
    site: Site
    best: Best
    pull: Tensor  # dU = Re Σ pull·dφ
    search: Search


class Ascent:
    """The iteration for one surface and one objective. It counts the symbols sent since it was made."""

    def __init__(self, surface: Surface, objective: Objective, shape: tuple[int, ...], ring: Ring) -> None:
        """`shape` is that of one draw's free numbers."""
        self.surface, self.objective, self.limits = surface, objective, limits_of(surface)
        self.shape, self.size = shape, math.prod(shape)
        self.patience, self.sent_before = _PATIENCE + objective.period, ring.sent

    def begin(
        self, links: Links, dual: Dual, ring: Ring, movable: Tensor | None = None, w: Tensor | None = None
    ) -> State:
        """The state at a given point. A precoder `w` for that point is the first design to beat."""
        market = Market(dual.prices, ring.total(dual.prices.sum(1)), dual.emphasis)
        site = self.visit(links, torch.cat([dual.surface, dual.uplink], 1), market, ring)
        market = market._replace(floor=self.limits.least_prices(links, site.seen.h))
        silent = site.seen.h.new_zeros(*site.seen.h.shape[:2], site.seen.h.shape[3], links.users * links.streams)
        best = Best(
            torch.full_like(market.total, -torch.inf), silent, site.seen.phi, site.x, dual.prices, 0 * market.total
        )
        if w is not None:
            loads = self.limits.loads(links, site.seen, w)
            filling = self.limits.filling(links, site.seen, w, loads)
            (a, filled), peak = ring.add_up((site.seen.h @ w, site.seen.h @ links.scaled(w, filling)), loads.amax(1))
            best = self._keep_best(links, site, market, best, Offer(w, a, peak, filling, filled), ring)
        market, site, best, pull, point = self.settle(links, movable, market, site, best, ring)
        return State(links, movable, market, site, best, pull, Search.at(point))

    def step(self, state: State, index: int, ring: Ring) -> State:
        links, movable, market, site, best, _, search = state
        move, promise = search.propose()
        trial = self.visit(links, site.x + move, market, ring)
        accepted = ring.spread(search.accepts(promise, trial.value))
        site = choose(accepted, trial, site)
        shifting = bool(self.objective.period) and (index + 1) % self.objective.period == 0
        market, site, best, pull, point = self.settle(links, movable, market, site, best, ring, shifting)
        search = search.moved_to(point) if shifting else search.after(move, promise, trial.value, accepted, point)
        return State(links, movable, market, site, best, pull, search)

    def visit(self, links: Links, x: Tensor, market: Market, ring: Ring) -> Site:
        """The first pass: φ goes out, and Γ is summed."""
        phi = ring.spread(self.surface.coefficients(self.free(x)).to(links.direct.dtype))
        seen = self.limits.see(links, phi)
        return self._site(links, x, seen, ring.total(self.limits.gram(links, seen, market.prices)), market)

    def settle(
        self,
        links: Links,
        movable: Tensor | None,
        market: Market,
        site: Site,
        best: Best,
        ring: Ring,
        shifting: bool = False,
    ) -> tuple[Market, Site, Best, Tensor, Point]:
        """The second pass: X goes out; the pull, a, the highest load and Γ at the new prices are summed."""
        limits, prices, (x, seen, uplink, _, slopes) = self.limits, market.prices, site
        phi = seen.phi
        steepest, alike, worth = uplink.spending(uplink.beams(slopes)[0], market.total)
        steepest, total = ring.spread((steepest, market.total))
        w = steep_w = limits.precoder(links, seen, prices, steepest)
        if not self.objective.linear:  # Its slopes swing with the rates, so they set the powers only roughly.
            beams, alike, _ = uplink.spending(uplink.matching_beams(limits.cost(seen, uplink.sent)), market.total)
            w = limits.precoder(links, seen, prices, ring.spread(beams))

        loads = limits.loads(links, seen, w)
        filling = limits.filling(links, seen, w, loads)
        # μ_b ← μ_b ‖W_b‖ minimises a bound on the rate that touches it at the old prices.
        prices = (prices * loads.sqrt() / total.unsqueeze(1)).maximum(market.floor)
        pull = links.pull(multiply(steepest.conj_physical(), steep_w.mT).to(phi.dtype), phi) if self.size else phi
        terms = pull, multiply(seen.h, links.scaled(w, filling)), limits.gram(links, seen, prices), prices.sum(1)
        (pull, filled, gram, total), peak = ring.add_up(terms, loads.amax(1))

        best = self._keep_best(links, site, market, best, Offer(w, alike, peak, filling, filled), ring)
        factor = (2 * worth).view(-1, *[1] * (pull.ndim - 1))
        gross, drag = pull * factor, limits.drag(links, seen, market.prices, steep_w, uplink.sent)
        pull = gross if drag is None else gross + drag * factor
        emphasis = self.objective.shift(uplink.rates, links.weights, market.emphasis) if shifting else market.emphasis
        market = Market(prices, total, emphasis, market.floor)
        site = self._site(links, x, seen, gram, market)
        return market, site, best, pull, self._point(links, movable, market, site, pull, gross)

    def progress(self, state: State) -> tuple[Tensor, Tensor]:
        """The uplink's value is flat in the prices before the design is good, so the gap to that has to close too."""
        value, best = state.site.value, state.best
        gap = ((value - best.value) / best.value.abs()).nan_to_num(0)
        fresh = best.age < torch.where(gap > _SMALL_GAP, _STALE_IN_A_GAP, _STALE)
        return torch.where(fresh, value, best.value), (gap.abs() / _GAP).sqrt() * fresh

    def extract(self, state: State, ring: Ring) -> Design:
        value, w, phi, x, prices, _ = state.best
        design = Design.of(w.to(phi.dtype), phi.conj_physical())
        dual = Dual(x[:, : self.size], x[:, self.size :], prices, state.market.emphasis)
        return design._replace(symbols=design.symbols + (ring.sent - self.sent_before), dual=dual, value=value)

    def free(self, x: Tensor) -> Tensor:
        return x[:, : self.size].view(len(x), *self.shape)

    def _site(self, links: Links, x: Tensor, seen: Seen, gram: Tensor, market: Market) -> Site:
        sent = as_uplink(links, x[:, self.size :])
        spent = inner(sent, self.limits.cost(seen, sent)) + NEGLIGIBLE**2
        uplink = Uplink.of(gram, sent * (market.total / spent).sqrt().view(-1, 1, 1, 1, 1))
        return Site(x, seen, uplink, *self.objective.climb(uplink.rates, links.weights, market.emphasis))

    def _point(
        self, links: Links, movable: Tensor | None, market: Market, site: Site, pull: Tensor, gross: Tensor
    ) -> Point:
        """The gradient in x, with a metric and a reach for each entry. That in T is exact at the new prices."""
        x, seen, uplink, value, slopes = site
        slope = uplink.slope(slopes)
        # T is scaled to spend a fixed power, so more of one stream is less of all.
        worth = (inner(slope, uplink.sent) / market.total).view(-1, 1, 1, 1, 1)
        slope = torch.addcmul(slope, self.limits.cost(seen, uplink.sent), worth, value=-1)
        squares = x[:, self.size :].square().view(*slope.shape, 2)
        amplitudes, length = squares.sum((3, 5), keepdim=True).sqrt(), squares.flatten(1).sum(1) + NEGLIGIBLE**2
        gradient = torch.view_as_real(slope).flatten(1) * (4 * inner(uplink.sent, uplink.sent) / length).sqrt()[:, None]
        reach = (_UPLINK_REACH * amplitudes + _LEAST_REACH).expand_as(squares).flatten(1)
        # A stream of rate r bends the objective by about ω (1 − 2^−r): in proportion when faint, and alike when loud.
        bend = -(slopes * (uplink.rates * (-math.log(2) / links.streams)).expm1()).sum(1, keepdim=True)
        bend = bend.abs() * (links.streams / math.log(2)) + NEGLIGIBLE**2
        metric = (_UPLINK_PACE * length[:, None] / bend).expand_as(gradient)
        if self.size:
            free = self.free(x)
            stiffness = (
                self.surface.stiffness(free, seen.phi, gross).flatten(1) + 1e-9 * bend
            )  # Never 0, as with no pull.
            gradient = torch.cat([self.surface.slope(free, seen.phi, pull).flatten(1), gradient], 1)
            metric = torch.cat([stiffness.reciprocal(), metric], 1)
            reach = torch.nn.functional.pad(reach, (self.size, 0), value=_SURFACE_REACH)
        if movable is not None:
            gradient, metric = gradient * movable, metric * movable
        return Point(x, value, gradient, metric, reach)

    def _keep_best(self, links: Links, site: Site, market: Market, best: Best, offer: Offer, ring: Ring) -> Best:
        """BS 0 scores both forms of the offer. Its verdict goes out with the next φ."""
        common = (offer.peak + NEGLIGIBLE**2).rsqrt()
        received = torch.stack([offer.a * common.view(-1, 1, 1, 1), offer.filled])
        rates = user_rates(received, links.users, site.seen.noise).nan_to_num(0)
        value, form = self.objective.value(rates.flatten(0, 1), torch.cat([links.weights] * 2)).view(2, -1).max(0)
        better, common = ring.spread((value > best.value, (common * (form == 0)).unsqueeze(1)))
        w = links.scaled(offer.w, torch.where(common > 0, common, offer.filling))
        new = Best(value, w, site.seen.phi, site.x, market.prices, torch.zeros_like(value))
        return choose(better, new, best._replace(age=best.age + 1))
