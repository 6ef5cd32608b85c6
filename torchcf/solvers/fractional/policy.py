"""The learnable part of an unrolled solver: what sets the constants of each activation."""

import math

import torch
from torch import Tensor, nn

from torchcf.model.rates import interference, signal, sinr
from torchcf.steps.station import Constants, View
from torchcf.steps.taps import Output, Reading
from torchcf.tensors import NEGLIGIBLE, abs2, generator, normal

_KNOTS = 4
"""Places on the ring that have a row of the table: one for each BS of the presets. Others lie between them."""
_FEATURES, _GENERAL_FEATURES = 11, 20
_PER_USER = 4
_SCALARS = 7
_BOUND = 3
"""Of every raw output, so that no scene, however strange, scales a step by more than e³ = 20."""


class Policy(nn.Module):
    """A table by round and by place on the ring, plus a small network's correction. All zeros is classical.

    The network sees each user through the same weights, so it serves any B, K, Nt and M.

    Attributes:
        counts: the MM steps of each round, as real numbers: 2.4 is two whole steps and 0.4 of a third.
        steps: their ceilings, which is how many run. `recount` keeps them so.
    """

    BY_ROUND = ("table", "dual_steps", "counts", "network.rounds")

    def __init__(self, rounds: int, mm_steps: int, hidden: int, seed: int, general: bool) -> None:
        super().__init__()
        self.general, features = general, _GENERAL_FEATURES if general else _FEATURES
        self.per_user, self.most_steps = _PER_USER + general, mm_steps
        outputs, source = self.per_user + _SCALARS + mm_steps, generator(seed)
        self.table = nn.Parameter(torch.zeros(rounds, _KNOTS, outputs))
        self.dual_steps = nn.Parameter(torch.zeros(rounds))
        self.counts = nn.Parameter(torch.full((rounds,), float(mm_steps)), requires_grad=False)
        self.steps = [mm_steps] * rounds
        self.network = nn.ParameterDict()
        if hidden:
            self.network["sense"] = normal(features, hidden, source=source) / features**0.5
            self.network["rounds"] = normal(rounds, hidden, source=source) / 2
            self.network["mix"] = normal(2 * hidden, hidden, source=source) / (2 * hidden) ** 0.5
            self.network["act"] = torch.zeros(hidden, outputs)
        self.inputs, self.outputs = Reading(), Output()
        self.register_load_state_dict_post_hook(_recount)

    def recount(self) -> None:
        with torch.no_grad():
            most = self.most_steps
            self.steps = [math.ceil(count) for count in self.counts.clamp_(min(0.01, most), most).tolist()]

    def forward(self, view: View) -> Constants:
        like, place = view.links.weights, view.position / max(view.stations - 1, 1)
        knot = min(int(place * (_KNOTS - 1)), _KNOTS - 2)
        rows = self.table[view.round].to(like)
        y = rows[knot].lerp(rows[knot + 1], place * (_KNOTS - 1) - knot).expand(*like.shape, -1)
        if self.network:
            features = _features(view, place)
            if self.general:
                features = torch.cat([features, self.inputs(_scene_features(view))], 2)
            y = y + self._correction(features, view)
        y = self.outputs(_BOUND * (y / _BOUND).tanh())

        noise, softening, relaxation, boost = y[..., :_PER_USER].unbind(2)
        scalars, sizes = _mean(y[..., self.per_user :], view)[:, 0].split([_SCALARS, self.most_steps], 1)
        mm_momentum, w_momentum, theta_momentum, rho, previous, mean, size = scalars.split(1, 1)
        softening = torch.where(softening < 0, -softening, softening)  # abs has no slope at the start, 0.
        if self.general:  # SINRs span ten decades over the scenes, so it also learns how softening falls with them.
            softening = softening * (1 + self.inputs(sinr(view.a))).pow(-(2 * y[..., _PER_USER] - 1).sigmoid())
        steps = self.steps[view.round]
        return Constants(
            mm_sizes=(size + sizes).exp().split(1, 1)[:steps],
            mm_momentum=mm_momentum.tanh(),
            mm_share=self.counts[view.round].to(like) - (steps - 1),
            regularization=noise.exp(),
            softening=softening,
            relaxation=relaxation.expm1(),
            w_momentum=w_momentum,
            theta_momentum=theta_momentum,
            boost=4 * boost,
            rho=(2 * rho).exp(),
            dual_step=self.dual_steps[view.round].to(like).exp(),
            follow_previous=previous,
            follow_mean=mean,
        )

    def _correction(self, features: Tensor, view: View) -> Tensor:
        sense, rounds, mix, act = (self.network[name].to(features) for name in ("sense", "rounds", "mix", "act"))
        own = (features @ sense + rounds[view.round]).tanh()
        both = torch.cat([own, _mean(own, view).expand_as(own)], 2)
        return (both @ mix).tanh() @ act / len(act) ** 0.5


