"""The points at which the uplink solvers begin: a cold start, an earlier result, or a random point."""

import math

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.audit import TOLERANCE
from torchcf.model.links import Links
from torchcf.model.objectives import LeastPower
from torchcf.model.targets import as_sinr
from torchcf.model.wirings import wiring_of
from torchcf.solvers.given import Warm
from torchcf.solvers.ring import Ring, strongest_directions
from torchcf.solvers.solution import Dual
from torchcf.solvers.uplink.noise import with_clusters
from torchcf.solvers.uplink.problem import DualProblem, as_parts, as_uplink
from torchcf.solvers.uplink.state import EffectiveChannel
from torchcf.steps.local import START_STEPS
from torchcf.tensors import NEGLIGIBLE, abs2, generator, irregular, phasor, to_double, tree_map, uniform

_TILT_WITH_SURFACE, _TILT_ALONE = 0.5, 3.0
"""The width over which random starts spread the logarithm of each stream's amplitude. It is larger with no surface,
since the starts then differ in nothing else.
"""
_NUDGE = 0.2
"""The width of the small move that takes a start off a symmetry, where the gradient could be 0. The search makes up
for a move of this size within a few rounds.
"""
_EQUALLY_STRONG = 1e-5
"""Users whose gains differ by less than this share rank by their index, so that rounding does not choose."""
_SINGLE_MARGIN = 3e-5
"""The share by which SINR targets are raised in single precision, so that rounding H and W does not break them."""
_FAINTEST = 0.01
"""The share of the usual amplitude that a start gives a stream that was switched off, so that it can return."""


def _serving(links: Links) -> Links:
    """The links with a positive weight for every user whom a start must serve, as one with a target but no weight."""
    if links.targets is None:
        return links
    usual = links.weights.mean(1, keepdim=True) + NEGLIGIBLE
    return links._replace(weights=torch.where(links.targets > 0, links.weights.maximum(usual), links.weights))


def cold_point(problem: DualProblem, links: Links, ring: Ring) -> Dual:
    """The cold start: the phases that all methods start from, with the T and the prices that go with them."""
    phases = links.wiring.cold_start(_serving(links), ring, START_STEPS)
    if links.elements:  # Real channels keep real phases real, at a saddle.
        phases = torch.where(phases.imag.abs() < TOLERANCE, phases * phasor(_NUDGE * irregular(phases.real)), phases)
    point = first_point(problem, links, first_free(problem, links, phases), ring)
    return favouring_weights(links, point, ring) if problem.linear and links.targets is None else point


