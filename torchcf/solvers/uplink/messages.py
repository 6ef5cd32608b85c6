"""The two passes of the ring, and so the count of symbols.

Every process runs this same code on the BSs that it holds. What `ring.reduce` returns is whole at BS 0 alone, and
the others act on nothing but what `ring.broadcast` brings them.
"""

from typing import NamedTuple, cast

from torch import Tensor

from torchcf.model.links import Links
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Candidate, EffectiveChannel, Evaluation, Multipliers
from torchcf.tensors import multiply


class Reply(NamedTuple):
    """What the second pass brings BS 0."""

    candidate: Candidate
    through_h: Tensor  # the gradient in φ by way of H
    gradient: Tensor  # and with what φ costs beside that: dU = Re Σ gradient·dφ
    multipliers: Multipliers  # after the price step
    gram: Tensor  # Γ at the new prices


def send_surface(problem: DualProblem, links: Links, x: Tensor, ring: Ring) -> EffectiveChannel:
    """φ goes out, and each BS makes its H."""
    phi = problem.surface.coefficients(problem.free(x)).to(links.direct.dtype)
    return problem.limits.channel(links, ring.broadcast(phi))


def first_pass(problem: DualProblem, links: Links, x: Tensor, multipliers: Multipliers, ring: Ring) -> Evaluation:
    """Out: φ. Summed: Γ, from which BS 0 has the value at x."""
    return sum_gram(problem, links, x, send_surface(problem, links, x, ring), multipliers, ring)


def sum_gram(
    problem: DualProblem, links: Links, x: Tensor, channel: EffectiveChannel, multipliers: Multipliers, ring: Ring
) -> Evaluation:
    gram = ring.total(problem.limits.gram(links, channel, multipliers.prices))
    return problem.evaluate(links, x, channel, gram, multipliers)


def second_pass(
    problem: DualProblem, links: Links, at: Evaluation, multipliers: Multipliers, ring: Ring, power: Tensor | float
) -> Reply:
    """Out: X. Summed: the gradient in φ, a with each BS at its limit, Γ at the new prices, and the highest load."""
    limits, channel, uplink, prices = problem.limits, at.channel, at.uplink, multipliers.prices
    spent = problem.spent(at, multipliers)
    steepest, a, worth = uplink.spending(uplink.beams(at.slopes)[0], spent)
    steepest, notice = ring.broadcast((steepest, problem.notice(links, at, multipliers, worth)))
    w = steep_w = limits.precoder(links, channel, prices, steepest)
    if not problem.linear:  # The slopes swing with the rates, so they set the powers only roughly.
        beams, a, _ = uplink.spending(uplink.matching_beams(limits.cost(channel, uplink.sent)), spent)
        w = limits.precoder(links, channel, prices, ring.broadcast(beams))

    loads = limits.loads(links, channel, w)
    stepped, filling = (
        problem.step_prices(multipliers, notice, loads, power, ring),
        limits.filling(links, channel, w, loads),
    )
    terms = (
        half_gradient(links, channel, steepest, steep_w),
        multiply(channel.h, links.scaled(w, filling)),
        limits.gram(links, channel, stepped.prices),
        stepped.prices.sum(1),
        limits.watts(links, loads, filling),
    )
    (half, filled, gram, total, watts), peak = ring.reduce(terms, loads.amax(1))

    factor = (worth + worth).view(-1, *[1] * (half.ndim - 1))  # X was scaled to spend Σλ.
    through_h, own = half * factor, limits.own_gradient(links, channel, prices, steep_w, uplink.sent)
    gradient = through_h if own is None else through_h + own * factor
    after = problem.summed(at, stepped, total, notice, watts)
    return Reply(Candidate(w, a, peak, filling, filled, watts), through_h, gradient, after, gram)


def half_gradient(links: Links, channel: EffectiveChannel, beams: Tensor, w: Tensor) -> Tensor:
    """These BSs' term of Σ_b Σ_k conj(v_bk,m) (G_b W_b X^H)[m,k]."""
    if not links.elements:
        return channel.phi
    return links.gradient(multiply(beams.conj_physical(), w.mT).to(channel.phi.dtype), channel.phi)


def share_precoder(
    problem: DualProblem, links: Links, channel: EffectiveChannel, w: Tensor, ring: Ring, a: Tensor | None = None
) -> Candidate:
    """The sums that let BS 0 score a W. It may have a = H W already."""
    loads = problem.limits.loads(links, channel, w)
    filling = problem.limits.filling(links, channel, w, loads)
    terms = multiply(channel.h, w) if a is None else None, multiply(channel.h, links.scaled(w, filling))
    (summed, filled, watts), peak = ring.reduce((*terms, problem.limits.watts(links, loads, filling)), loads.amax(1))
    return Candidate(w, cast(Tensor, summed if a is None else a), peak, filling, filled, watts)