def _recount(policy: Policy, _: object) -> None:
    policy.recount()


def _mean(values: Tensor, view: View) -> Tensor:
    """The mean (S,1,…) of values (S,K,…) over the users."""
    return view.links.absent.mean_over_users(values, view.links.weights).unsqueeze(1)


def _sizes(view: View) -> tuple[int, float]:
    """The number of users, and the mean number of antennas at a BS."""
    (receivers, antennas), absent = view.links.direct.shape[1:], view.links.absent
    return receivers - absent.receivers, antennas - absent.antennas / view.stations


def _features(view: View, place: float) -> Tensor:
    """(S,K,·): ratios and logarithms of what the station holds and of the message, scaled to lie about 0 ± 1."""
    links, weights = view.links, view.links.weights
    users, antennas = _sizes(view)
    wanted, unwanted, reflected = signal(view.a), interference(view.a), signal(view.reflected)
    powers, moved = abs2(view.w).sum(1), abs2(view.theta - view.last_theta).sum(1, keepdim=True)
    columns = [
        (abs2(wanted) / (unwanted + 1)).log1p() / 2 - 2,
        unwanted.log1p() / 2,
        2 * abs2(reflected) / (abs2(reflected) + abs2(wanted - reflected) + 1) - 1,
        2 * (users * powers).log1p() - 1,
        abs2(links.direct).sum(2).log1p() / 2 - 1,
        weights / (_mean(weights, view) + NEGLIGIBLE) - 1,
        powers.sum(1, keepdim=True) - 1,
        (moved / max(links.elements, 1) + 1e-4).log() / 3 + 1,
    ]
    constants = (2 * place - 1, 4 / view.stations - 1, math.tanh(math.log(users / antennas)))
    return torch.stack([x.expand_as(weights) for x in columns] + [torch.full_like(weights, x) for x in constants], 2)


def _scene_features(view: View) -> Tensor:
    """(S,K,·): what tells unlike scenes apart."""
    links, weights = view.links, view.links.weights
    users, antennas = _sizes(view)
    h = links.channel(view.theta)
    gain, own = abs2(h).sum(2), abs2((h * view.w.mT).sum(2))
    heard_by_users = view.a * (weights > 0).unsqueeze(2) if links.absent.receivers else view.a
    wanted, caused = abs2(signal(view.a)), interference(heard_by_users.mT)
    strength = wanted.log1p()
    columns = [
        gain.log1p() / 4 - 1,
        4 * own / (own + wanted + NEGLIGIBLE) - 1,
        (strength - _mean(strength, view)) / 2,
        caused.log1p() / 2,
        abs2(links.direct).sum(2) / (gain + abs2(links.direct).sum(2) + NEGLIGIBLE) * 4 - 1,
        torch.zeros_like(gain) if links.served is None else links.served[:, 0] - 1,
    ]
    load = math.tanh(math.log(users / (view.stations * antennas)) + 1)
    constants = (math.log1p(links.elements) / 2 - 2, load, float(links.irs_ue_per_station))
    return torch.stack([*columns, *(torch.full_like(weights, x) for x in constants)], 2)
