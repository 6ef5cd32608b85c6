"""The choice of who is served. At high SNR the sum-rate has a local optimum for each set of streams that are on.

Once BS 0 has Γ, it can try any T with no message. It searches greedily for a better set, takes a few steps in T from
there, and compares the result with the present point. Nothing here is random, and no draw sees another.
"""

import torch
from torch import Tensor

from torchcf.model.blocks import blocks_times, identity, orthonormal, times_blocks
from torchcf.model.links import Links
from torchcf.solvers.uplink.duality import inner
from torchcf.solvers.uplink.noise import in_clusters
from torchcf.solvers.uplink.problem import DualProblem
from torchcf.solvers.uplink.state import Evaluation
from torchcf.solvers.uplink.unrolled.updates import towards
from torchcf.tensors import NEGLIGIBLE, abs2, may_stop, put, take, unit

_POWER_STEPS = 3
"""The steps in T that a new set takes before it is compared with the present one. From 2 to 4 choose alike."""
_DETOURS = 1, 3
"""How many switches in a row may fail to gain before the search ends, among few streams and among many. One such
switch lets it swap a pair of streams, and three let it swap two pairs.
"""
_FEW = 4
"""The most streams that count as few. Among so few, a second swap leads back to a set that has been tried."""
_MANY = 16
"""The number of streams beyond which a search under a mask takes longer than all rounds together."""
_FAINT = 1e-2
"""The most SNR that a stream keeps when it is switched off. At exactly 0 it would have no gradient to return by."""
MARGIN = 1e-4
"""The relative gain that a new set must bring, to justify the rounds that follow a jump to it."""
_TIE = 1e-9
"""Sets whose rates differ by less than this share count as equal, so that rounding does not choose between twins."""


def after_power_steps(problem: DualProblem, links: Links, at: Evaluation, steps: int) -> Evaluation:
    """The evaluation after some fixed-point steps in T, with the surface and the prices held."""
    for _ in range(steps):
        goal, _ = at.uplink.fixed_point(at.slopes, problem.user_noise(at.channel, at.multipliers))
        at = problem.with_uplink(links, at, towards(at.uplink.signals, goal))
    return at


def selection_pays(links: Links, stations: int) -> bool:
    """Whether a network of this size gains enough from a search for its set of streams.

    Under a mask the search costs K⁵ operations. Among many users it then pays only if they compete for the antennas.
    """
    streams = links.wanted_streams
    compete = 2 * streams >= links.network_antennas(stations)
    return streams > 1 and (not in_clusters(links, stations) or streams <= _MANY or compete)


def in_doubt(links: Links, at: Evaluation) -> Tensor:
    """The draws (S) with a stream that is off, or that earns less than it costs the others. Only they need a search.

    Without stream q, each error E_kk falls by the share |E_kq|² / (E_kk E_qq). The power that q frees is worth ω_q (1 −
    E_qq), where ω_q is its weight.
    """
    if links.served is not None:  # Each user's column of E then comes from another Γ.
        return torch.ones_like(at.value, dtype=torch.bool)
    errors, weights = at.uplink.errors, links.weights.repeat_interleave(links.streams, 1).unsqueeze(1)
    own = errors.diagonal(0, 2, 3).real
    kept_share = 1 - abs2(errors) / (own.unsqueeze(3) * own.unsqueeze(2)) + identity(own)
    surplus = (weights.unsqueeze(3) * kept_share.log()).sum(2) - weights * (own.log() + 1 - own)
    return ~((surplus > MARGIN * weights) | (weights == 0)).flatten(1).all(1)


def reselected(problem: DualProblem, links: Links, at: Evaluation, due: Tensor) -> tuple[Evaluation, Tensor]:
    """Run `selected` in the draws that are `due`. Return its evaluation, and the draws (S) in which that gains."""
    due = due & in_doubt(links, at)
    if may_stop(~due):
        return at, due
    if not due.is_cpu or due.all():
        chosen = selected(problem, links, at)
    else:
        draws, bare = due.nonzero()[:, 0], at._replace(channel=None)  # type: ignore[arg-type]
        part = selected(problem, *take((links, at), draws))._replace(channel=bare.channel)
        chosen = put(bare, draws, part)._replace(channel=at.channel)
    return chosen, due & (chosen.value > at.value * (1 + MARGIN))


def selected(problem: DualProblem, links: Links, at: Evaluation) -> Evaluation:
    """The evaluation at the best set of streams that the search finds, after a few steps in T."""
    chosen = problem.with_uplink(links, at, best_set(links, at))
    return after_power_steps(problem, links, chosen, _POWER_STEPS)


