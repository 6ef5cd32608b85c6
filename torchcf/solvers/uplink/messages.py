"""The two passes of the ring. All that the BSs exchange in a round is sent here or in a function that takes `ring`.

Every process runs this same code on the BSs that it holds. `ring.broadcast` sends from BS 0 to all, and `ring.reduce`
sums towards BS 0. Only BS 0 has the whole sum, so the others act on nothing but what a broadcast brings them.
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
    gradient: Tensor  # the same with the constraints' terms: dU = Re Σ gradient·dφ
    multipliers: Multipliers  # after their step
    gram: Tensor  # Γ at the new multipliers


def send_surface(problem: DualProblem, links: Links, x: Tensor, ring: Ring) -> EffectiveChannel:
    """Broadcast the coefficients φ of the point x, from which each BS makes its own H."""
    phi = problem.surface.coefficients(problem.free(x)).to(links.direct.dtype)
    return problem.channel(links, ring.broadcast(phi))


def first_pass(problem: DualProblem, links: Links, x: Tensor, multipliers: Multipliers, ring: Ring) -> Evaluation:
    """Evaluate the dual at x: BS 0 sends φ, the BSs sum Γ, and BS 0 works out the rates and U."""
    return sum_gram(problem, links, x, send_surface(problem, links, x, ring), multipliers, ring)


def sum_gram(
    problem: DualProblem, links: Links, x: Tensor, channel: EffectiveChannel, multipliers: Multipliers, ring: Ring
) -> Evaluation:
    """The second half of `first_pass`, for BSs that have their channel already."""
    gram = total_gram(problem.station_noise(links, channel, multipliers.states), links, channel.h, ring)
    return problem.evaluate(links, x, channel, gram, multipliers)


def total_gram(noise: Noise, links: Links, h: Tensor, ring: Ring) -> Tensor:
    """Sum Γ at BS 0. With a mask there is one Γ for each user, so the BSs pass on their rows of H if that is
    shorter.
    """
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
    """Make a precoder at the point `at`, step the multipliers, and sum the gradient in φ.

    BS 0 sends the beams X and each constraint's message. The BSs sum the gradient, what the users receive, each
    constraint's report, and Γ at the new multipliers. `exponent` and `predicted` are as in `StepContext`.
    """
    # At BS 0: the beams, and the constraints' messages. For the sum-rate, `steepest` is just X, and `steep_w` and
    # `priced` are just W. Only a fair objective makes its design from other beams than those of its gradient.
    channel, states = at.channel, at.multipliers.states
    steepest, a, power_price = problem.beams(links, at)
    user_noise = problem.user_noise(channel, at.multipliers) if problem.overriding["user_noise"] else None
    now = StepContext(links, at, power_price, user_noise, problem.power.divisor(at), exponent, predicted)
    outgoing: list[Tensor | None] = [None] * len(states)
    for place, constraint in problem.overriding["message"]:
        outgoing[place] = constraint.message(states[place], now)
    steepest, messages = ring.broadcast((steepest, tuple(outgoing)))

    # At each BS: its precoder, the step of its multipliers, and its terms of the sums.
    noise = problem.station_noise(links, channel, states)
    w = steep_w = noise.precoder(links, channel.h, steepest)
    if not problem.linear:  # A fair objective's slopes swing with the rates, and give poor powers for a design.
        beams, a, _ = problem.beams(links, at, matching=True)
        w = noise.precoder(links, channel.h, ring.broadcast(beams))
    precoder, terms = _candidate_terms(problem, links, channel, w, ring.size)
    # The multipliers of caps and floors were found for the beams of the slopes, so the prices must step on those too.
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
    # Under a tight cap, BS 0's own a = Γ X loses too many digits to check that cap. So the BSs sum H W instead.
    measured = None if at.extra_budget is None else multiply(channel.h, w)
    sums = half_gradient(links, channel, steepest, steep_w), terms, tuple(reported), measured
    (half_sum, (a_at_limits, usages), reports, measured), peak = ring.reduce(sums, precoder.loads.amax(1))

    # At BS 0: the candidate design, the end of the step, and the gradient.
    assert peak is not None
    candidate = Candidate(precoder, a if measured is None else measured, a_at_limits, peak, usages)
    now = StepContext(*now[:-1], candidate)
    for place, constraint in problem.overriding["finish"]:
        stepped[place] = constraint.finish(stepped[place], messages[place], reports[place], usages[place], now)
    factor = (power_price + power_price).view(-1, *[1] * (half_sum.ndim - 1))  # This undoes the scaling of X.
    gradient = channel_gradient = half_sum * factor
    for place, constraint in problem.overriding["surface_gradient"]:
        if (term := constraint.surface_gradient(states[place], links, at, steep_w)) is not None:
            gradient = gradient + term * factor
    return Reply(candidate, channel_gradient, gradient, problem.multipliers(stepped, at.multipliers.objective), gram)


def half_gradient(links: Links, channel: EffectiveChannel, beams: Tensor, w: Tensor) -> Tensor:
    """These BSs' term of half the gradient in φ. For a diagonal surface, Σ_b Σ_k conj(v_bk,m) (G_b W_b X^H)[m,k]."""
    if not channel.phi.numel():
        return channel.phi
    return links.wiring.pullback(links, multiply(beams.conj_physical(), w.mT).to(channel.phi.dtype), channel.phi)


def share_precoder(
    problem: DualProblem, links: Links, channel: EffectiveChannel, w: Tensor, ring: Ring, a: Tensor | None = None
) -> Candidate:
    """Sum what BS 0 needs to score a given W. If it has a = H W already, that sum is left out."""
    precoder, terms = _candidate_terms(problem, links, channel, w, ring.size)
    sums = multiply(channel.h, w) if a is None else None, terms
    (summed, (a_at_limits, usages)), peak = ring.reduce(sums, precoder.loads.amax(1))
    return Candidate(precoder, cast(Tensor, summed if a is None else a), a_at_limits, cast(Tensor, peak), usages)


def _candidate_terms(
    problem: DualProblem, links: Links, channel: EffectiveChannel, w: Tensor, stations: int
) -> tuple[Precoder, tuple[Tensor, tuple[Tensor | None, ...]]]:
    """W with its loads, and these BSs' terms of two sums: `a_at_limits`, and each constraint's usage."""
    loads = links.loads(w)
    precoder = Precoder(w, loads, problem.power.limit_factors(links, loads, stations))
    usages: list[Tensor | None] = [None] * len(problem.constraints)
    for place, constraint in problem.overriding["usage"]:
        usages[place] = constraint.usage(links, channel, precoder)
    return precoder, (multiply(channel.h, links.scaled(w, precoder.limit_factors)), tuple(usages))
