"""The way from the dual uplink back to a feasible downlink design.

Until the prices are right, the precoder of a round breaks some limit, and nobody gets the uplink's rates. So each round
scales it in two ways, all BSs by a common factor or each BS by its own, and keeps the better.
"""

from functools import reduce

import torch
from torch import Tensor

from torchcf.model.blocks import diagonal_blocks, identity, orthonormal, times_blocks
from torchcf.model.links import Links
from torchcf.model.rates import user_rates
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink.constraints.base import Outcome
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Candidate, EffectiveChannel
from torchcf.tensors import NEGLIGIBLE, to_double, unit

_FULL_RANK = 1e-9
"""A small addition to a user's own signal, relative to the noise amplitude. It gives a stream that is switched off a
defined phase, with a finite gradient.
"""


def repaired(
    problem: DualProblem, links: Links, channel: EffectiveChannel, candidate: Candidate, ring: Ring
) -> tuple[Tensor, Tensor]:
    """Scale both forms of a candidate into the limits, and return the better as (merit, W).

    BS 0 scores the two from the sums that it has, and broadcasts one number, from which each BS scales its own W.
    """
    # The highest load of each form. The second has every BS at its limit already, so its peak is 1.
    peak = torch.constant_pad_nd(candidate.peak.unsqueeze(0), (0, 0, 0, 1), 1)
    noise = channel.amplified and channel.amplified.noise
    outcome = Outcome(
        torch.stack([candidate.a, candidate.a_at_limits]), peak, peak.clamp_min(NEGLIGIBLE**2).rsqrt(), noise
    )
    for place, constraint in problem.overriding["repaired"]:
        outcome = constraint.repaired(links, candidate.usages[place], outcome)
    for place, constraint in problem.overriding["with_noise_and_watts"]:
        outcome = constraint.with_noise_and_watts(candidate.usages[place], outcome)

    a = outcome.a * outcome.factor.view(2, -1, 1, 1, 1)
    found = user_rates(a, links.users, outcome.noise)
    rates, violations = found.nan_to_num(0), []
    for _, constraint in problem.overriding["violation"]:
        if (share := constraint.violation(links, a, rates)) is not None:
            violations.append(share.flatten())
    # A design that is not finite gets an infinite violation, and so is never kept.
    violation = (
        reduce(torch.maximum, violations).where(found.isfinite().all(2).flatten(), torch.inf) if violations else None
    )
    watts = None if outcome.watts is None else outcome.watts.flatten()
    weights = torch.cat([links.weights, links.weights])
    common_merit, separate_merit = problem.merit(rates.flatten(0, 1), weights, watts, violation).chunk(2)
    first, second = outcome.factor.unbind()
    # The sign of the factor tells the BSs which form has won.
    factor = ring.broadcast(torch.where(common_merit >= separate_merit, first, -second).unsqueeze(1))
    w, _, limit_factors = candidate.precoder
    return common_merit.maximum(separate_merit), links.scaled(w, factor * torch.where(factor > 0, 1, -limit_factors))


def aligned(links: Links, w: Tensor, phi: Tensor, ring: Ring) -> Tensor:
    """W with each user's beams turned so that its own signal a_kk is real and positive.

    With several streams, a_kk becomes lower triangular with such a diagonal. No rate depends on this turn, but fixing
    it makes W a function of the channels, which can then have a gradient.
    """
    own = diagonal_blocks(to_double(ring.pooled(links.channel(phi) @ w)), links.users)[..., : links.streams, :]
    turn = unit(own).conj() if links.streams == 1 else orthonormal(own.mH + _FULL_RANK * identity(own))
    return times_blocks(w, turn.to(w.dtype))
