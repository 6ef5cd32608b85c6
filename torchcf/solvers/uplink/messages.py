"""The two passes of the ring, and so the count of symbols.

Every process runs this same code on the BSs that it holds. What `ring.reduce` returns is whole at BS 0 alone, and
the others act on nothing but what `ring.broadcast` brings them.
"""

from typing import NamedTuple, cast

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink.noise import Noise, gram_by_cluster
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Candidate, EffectiveChannel, Evaluation, Multipliers, Precoder, StepContext
from torchcf.tensors import multiply


class Reply(NamedTuple):
    """What the second pass brings BS 0."""

    candidate: Candidate
    channel_gradient: Tensor  # the gradient in φ by way of H
    gradient: Tensor  # and with what φ costs beside that: dU = Re Σ gradient·dφ
    multipliers: Multipliers  # after their step
    gram: Tensor  # Γ at those


def send_surface(problem: DualProblem, links: Links, x: Tensor, ring: Ring) -> EffectiveChannel:
    """φ goes out, and each BS makes its H."""
    phi = problem.surface.coefficients(problem.free(x)).to(links.direct.dtype)
    return problem.channel(links, ring.broadcast(phi))


def first_pass(problem: DualProblem, links: Links, x: Tensor, multipliers: Multipliers, ring: Ring) -> Evaluation:
    """Out: φ. Summed: Γ, from which BS 0 has the value at x."""
    return sum_gram(problem, links, x, send_surface(problem, links, x, ring), multipliers, ring)


def sum_gram(
    problem: DualProblem, links: Links, x: Tensor, channel: EffectiveChannel, multipliers: Multipliers, ring: Ring
) -> Evaluation:
    gram = total_gram(problem.station_noise(links, channel, multipliers.states), links, channel.h, ring)
    return problem.evaluate(links, x, channel, gram, multipliers)


def total_gram(noise: Noise, links: Links, h: Tensor, ring: Ring) -> Tensor:
    """Γ at BS 0. With a mask it is K matrices, and passing on each BS's own rows is mostly shorter than their sum."""
    if links.served is not None and noise.dense is None:
        _, subcarriers, rows, _ = h.shape
        if ring.size * (subcarriers * rows * links.antennas + links.users) < 2 * subcarriers * links.users * rows**2:
            own, served = ring.collect((noise.whitened(links, h), links.served))
            return gram_by_cluster(own, served, links.clusters if links.stations == ring.size else None)
    return ring.reduce(noise.gram(links, h))[0]


def second_pass(
    problem: DualProblem,
    links: Links,
    at: Evaluation,
    ring: Ring,
    exponent: Tensor | float,
    predicted: Tensor | None,
) -> Reply:
    """Out: X, and each constraint's order. Summed: the gradient in φ, the candidate, the reports, and the new Γ."""
    channel, states = at.channel, at.multipliers.states
    steepest, a, power_price = problem.beams(links, at)
    user_noise = problem.user_noise(channel, at.multipliers) if problem.overriding["user_noise"] else None
    now = StepContext(links, at, power_price, user_noise, problem.power.divisor(at), exponent, predicted)
    outgoing: list[Tensor | None] = [None] * len(states)
    for place, constraint in problem.overriding["message"]:
        outgoing[place] = constraint.message(states[place], now)
    steepest, messages = ring.broadcast((steepest, tuple(outgoing)))

    # At each BS.
    noise = problem.station_noise(links, channel, states)
    w = steep_w = noise.precoder(links, channel.h, steepest)
    if not problem.linear:  # The slopes swing with the rates, so they set the powers only roughly.
        beams, a, _ = problem.beams(links, at, matching=True)
        w = noise.precoder(links, channel.h, ring.broadcast(beams))
    precoder, terms = _candidate_terms(problem, links, channel, w, ring.size)
    # BS 0's own senders are balanced for the steepest beams. Beside a floor, the others' loads can be far off.
    priced = (
        precoder
        if problem.linear or at.extra_budget is None
        else precoder._replace(w=steep_w, loads=links.loads(steep_w))
    )
    stepped = list(states)
    reported: list[Tensor | None] = [None] * len(states)
    for place, constraint in problem.overriding["step"]:
        stepped[place], reported[place] = constraint.step(states[place], messages[place], priced, now, ring)
    gram = total_gram(problem.station_noise(links, channel, stepped), links, channel.h, ring)
    # Beside a loud sender, W is a small difference, and BS 0's own a = Γ X is too rough to hold it to a cap.
    measured = None if at.extra_budget is None else multiply(channel.h, w)
    sums = half_gradient(links, channel, steepest, steep_w), terms, tuple(reported), measured
    (half_sum, (a_at_limits, usages), reports, measured), peak = ring.reduce(sums, precoder.loads.amax(1))

    # At BS 0.
    assert peak is not None
    candidate = Candidate(precoder, a if measured is None else measured, a_at_limits, peak, usages)
    now = StepContext(*now[:-1], candidate)
    for place, constraint in problem.overriding["finish"]:
        stepped[place] = constraint.finish(stepped[place], messages[place], reports[place], usages[place], now)
    factor = (power_price + power_price).view(-1, *[1] * (half_sum.ndim - 1))  # X was scaled to spend what T does.
    gradient = channel_gradient = half_sum * factor
    for place, constraint in problem.overriding["surface_gradient"]:
        if (term := constraint.surface_gradient(states[place], links, at, steep_w)) is not None:
            gradient = gradient + term * factor
    return Reply(candidate, channel_gradient, gradient, problem.multipliers(stepped, at.multipliers.objective), gram)


def half_gradient(links: Links, channel: EffectiveChannel, beams: Tensor, w: Tensor) -> Tensor:
    """These BSs' term of Σ_b Σ_k conj(v_bk,m) (G_b W_b X^H)[m,k]."""
    if not channel.phi.numel():
        return channel.phi
    return links.wiring.pullback(links, multiply(beams.conj_physical(), w.mT).to(channel.phi.dtype), channel.phi)


def share_precoder(
    problem: DualProblem, links: Links, channel: EffectiveChannel, w: Tensor, ring: Ring, a: Tensor | None = None
) -> Candidate:
    """The sums that let BS 0 score a W. It may have a = H W already."""
    precoder, terms = _candidate_terms(problem, links, channel, w, ring.size)
    sums = multiply(channel.h, w) if a is None else None, terms
    (summed, (a_at_limits, usages)), peak = ring.reduce(sums, precoder.loads.amax(1))
    return Candidate(precoder, cast(Tensor, summed if a is None else a), a_at_limits, cast(Tensor, peak), usages)


def _candidate_terms(
    problem: DualProblem, links: Links, channel: EffectiveChannel, w: Tensor, stations: int
) -> tuple[Precoder, tuple[Tensor, tuple[Tensor | None, ...]]]:
    """W with its loads, and these BSs' terms of the filled a and of each constraint's usage."""
    loads = links.loads(w)
    precoder = Precoder(w, loads, problem.power.limit_factors(links, loads, stations))
    usages: list[Tensor | None] = [None] * len(problem.constraints)
    for place, constraint in problem.overriding["usage"]:
        usages[place] = constraint.usage(links, channel, precoder)
    return precoder, (multiply(channel.h, links.scaled(w, precoder.limit_factors)), tuple(usages))