def plain_point(problem: DualProblem, links: Links, ring: Ring, by_strength: bool) -> tuple[Dual, EffectiveChannel]:
    """The start of the unrolled uplink: φ = 1 and λ ∝ ω, each a little off its symmetry, and μ_b ∝ ‖H_b‖.

    A user's nudge goes `by_strength`, which costs one sum of K numbers, or else by its index among the users.
    """
    zeros = links.weights.new_zeros(len(links.weights), links.elements)
    free = first_free(problem, links, phasor(zeros + _NUDGE * irregular(zeros)))
    channel = problem.channel(links, problem.surface.coefficients(free).to(links.direct.dtype))
    draws, subcarriers, rows, _ = channel.h.shape
    signals = torch.eye(rows // links.users, links.streams, dtype=channel.h.dtype, device=channel.h.device)
    signals = signals.expand(draws, subcarriers, links.users, -1, -1)
    users = links.users - links.absent.receivers
    nudges = irregular(signals.real[:, :, :users])
    if by_strength or users < links.users:
        priorities = _strengths(links, channel.h, ring) if by_strength else links.weights.sign()
        ranks = priorities.argsort(dim=1, descending=True, stable=True).argsort(1)
        nudges = nudges[:, ranks.clamp_max(users - 1)].transpose(0, 1)
    signals = signals + _NUDGE * nudges
    amplitudes = links.weights.where(links.weights > 0, 1).sqrt() * (links.weights > 0)
    return _with_multipliers(problem, links, channel.h, free, signals * amplitudes[:, None, :, None, None]), channel


def _strengths(links: Links, h: Tensor, ring: Ring) -> Tensor:
    """Each user's weight times its channel gain, (S,K)."""
    gains = abs2(links.wanted(h.detach().mT)).unflatten(3, (links.users, -1)).sum((1, 2, 4))
    tie_break = 1 - _EQUALLY_STRONG * torch.arange(links.users, dtype=gains.dtype, device=gains.device)
    return ring.total(gains) * links.weights.detach() * tie_break


def _with_multipliers(problem: DualProblem, links: Links, h: Tensor, free: Tensor, signals: Tensor) -> Dual:
    """The point made of a surface's free numbers and T, with every constraint's cold multipliers."""
    dual = Dual(free.flatten(1), as_parts(links, signals), links.weights[:, :0], torch.zeros_like(links.weights))
    for constraint in problem.constraints:
        dual = constraint.cold(links, h, dual)
    return dual


def first_point(problem: DualProblem, links: Links, free: Tensor, ring: Ring, scatter: Tensor | None = None) -> Dual:
    """The point with a surface's `free` numbers, and a T and prices that suit them.

    Each user sends along its strongest directions. `scatter` (S,·), in ±½, varies the powers for a random start.
    """
    links = _serving(links)
    h = to_double(links.channel(ring.broadcast(problem.surface.coefficients(free).to(links.direct.dtype))))
    signals = strongest_directions(links, h, ring) * links.weights.sqrt()[:, None, :, None, None]
    if scatter is not None:
        tilt = _TILT_WITH_SURFACE if problem.size else _TILT_ALONE
        signals = signals * (tilt * scatter).view(len(signals), 1, links.users, 1, -1).exp()
    if not problem.objective.linear or links.targets is not None:
        # Identical users or subcarriers would stay identical. For the sum-rate, the selection parts them.
        signals = signals * (1 + _NUDGE * irregular(signals.real))
    return _with_multipliers(problem, links, h, free, signals)


def favouring_weights(links: Links, point: Dual, ring: Ring) -> Dual:
    """The point with more power for users of more weight, where the streams outnumber the antennas.

    The sum-rate must then switch some streams off. Without a head start the nearest users would win, although at high
    SNR a weight matters far more than a channel gain. One more factor ω in the amplitude gains about 1 % in the mean
    over scenarios, though some lose. A higher power of ω does no better.
    """
    if links.wanted_streams <= links.network_antennas(ring.size):
        return point
    share = links.weights / links.weights.amax(1, keepdim=True).clamp_min(NEGLIGIBLE**2)
    favour = share.clamp_min(_FAINTEST)
    return point._replace(uplink=as_parts(links, as_uplink(links, point.uplink) * favour[:, None, :, None, None]))


def towards_floors(problem: DualProblem, links: Links, ring: Ring) -> Dual:
    """A start whose surface raises the channel gain of the receivers that have a floor, and not that of the users."""
    assert links.floors is not None
    phases = links.wiring.cold_start(links._replace(weights=links.floors), ring, START_STEPS)
    return first_point(problem, links, first_free(problem, links, phases), ring)


def with_random_points(problem: DualProblem, links: Links, own: list[Dual], starts: int, seed: int, ring: Ring) -> Dual:
    """A batch of `starts` consecutive points for each draw: its `own`, and then random ones that all draws share."""
    sizes, points = [links.wiring.count(links), links.users * links.streams], list(own)
    for start in range(1, 1 + starts - len(own)):
        drawn = uniform(sum(sizes), source=generator(seed, start)) - 0.5
        scatter = links.weights.new_empty(sum(sizes)).copy_(drawn, non_blocking=True)
        turns, tilts = scatter.expand(len(links.direct), -1).split(sizes, 1)
        free = first_free(problem, links, links.wiring.random_start(turns))
        points.append(first_point(problem, links, free, ring, tilts))
    extras = {name: x for name in Dual._field_defaults if (x := getattr(own[0], name)) is not None}
    points = [point._replace(**extras) for point in points]
    return tree_map(lambda *parts: torch.stack(parts, 1).flatten(0, 1), *points)


def first_free(problem: DualProblem, links: Links, phases: Tensor) -> Tensor:
    """The free numbers with which the problem's surface starts from the given phases."""
    return problem.surface.start(problem.surface._first_coefficients(links, phases))


def warm_point(problem: DualProblem, links: Links, warm: Warm, ring: Ring) -> Dual:
    """The point of an earlier result. Any part that it lacks, as a result of another method does, starts cold."""
    dual, phi = warm.dual, links.direct[:, 0, 0, :0] if warm.phi is None else warm.phi
    free = None
    if dual is not None and dual.surface.shape[1] == problem.size:
        free = dual.surface.view(len(phi), *problem.shape)
        applied = problem.surface.coefficients(free)
        if applied.shape != phi.shape or (
            not phi.is_meta and not torch.allclose(applied, to_double(phi), TOLERANCE, TOLERANCE)
        ):
            free = None
    if free is None:
        if not wiring_of(phi.shape[1:]).diagonal:
            raise InputError(
                f"the warm result is not one of the surface {problem.surface.name}, nor of a diagonal surface"
            )
        free = first_free(problem, links, links.wiring.warm_start(phi))
    _, subcarriers, rows, _ = links.direct.shape
    sizes = sum(constraint.columns for constraint in problem.constraints), 2 * subcarriers * rows * links.streams
    if dual is None or (dual.prices.shape[1], dual.uplink.shape[1]) != sizes:
        return first_point(problem, links, free, ring)
    signals = as_uplink(links, dual.uplink)
    faint = abs2(signals).sum(3, keepdim=True) < _FAINTEST**2
    signals = torch.where(faint, _FAINTEST * torch.eye(*signals.shape[3:], device=signals.device), signals)
    signals = signals * (_serving(links).weights > 0)[:, None, :, None, None]
    return dual._replace(surface=free.flatten(1), uplink=as_parts(links, signals))


def prepared_links(problem: DualProblem, links: Links, ring: Ring) -> Links:
    """The links as a solve uses them: weights in double precision, and no weight or target for a user out of reach."""
    links = with_clusters(links)
    weights, targets = to_double(links.weights), links.targets
    if not problem.objective.leaves_out and targets is None:
        return links._replace(weights=weights)
    phi = problem.surface.coefficients(weights.new_zeros(len(weights), *problem.shape))
    reached = ring.broadcast(ring.total(links.reach(phi)) > 0)
    if targets is None:
        return links._replace(weights=weights * reached)
    if links.direct.dtype == torch.complex64:
        targets = (as_sinr(targets) * (1 + _SINGLE_MARGIN)).log1p() / math.log(2)
    weights = (targets > 0).double() if isinstance(problem.objective, LeastPower) else weights
    return links._replace(weights=weights * reached, targets=targets * reached)
