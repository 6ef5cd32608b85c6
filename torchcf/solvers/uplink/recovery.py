"""From the dual back to a feasible design. The uplink's own value is no rate that anyone gets before the saddle."""

import torch
from torch import Tensor

from torchcf.model.blocks import diagonal_blocks, identity, times_blocks
from torchcf.model.links import Links
from torchcf.model.rates import user_rates
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Candidate, EffectiveChannel, Evaluation, Incumbent
from torchcf.tensors import choose, to_double, unit

_FULL_RANK = 1e-9
"""Of the noise amplitude. It gives a stream that is switched off a turn too, with a finite gradient."""


def silence(links: Links, at: Evaluation, prices: Tensor) -> Incumbent:
    """W = 0, which any design beats."""
    draws, subcarriers, _, antennas = at.channel.h.shape
    w, zeros = at.channel.h.new_zeros(draws, subcarriers, antennas, links.users * links.streams), at.x.new_zeros(draws)
    return Incumbent(zeros - torch.inf, w, at.channel.phi, at.x, prices, zeros)


def repaired(
    problem: DualProblem, links: Links, channel: EffectiveChannel, candidate: Candidate, ring: Ring
) -> tuple[Tensor, Tensor]:
    """The better feasible form of a candidate, as (value, W). BS 0 scores both, and says which."""
    common, watts = problem.limits.common(candidate.peak), candidate.watts
    received = torch.stack([candidate.a * common.view(-1, 1, 1, 1), candidate.filled])
    rates = user_rates(received, links.users, channel.noise).nan_to_num(0).flatten(0, 1)
    watts = None if watts is None else torch.cat([watts[:, 0] * common.square(), watts[:, 1]])
    weights, targets = (None if x is None else torch.cat([x, x]) for x in (links.weights, links.targets))
    alike, each = problem.merit(links._replace(weights=weights, targets=targets), rates, watts).chunk(2)  # type: ignore[arg-type]
    common = ring.broadcast((common * (alike >= each)).unsqueeze(1))
    return alike.maximum(each), links.scaled(candidate.w, torch.where(common > 0, common, candidate.filling))


def aligned(links: Links, w: Tensor, phi: Tensor, ring: Ring) -> Tensor:
    """W with each user's own signal a_kk positive or, for several streams, lower triangular with such a diagonal.

    No rate depends on that turn. Fixing it makes W a function of the channels, which can have a gradient.
    """
    own = diagonal_blocks(to_double(ring.pooled(links.channel(phi) @ w)), links.users)[..., : links.streams, :]
    if links.streams == 1:
        turn = unit(own).conj()
    else:
        turn, triangle = torch.linalg.qr(own.mH + _FULL_RANK * identity(own))
        turn = turn * unit(triangle.diagonal(0, -2, -1)).unsqueeze(-2)
    return times_blocks(w, turn.to(w.dtype))


def better_of(incumbent: Incumbent, value: Tensor, w: Tensor, at: Evaluation, prices: Tensor, ring: Ring) -> Incumbent:
    """The incumbent after it has met a design of this value. BS 0's verdict goes out with the next φ."""
    new = Incumbent(value, w, at.channel.phi, at.x, prices, torch.zeros_like(value))
    return choose(ring.broadcast(value > incumbent.value), new, Incumbent(*incumbent[:-1], incumbent.age + 1))
