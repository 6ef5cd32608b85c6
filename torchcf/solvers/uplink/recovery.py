"""From the dual back to a feasible design. The uplink's own value is no rate that anyone gets before the saddle."""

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
"""Of the noise amplitude. It gives a stream that is switched off a turn too, with a finite gradient."""


def repaired(
    problem: DualProblem, links: Links, channel: EffectiveChannel, candidate: Candidate, ring: Ring
) -> tuple[Tensor, Tensor]:
    """The better form of a candidate, once the constraints have repaired both, as (merit, W). BS 0 says which."""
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
    # A design that is not finite misses its constraints by more than any other, and so is never kept.
    violation = (
        reduce(torch.maximum, violations).where(found.isfinite().all(2).flatten(), torch.inf) if violations else None
    )
    watts = None if outcome.watts is None else outcome.watts.flatten()
    weights = torch.cat([links.weights, links.weights])
    common_merit, separate_merit = problem.merit(rates.flatten(0, 1), weights, watts, violation).chunk(2)
    first, second = outcome.factor.unbind()
    factor = ring.broadcast(
        torch.where(common_merit >= separate_merit, first, -second).unsqueeze(1)
    )  # Its sign names the form.
    w, _, limit_factors = candidate.precoder
    return common_merit.maximum(separate_merit), links.scaled(w, factor * torch.where(factor > 0, 1, -limit_factors))


def aligned(links: Links, w: Tensor, phi: Tensor, ring: Ring) -> Tensor:
    """W with each user's own signal a_kk positive or, for several streams, lower triangular with such a diagonal.

    No rate depends on that turn. Fixing it makes W a function of the channels, which can have a gradient.
    """
    own = diagonal_blocks(to_double(ring.pooled(links.channel(phi) @ w)), links.users)[..., : links.streams, :]
    turn = unit(own).conj() if links.streams == 1 else orthonormal(own.mH + _FULL_RANK * identity(own))
    return times_blocks(w, turn.to(w.dtype))
