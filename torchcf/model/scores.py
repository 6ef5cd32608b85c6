"""What a design is worth. Every reported number comes from here, whoever made the design."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchcf.model.audit import TOLERANCE
from torchcf.model.channels import Channels
from torchcf.model.links import Links, from_physical, links_for
from torchcf.model.objectives import Objective
from torchcf.model.rates import received_power, surface_noise, user_rates
from torchcf.model.surfaces import Surface
from torchcf.model.targets import NO_TARGETS, Targets


class Scores(NamedTuple):
    rates: Tensor  # (S,K)
    sum_rate: Tensor  # (S)
    objective: Tensor  # (S)
    left_out: Tensor | None  # (S,K), for an objective that leaves users out
    transmit_power: Tensor  # (S), in watts
    feasible: Tensor  # (S)
    received_power: Tensor  # (S,K), in watts


def score(
    links: Links,
    w: Tensor,
    phi: Tensor | None,
    surface: Surface,
    objective: Objective,
    targets: Targets,
    pooled: Callable[[Tensor], Tensor] = Tensor.contiguous,
) -> Scores:
    """Of W (S,F,N,Q). Where each process holds one BS, `pooled` sums a term over all of them."""
    a = pooled(links.channel(phi) @ w)
    rates, received = (
        user_rates(a, links.users, surface_noise(surface, links, phi)),
        received_power(a, links.users) * links.noise,
    )
    weights = links.weights * (pooled(links.reach(phi)) > 0) if objective.leaves_out else links.weights
    left_out = weights == 0 if objective.leaves_out else None
    watts = pooled(links.watts(links.loads(w)))
    value = objective.scored(objective.value(rates, weights), watts)
    feasible = targets.met(rates, received, links.weights)
    # What an active surface sends depends on the channels, so a design for an estimate can exceed it on the truth.
    for excess in () if phi is None else surface.power_excess(links, w, phi).values():
        feasible = feasible & (excess <= TOLERANCE).reshape(len(w), -1).all(1)
    return Scores(rates, (links.weights * rates).sum(-1), value, left_out, watts, feasible, received)


def score_design(
    channels: Channels,
    w: Tensor,
    phi: Tensor | None,
    surface: Surface,
    objective: Objective,
    targets: Targets = NO_TARGETS,
) -> Scores:
    """Of `w` as a result holds it."""
    targets.check(channels.weights)
    return score(links_for(channels, phi), from_physical(w, channels), phi, surface, objective, targets)
