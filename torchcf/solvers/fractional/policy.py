"""The learnable part of an unrolled solver: what sets the constants of each activation."""

import math

import torch
from torch import Tensor, nn

from torchcf.model.rates import interference, signal
from torchcf.solvers.fractional.base import View
from torchcf.steps.station import Constants
from torchcf.tensors import NEGLIGIBLE, abs2, generator

_KNOTS = 4
_FEATURES = 11
_PER_USER = 4
_SCALARS = 7


class Policy(nn.Module):
    """A table by round and by place on the ring, plus a small network's correction. All zeros is classical.

    The network sees each user through the same weights, so it serves any B, K, Nt and M.

    Attributes:
        counts: the MM steps of each round, as real numbers: 2.4 is two whole steps and 0.4 of a third.
        steps: their ceilings, which is how many run. `recount` keeps them so.
    """

    BY_ROUND = ("table", "dual_steps", "counts", "network.rounds")

    def __init__(self, rounds: int, mm_steps: int, hidden: int, seed: int) -> None:
        super().__init__()
        outputs, source = _PER_USER + _SCALARS + mm_steps, generator(seed)
        self.table = nn.Parameter(torch.zeros(rounds, _KNOTS, outputs))
        self.dual_steps = nn.Parameter(torch.zeros(rounds))
        self.counts = nn.Parameter(torch.full((rounds,), float(mm_steps)), requires_grad=False)
        self.steps = [mm_steps] * rounds
        self.network = nn.ParameterDict()
        if hidden:
            self.network["sense"] = torch.randn(_FEATURES, hidden, generator=source) / _FEATURES**0.5
            self.network["rounds"] = torch.randn(rounds, hidden, generator=source) / 2
            self.network["mix"] = torch.randn(2 * hidden, hidden, generator=source) / (2 * hidden) ** 0.5
            self.network["act"] = torch.zeros(hidden, outputs)
        self.tap = nn.Identity()  # Every raw output (S,K,·) passes through, for hooks to see.
        self.register_load_state_dict_post_hook(_recount)

    def recount(self) -> None:
        with torch.no_grad():
            most = self.table.shape[2] - _PER_USER - _SCALARS
            self.steps = [math.ceil(count) for count in self.counts.clamp_(min(0.01, most), most).tolist()]

    def forward(self, view: View) -> Constants:
        like, place = view.links.weights, view.position / max(view.stations - 1, 1)
        knot = min(int(place * (_KNOTS - 1)), _KNOTS - 2)
        rows = self.table[view.round].to(like)
        y = rows[knot].lerp(rows[knot + 1], place * (_KNOTS - 1) - knot).expand(*like.shape, -1)
        if self.network:
            y = y + self._correction(_features(view, place), view.round)
        y = self.tap(3 * (y / 3).tanh())

        noise, softening, relaxation, boost = y[..., :_PER_USER].unbind(2)
        scalars, sizes = y[..., _PER_USER:].mean(1).split([_SCALARS, y.shape[2] - _PER_USER - _SCALARS], 1)
        mm_momentum, w_momentum, theta_momentum, rho, previous, mean, size = scalars.split(1, 1)
        steps = self.steps[view.round]
        return Constants(
            mm_sizes=(size + sizes).exp().split(1, 1)[:steps],
            mm_momentum=mm_momentum.tanh(),
            mm_share=self.counts[view.round].to(like) - (steps - 1),
            regularization=noise.exp(),
            softening=torch.where(softening < 0, -softening, softening),  # abs has no slope at the start, 0.
            relaxation=relaxation.expm1(),
            w_momentum=w_momentum,
            theta_momentum=theta_momentum,
            boost=4 * boost,
            rho=(2 * rho).exp(),
            dual_step=self.dual_steps[view.round].to(like).exp(),
            follow_previous=previous,
            follow_mean=mean,
        )

    def _correction(self, features: Tensor, index: int) -> Tensor:
        sense, rounds, mix, act = (self.network[name].to(features) for name in ("sense", "rounds", "mix", "act"))
        own = (features @ sense + rounds[index]).tanh()
        both = torch.cat([own, own.mean(1, keepdim=True).expand_as(own)], 2)
        return (both @ mix).tanh() @ act / len(act) ** 0.5


def _recount(policy: Policy, _: object) -> None:
    policy.recount()


def _features(view: View, place: float) -> Tensor:
    """(S,K,F): ratios and logarithms of what the station holds and of the message."""
    links, weights = view.links, view.links.weights
    users, antennas = links.direct.shape[1:]
    wanted, unwanted, reflected = signal(view.a), interference(view.a), signal(view.reflected)
    powers, moved = abs2(view.w).sum(1), abs2(view.theta - view.last_theta).sum(1, keepdim=True)
    columns = [
        (abs2(wanted) / (unwanted + 1)).log1p() / 2 - 2,
        unwanted.log1p() / 2,
        2 * abs2(reflected) / (abs2(reflected) + abs2(wanted - reflected) + 1) - 1,
        2 * (users * powers).log1p() - 1,
        abs2(links.direct).sum(2).log1p() / 2 - 1,
        weights / (weights.mean(1, keepdim=True) + NEGLIGIBLE) - 1,
        powers.sum(1, keepdim=True) - 1,
        (moved / max(links.elements, 1) + 1e-4).log() / 3 + 1,
    ]
    constants = (2 * place - 1, 4 / view.stations - 1, math.tanh(math.log(users / antennas)))
    return torch.stack([x.expand_as(weights) for x in columns] + [torch.full_like(weights, x) for x in constants], 2)
