"""A layer of the unrolled uplink: two passes of the ring, with no trial to accept."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcf.model.links import Links
from torchcf.model.surfaces.base import nearest_level
from torchcf.solvers.ring import Ring
from torchcf.solvers.solution import Design, Dual
from torchcf.solvers.uplink.constraints.power import Prices
from torchcf.solvers.uplink.duality import Uplink, inner
from torchcf.solvers.uplink.messages import half_gradient, send_surface, share_precoder, total_gram
from torchcf.solvers.uplink.noise import Noise, in_clusters
from torchcf.solvers.uplink.problem import DualProblem, as_parts, as_uplink
from torchcf.solvers.uplink.recovery import aligned, repaired
from torchcf.solvers.uplink.selection import selected, selection_pays
from torchcf.solvers.uplink.state import Candidate, EffectiveChannel, Evaluation, Multipliers, StepContext
from torchcf.solvers.uplink.unrolled.updates import CLOSING, PowerView, PriceView, SurfaceView, at_full_power, bounded
from torchcf.steps.own import is_ours, stepped
from torchcf.tensors import NEGLIGIBLE, choose, tree_map

_RAMP = 0.1
"""What each layer adds to the length of the step in ln λ. Full steps drop users before the surface turns to them."""
_MEASURED = 3
"""The numbers of a scene that BS 0 measures in each layer, and sends with X."""
_SELECTING_LAYER = 2
"""Where some streams must go, they are chosen once the surface has begun to turn. Layers 1 and 3 lose 0.5 %."""
_WEAK_LEVERAGE, _SHORTEST_SHARE = -1.5, 0.15
"""In large clusters a strong surface mainly cancels interference, and a full step overshoots those narrow nulls,
which loses up to 4 %. So above this leverage the slope is scaled down in proportion, to that share at the least."""


class Steps(NamedTuple):
    power: nn.Module
    price: nn.Module
    surface: nn.Module


class Best(NamedTuple):
    """The best feasible design of the layers so far."""

    merit: Tensor
    w: Tensor
    phi: Tensor


class Carry(NamedTuple):
    """What one layer hands to the next."""

    links: Links
    free: Tensor  # the surface's free numbers, (S,n)
    channel: EffectiveChannel
    signals: Tensor  # T, over the root of Σμ
    multipliers: Multipliers
    price_move: Tensor
    slope: Tensor
    move: Tensor
    value: Tensor  # of the objective in the uplink
    sizes: Tensor  # the part of the scene that never changes
    best: Best | None = None

    @property
    def limits(self) -> Prices:
        return self.multipliers.states[0]

    def priced(self, prices: Tensor, **more: Any) -> "Carry":
        states = self.limits._replace(prices=prices, **more), *self.multipliers.states[1:]
        return self._replace(multipliers=self.multipliers._replace(states=states))


class Beams(NamedTuple):
    x: Tensor  # X, scaled so that Σ μ‖W‖² = Σμ = 1
    w: Tensor
    a: Tensor  # H W, at BS 0
    at: Evaluation
    scene: Tensor


class Layers:
    """The layers on one problem, for `iterate`. It counts the symbols sent since it was made."""

    patience = 2

    def __init__(self, problem: DualProblem, links: Links, steps: Steps, bits: int | None, ring: Ring) -> None:
        self.problem, self.steps, self.bits, self.sent_before = problem, steps, bits, ring.sent
        self.stations = ring.size
        streams, antennas = links.wanted_streams, links.network_antennas(ring.size)
        masked = links.served is not None
        # Among many users in clusters, the prices are what is slow, and no user is dropped by a full step in T.
        self.clustered = in_large_clusters(links, ring.size)
        # Streams are selected where they compete: at the end and, if some must go, once the surface has begun to turn.
        self.selecting: set[int] = set()
        if problem.objective.linear and selection_pays(links, ring.size) and (masked or 2 * streams > antennas):
            self.selecting = {-CLOSING, *[_SELECTING_LAYER if links.elements else 0] * (streams > antennas)}
        # With antennas to spare, a second step in T adds under 0.01 %.
        self.power_steps = 2 if 2 * streams > antennas or self.clustered else 1
        # Where φ and its gradient are small beside Γ and X, the closing layers move the surface too. But where many BSs
        # share few users, each move throws their prices off, and those layers are needed to settle them.
        sparse = self.clustered or (in_clusters(links, ring.size) and ring.size >= 2 * streams)
        users = streams // links.streams
        rows = users * links.direct.shape[2] // links.users
        matrices = links.direct.shape[1] * rows * (rows * (users if masked else 1) + streams)
        self.keeps_moving = not bits and 4 * problem.size <= matrices and not sparse
        sizes = math.log(streams / antennas) + 1, math.log1p(links.elements / streams) - 2, math.log(ring.size) - 1
        features = *(math.tanh(x / 2) * 2 for x in sizes), 2.0 * (links.irs_ue.ndim == 5) - 0.5, math.log(streams) - 1.5
        ones = torch.ones_like(links.weights[:, 0], dtype=torch.float64)
        served = ones  # The share of the links between BSs and users that the mask allows.
        if links.served is not None:
            shares = links.absent.mean_over_users(links.served.double().mT, links.weights)
            served = ring.broadcast(ring.total(shares.sum(1))) / ring.size
        self.sizes = torch.stack([*(x * ones for x in features), 4 * (1 - served).sqrt() - 0.5], 1)

    def begin(self, links: Links, dual: Dual, channel: EffectiveChannel) -> Carry:
        dual = dual._replace(emphasis=torch.zeros_like(dual.emphasis))
        still, multipliers = (
            torch.zeros_like(dual.surface),
            self.problem.first_multipliers(links, channel, dual, Ring(self.stations)),
        )
        signals = at_full_power(as_uplink(links, dual.uplink))
        return Carry(
            links,
            dual.surface,
            channel,
            signals,
            multipliers,
            0 * dual.prices,
            still,
            still,
            multipliers.budget,
            self.sizes,
        )

    def step(self, carry: Carry, index: int, ring: Ring) -> Carry:
        """Layer `index`, in the order of docs/uplink.md."""
        carry, beams = self._beams(carry, index, ring)
        if carry.links.served is not None or len(self.problem.constraints) > 1:  # A layer may then well lose.
            candidate = share_precoder(self.problem, carry.links, carry.channel, beams.w, ring, beams.a)
            if index < 0 or not (self.bits and self.problem.size):
                carry = carry._replace(best=self._better(carry, candidate, ring))
            carry = self._move_others(carry, beams.at, candidate, ring)
        carry = self._move_prices(carry, beams, index)
        if not self.problem.size or (index < 0 and not self.keeps_moving):
            return carry
        by_phi = ring.total(half_gradient(carry.links, carry.channel, beams.x, beams.w))
        carry = self._move_surface(carry, by_phi.to(beams.w.dtype), beams.scene, index)
        return carry._replace(channel=send_surface(self.problem, carry.links, carry.free, ring))

    def progress(self, carry: Carry) -> tuple[Tensor, None]:
        return carry.value, None

    def extract(self, carry: Carry, ring: Ring) -> Design:
        """The closing layers, which settle the prices, and the feasible design that they end in."""
        problem, links, symbols = self.problem, carry.links, ring.sent
        if self.bits and problem.size:
            free = nearest_level(carry.free.detach(), self.bits)
            carry = carry._replace(free=free, channel=send_surface(problem, links, free, ring))
        for index in range(-CLOSING, -1):
            carry = self.step(carry, index, ring)
        carry, beams = self._beams(carry, -1, ring)
        _, w, phi = self._better(carry, share_precoder(problem, links, carry.channel, beams.w, ring, beams.a), ring)
        w = aligned(links, w.to(phi.dtype), phi, ring)

        point = torch.cat([carry.free, as_parts(links, carry.signals)], 1)
        dual = tree_map(Tensor.detach, problem.dual(beams.at._replace(x=point, multipliers=carry.multipliers)))
        design = Design.of(w, phi.conj_physical())
        design = design._replace(symbols=design.symbols + (ring.sent - self.sent_before), dual=dual)
        ring.sent = symbols  # A trace closes every layer, and shows what a run of that depth would send.
        return design

    def _better(self, carry: Carry, candidate: Candidate, ring: Ring) -> Best:
        """This layer's design, made feasible, unless an earlier one was better."""
        new = Best(*repaired(self.problem, carry.links, carry.channel, candidate, ring), carry.channel.phi)
        return new if carry.best is None else choose(ring.broadcast(new.merit > carry.best.merit), new, carry.best)

    def _beams(self, carry: Carry, index: int, ring: Ring) -> tuple[Carry, Beams]:
        """Sum Γ and Σμ, let BS 0 take its steps in T, and broadcast X, from which each BS makes its W."""
        links, h = carry.links, carry.channel.h
        gram, total = total_gram(self._noise(carry), links, h, ring), ring.total(carry.limits.prices.sum(1))
        before, carry = carry, self._rescaled(carry, 1 / total)  # Only BS 0 knows that total yet.
        at, scene = self._move_powers(carry, gram * total.view(-1, *[1] * (gram.ndim - 1)), index)
        x, a, _ = at.uplink.scaled_beams(at.uplink.beams(at.slopes)[0], at.spent)
        x, total, measured = ring.broadcast((x, total, scene[:, :_MEASURED]))
        carry = self._rescaled(before, 1 / total).priced(
            (carry.limits.prices / total.unsqueeze(1)).clamp_min(NEGLIGIBLE**2)
        )
        scene = torch.cat([measured, carry.sizes], 1)
        w = self._noise(carry).precoder(links, h, x)
        return carry._replace(signals=at.uplink.signals, value=at.value), Beams(x, w, a, at, scene)

    def _rescaled(self, carry: Carry, factor: Tensor) -> Carry:
        """The carry with the other constraints' multipliers scaled by `factor`, which brings Σμ to 1."""
        states = [each.rescaled(state, factor) for each, state in self.problem.each(carry.multipliers)]
        states[0] = carry.limits._replace(total=torch.ones_like(factor))
        return carry._replace(multipliers=self.problem.multipliers(states, carry.multipliers.objective))

    def _move_others(self, carry: Carry, at: Evaluation, candidate: Candidate, ring: Ring) -> Carry:
        """The constraints beside the power limits take the step of a round."""
        noise, states = self.problem.user_noise(carry.channel, at.multipliers), [carry.limits]
        now = StepContext(carry.links, at, at.spent, noise, divisor=1, exponent=0.5, predicted=None)
        for (each, state), usage in list(zip(self.problem.each(carry.multipliers), candidate.usages, strict=True))[1:]:
            message = ring.broadcast(each.message(state, now))
            state, report = each.step(state, message, candidate.precoder, now, ring)
            states.append(each.finish(state, message, ring.total(report), usage, now))
        return carry._replace(multipliers=carry.multipliers._replace(states=tuple(states)))

    def _noise(self, carry: Carry) -> Noise:
        return self.problem.station_noise(carry.links, carry.channel, carry.multipliers.states)

    def _move_powers(self, carry: Carry, gram: Tensor, index: int) -> tuple[Evaluation, Tensor]:
        """The uplink after this layer's steps in T, for a Γ at which Σμ = 1, and the scene that BS 0 sees."""
        problem, links, ones = self.problem, carry.links, torch.ones_like(carry.value)
        multipliers, noise = carry.multipliers, problem.user_noise(carry.channel, carry.multipliers)

        def evaluated(signals: Tensor) -> Evaluation:
            uplink = Uplink.of(gram, signals)
            climbed = problem.climb(links, uplink.rates, multipliers)
            return Evaluation(carry.free, carry.channel, multipliers, gram, ones, uplink, multipliers.budget, *climbed)

        at, scene = evaluated(carry.signals), None
        length = min(_RAMP * (1 + index), 1) if index >= 0 and not self.clustered else 1
        for _ in range(self.power_steps if index >= 0 or index == -CLOSING or self.clustered else 1):
            goal, growth = at.uplink.fixed_point(at.slopes, noise)
            scene = torch.cat([_measured(links, at, growth), carry.sizes], 1) if scene is None else scene
            signals = stepped(self.steps.power, at.uplink.signals, PowerView(index, goal, scene, length))
            at = evaluated(signals if index >= 0 or is_ours(self.steps.power) else at_full_power(signals))
        if index in self.selecting:
            # It may be less than all and, in a draw with no user, nothing.
            spent = inner(at.uplink.signals, problem.cost(at.channel, multipliers, at.uplink.signals))
            spent = spent.clamp_min(NEGLIGIBLE**2)
            chosen = selected(problem, links, at._replace(multipliers=multipliers._replace(budget=spent)))
            chosen = chosen._replace(x=at.x, multipliers=multipliers, spent=at.spent)
            at = choose(chosen.value > at.value, chosen, at)
        assert scene is not None
        return at, scene

    def _move_prices(self, carry: Carry, beams: Beams, index: int) -> Carry:
        loads, log_prices = carry.links.loads(beams.w), carry.limits.prices.log()
        view = PriceView(index, (loads + NEGLIGIBLE).log(), carry.price_move, beams.scene)
        moved = stepped(self.steps.price, log_prices, view)
        carry, pace = carry._replace(price_move=moved - log_prices), carry.limits.pace
        if pace is not None and self.clustered:
            longer, pace = pace.applied(plain := bounded(view.excess / 2))
            moved = moved + (longer - plain)
        return carry.priced(moved.exp().maximum(carry.limits.floor), pace=pace)

    def _move_surface(self, carry: Carry, by_phi: Tensor, scene: Tensor, index: int) -> Carry:
        surface, free, phi = self.problem.surface, self.problem.free(carry.free), carry.channel.phi
        size = surface.stiffness(free, phi, by_phi)
        slope, bend = (surface.slope(free, phi, by_phi) / size).flatten(1), torch.ones_like(size)
        if (
            carry.links.wiring.by_element and free.shape[-1] == phi.shape[-1]
        ):  # Each element has free numbers of its own.
            aligned_part = (by_phi * phi).real.reshape(len(phi), -1, phi.shape[-1]).sum(1)
            bend = aligned_part.view(len(phi), *[1] * (free.ndim - 2), -1) / size
        leverage = (size.flatten(1).mean(1, keepdim=True) * carry.links.elements + 1e-3).log()
        if self.clustered:
            slope = slope * (_WEAK_LEVERAGE - leverage).exp().clamp(_SHORTEST_SHARE, 1)
        view = SurfaceView(index, slope, bend.flatten(1), carry.slope, carry.move, leverage, scene)
        moved = stepped(self.steps.surface, carry.free, view)
        return carry._replace(free=moved, slope=slope, move=moved - carry.free)


def in_large_clusters(links: Links, stations: int) -> bool:
    """Whether the users are so many, under a mask, that no search for their set is made."""
    return links.served is not None and links.wanted_streams > 1 and not selection_pays(links, stations)


def _measured(links: Links, at: Evaluation, growth: Tensor) -> Tensor:
    """Three features (S,3): how high the rates are, how much more power would raise them, and how many users have
    one.
    """
    rates, streams = at.uplink.rates, at.uplink.signals.shape[4]
    busy = -torch.expm1(rates * (-math.log(2) / streams))
    limited = growth / (streams * (at.slopes * busy).sum(1) + NEGLIGIBLE**2)
    mean_rate, share_busy = (links.absent.mean_over_users(x, links.weights) for x in (rates, busy))
    return torch.stack([mean_rate.log1p() - 1.5, (limited + 1e-3).log() / 2 + 0.5, 4 * share_busy - 3], 1)