def best_set(links: Links, at: Evaluation) -> Tensor:
    """The T that shares the power equally among the best set of streams. Each subcarrier has a set of its own."""
    signals, gram = at.uplink.signals, at.uplink.gram
    draws, subcarriers, _, rows, streams = signals.shape
    directions = torch.ones_like(signals) if rows == 1 else _orthonormal(signals)
    blocks, gram = directions.unsqueeze(2), gram.unsqueeze(2) if gram.ndim == 4 else gram
    gains = blocks_times(blocks.mH, times_blocks(gram, blocks)) * (inner(signals, signals) / subcarriers).view(
        -1, 1, 1, 1, 1
    )
    gains = gains.flatten(0, 1)
    weights = links.weights[:, None, :, None].expand(-1, subcarriers, -1, streams).reshape(len(gains), -1)
    with torch.no_grad():
        on = best_streams(gains, weights, links.wanted_streams)
    snr = _own(gains.diagonal(0, 2, 3).real).abs()
    amplitudes = torch.where(on, 1, (_FAINT / (1 + snr)).sqrt() * (weights > 0))  # The root of 0 has no gradient.
    return directions * amplitudes.view(draws, subcarriers, -1, 1, streams)


def _orthonormal(signals: Tensor) -> Tensor:
    """Orthonormal directions for all of a user's streams, also for those that were switched off and have none left."""
    directions = orthonormal(signals + NEGLIGIBLE * torch.eye(*signals.shape[3:], device=signals.device))
    return directions * unit(directions.diagonal(0, 3, 4)).conj().unsqueeze(3)  # Rounding would choose their phases.


def best_streams(gains: Tensor, weights: Tensor, count: int) -> Tensor:
    """The streams (n,Q) to switch on, for n problems with the `gains` T^H Γ T and the streams' `weights`.

    The search switches the one stream on or off that gives the highest rate, until that stops gaining. It runs twice,
    from all streams and from none, and the better end is kept. `count` is the number of streams that users want.
    """
    on = torch.cat([weights > 0, weights < 0])
    gains, weights = torch.cat([gains, gains]), torch.cat([weights, weights])
    table = _swept(gains, on, on.sum(1, keepdim=True))
    value = -(weights * on * _own(table.diagonal(0, 2, 3).real).abs().log()).sum(1, keepdim=True)
    tie_break = 1 - _TIE * torch.arange(on.shape[1], device=on.device, dtype=weights.dtype)
    best, failures, allowed = on, torch.zeros_like(value), weights > 0
    detour = _DETOURS[count > _FEW]
    for _ in range(count + detour):
        reached, stream = (_switched(gains, weights, on) * tie_break * allowed).max(1, keepdim=True)
        better = (reached > value * (1 + _TIE)) & (failures <= detour)
        failures = (failures + 1) * ~better
        on, allowed = on.scatter(1, stream, ~on.gather(1, stream)), (weights > 0).scatter(1, stream, False)
        best, value = torch.where(better, on, best), torch.where(better, reached, value)
        if may_stop(failures > detour):
            break
    (from_all, from_none), (first, second) = best.chunk(2), value.chunk(2)
    return torch.where(second > first, from_none, from_all)


def _switched(gains: Tensor, weights: Tensor, on: Tensor) -> Tensor:
    """The weighted sum-rate (n,Q) after switching each single stream on or off. Each is a change of rank one to E."""
    count, size = on.sum(1, keepdim=True), on.shape[1]
    tables = _swept(torch.cat([gains, gains]), torch.cat([on, on]), torch.cat([count - 1, count + 1]))
    pivots = tables.diagonal(0, 2, 3).real
    if tables.shape[1] > 1:  # With a mask, row q comes from the table of its own user.
        pivots = pivots.repeat_interleave(size // tables.shape[1], 1)
    errors = _own(pivots).unsqueeze(2) - _own((tables * tables.mT).real) / pivots
    errors.diagonal(0, 1, 2).copy_(_own(pivots).reciprocal())
    fewer, more = errors.chunk(2)
    after = on.unsqueeze(2) ^ identity(on)
    logs = torch.where(on.unsqueeze(1), fewer, more).abs().log()
    return -torch.where(after, weights.unsqueeze(2) * logs, 0).sum(1).nan_to_num(0, 0, 0)


def _swept(gains: Tensor, on: Tensor, count: Tensor) -> Tensor:
    """The matrix I + T^H Γ T for `count` equal shares of power, inverted only on the streams that are on.

    This is its principal pivot transform, or sweep. The block of the streams that are on is E. A stream that is off has
    on the diagonal the 1 + SINR that it would get.
    """
    eye, rows = identity(gains), on[:, None, :, None]
    system = torch.addcdiv(eye, gains, count.clamp_min(1).view(-1, 1, 1, 1))
    return torch.linalg.solve_ex(torch.where(rows, system, eye), torch.where(rows, eye, system), left=False).result


def _own(table: Tensor) -> Tensor:
    """For each stream q, row q of its own user's table, from (n,tables,Q,…). With no mask all users share one table."""
    if table.shape[1] == 1:
        return table[:, 0]
    return table.unflatten(2, (table.shape[1], -1)).diagonal(0, 1, 2).movedim(-1, 1).flatten(1, 2)
