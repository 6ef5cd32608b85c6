"""The features and the methods that `test_rules.py` crosses. A new one joins with one line in a table below.

A case chooses one value on each axis. Each value is a function that changes a `Problem`.
"""

import dataclasses
import itertools
import random
from typing import NamedTuple

import torch

from tests.support import cascaded_form, doubted, gaussian, uneven, wide
from torchcf import Channels, Pilots, Tunable, load_model
from torchcf.defaults import DROP_METHODS
from torchcf.solvers.registry import SOLVERS, make_solver

DRAWS = 3


class Problem(NamedTuple):
    channels: Channels
    options: dict

    def having(self, **arguments):
        return self._replace(channels=self.channels.replace(**arguments))

    def drop(self, index):
        size = self.channels.realizations
        return self._replace(channels=self.channels[index * size : (index + 1) * size])

    def asking(self, **options):
        return self._replace(options=self.options | options)


def asking(**options):
    return lambda problem: problem.asking(**options)


def same(problem):
    return problem


def masked(problem):
    """The first draw has a mask of all ones, beside others that have holes."""
    served = gaussian(len(problem.channels), 2, 3, seed=3).real > -0.5
    served[0] = served[:, :, 0] = served[:, 0] = True
    return problem.having(served=served)


def by_draw(problem):
    channels, factors = problem.channels, torch.linspace(0.5, 2, len(problem.channels)).unsqueeze(1)
    return problem.having(power=channels.power * factors, noise=channels.noise * factors.flip(0) ** 2)


def estimated(problem, **error):
    channels = problem.channels
    seen = channels.replace(direct=channels.direct + 0.2 * gaussian(*channels.direct.shape, seed=7))
    return problem.having(estimate=seen, estimate_error=doubted(channels, **error).estimate_error if error else None)


def at_receiver(key, watts):
    """The last receiver has the limit, and wants no data."""
    return lambda problem: problem.having(weights=[1.5, 1, 0]).asking(**{key: [None, None, watts]})


def in_drops(size):
    """Each draw becomes a drop, with the same fading around its truth and its estimate."""

    def change(problem):
        channels = problem.channels[torch.arange(DRAWS).repeat_interleave(size)]
        fading = 0.5 * gaussian(*channels.direct.shape, seed=13)
        estimate = channels.estimate and channels.estimate.replace(direct=channels.estimate.direct + fading)
        return problem._replace(
            channels=channels.replace(direct=channels.direct + fading, estimate=estimate, realizations=size, prelog=0.9)
        )

    return change


def as_tunable(channels):
    """The same network, with its passive surface written as a function of the phases."""

    def channel(angles, direct, bs_irs, irs_ue):
        return direct + (irs_ue * torch.exp(-1j * angles).unsqueeze(1)).unsqueeze(1) @ bs_irs.conj()

    start, links = torch.zeros_like(channels.irs_ue[:, 0].real), (channels.direct, channels.bs_irs, channels.irs_ue)
    terms = {name: getattr(channels, name) for name in ("power", "noise", "weights", "served")}
    return Tunable(channel, start.detach(), links, **terms)


NETWORKS = {
    "narrow": lambda: uneven(DRAWS, 2, 3, 3, 4).replace(side=[0, 1, 0]),
    "own v": lambda: uneven(DRAWS, 2, 3, 3, 4, own_v=True).replace(side=[0, 1, 0]),
    "cascaded": lambda: cascaded_form(NETWORKS["narrow"]()),
    "wide": lambda: wide(DRAWS, 2, 2, 3, 2, 3, 4),
}
AXES = {
    "network": {name: lambda _, make=make: Problem(make(), {}) for name, make in NETWORKS.items()},
    "mask": {"no mask": same, "mask": masked},
    "weights": {"weights": same, "weight 0": lambda problem: problem.having(weights=[1.5, 1, 0])},
    "levels": {"one level": same, "levels by draw": by_draw},
    "knowledge": {
        "perfect": same,
        "estimate": estimated,
        "variance": lambda problem: estimated(problem, level=0.04),
        "covariance": lambda problem: estimated(problem, level=0.04, covariances=True),
        "pilots": lambda problem: problem._replace(channels=Pilots(15, estimator="ls")(problem.channels, seed=0)),
    },
    "surface": {
        "passive": same,
        "no irs": asking(irs=False),
        "bits": asking(bits=2),
        "theta": asking(theta=gaussian(4, seed=5).sgn()),
        "lossy": asking(surface="lossy"),
        "star": asking(surface="star"),
        "blocks": asking(surface="beyond-diagonal,group=2"),
        "active": asking(surface="active,power=4,noise=0.05"),
        "tunable": asking(tunable=True),
    },
    "objective": {
        "sum-rate": same,
        "proportional": asking(objective="proportional"),
        "min-rate": asking(objective="min-rate"),
        "least-power": asking(objective="least-power", min_rates=[1.0, 0.8, 0]),
        "efficiency": asking(objective="energy-efficiency,static_power=2"),
    },
    "limit": {
        "no limit": same,
        "targets": asking(min_rates=[1.0, 2.0, 0]),
        "cap": at_receiver("max_received", 1.0),
        "floor": at_receiver("min_received", 6.0),
    },
    "fading": {"no drops": same, "drops": in_drops(2), "long drops": in_drops(20)},
    "precision": {
        "double": same,
        "single": lambda problem: problem._replace(channels=problem.channels.to(torch.complex64)),
    },
}

_NOT_PASSIVE = {"lossy", "star", "blocks", "active", "tunable"}
_OBJECTIVES, _LIMITS = set(AXES["objective"]) - {"sum-rate"}, set(AXES["limit"]) - {"no limit"}
_PLAIN = _NOT_PASSIVE | _OBJECTIVES | _LIMITS
_PAPER = _PLAIN | {"wide", "cascaded", "pilots"}
_BY_DRAW = {"wide", "bits", "no drops", "drops"}
REFUSED = {
    "quasi-newton": set(),
    "uplink": {"active", "tunable", "min-rate", "least-power", "efficiency"} | _LIMITS,
    **dict.fromkeys(["relay", "admm", "centralized", "general admm"], _PAPER),
    **dict.fromkeys(["mrt", "zf", "rzf", "mmse", "general uplink"], _PLAIN),
    "textbook": _PLAIN | _BY_DRAW,
    "team": _NOT_PASSIVE | _LIMITS | _BY_DRAW | {"least-power", "efficiency"},
}
"""What each method does not take, as docs/surfaces.md says. Two words stand for a shipped model's weights."""
APART = [
    ({"tunable"}, {"own v", "cascaded", "wide", "drops"} | set(AXES["knowledge"]) - {"perfect"}),
    ({"wide"}, {"pilots", "covariance"}),
    ({"cascaded", "pilots"}, {"blocks", "active"}),
    ({"active"}, {"own v", "least-power", "efficiency", "variance", "covariance"} | _LIMITS),
]
"""Features that no method takes together."""
assert set(SOLVERS) <= set(REFUSED), "a method of the registry has not joined the rules"


class Case(NamedTuple):
    method: str
    features: tuple

    def __str__(self):
        unusual = [name for name, axis in zip(self.features, AXES.values(), strict=True) if name != next(iter(axis))]
        return ", ".join([self.method, *unusual])

    def problem(self):
        problem = None
        for name, axis in zip(self.features, AXES.values(), strict=True):
            problem = axis[name](problem)
        return problem

    def solve(self, problem, warm=None, **more):
        """`more` are options for the methods that have them."""
        options = dict(problem.options)
        theta, (*model, method) = options.pop("theta", None), self.method.split()
        options |= {name: x for name, x in more.items() if hasattr(SOLVERS[method], name)}
        tunable = options.pop("tunable", False)
        solver = load_model(*model, method, invariant=True, **options) if model else make_solver(method, **options)
        if tunable:
            solution = solver(as_tunable(problem.channels), warm=warm)
            return dataclasses.replace(solution, phi=torch.exp(1j * solution.variables))
        return solver(problem.channels, theta=theta, warm=warm)


def _takes(method, feature):
    """Long drops would only slow down the methods that solve each draw by itself."""
    return feature not in REFUSED[method] and (feature != "long drops" or method in DROP_METHODS)


def _goes_together(features):
    return not any(first & features and second & features for first, second in APART)


def cases(method):
    """A few cases in which every two features that the method takes meet. The greedy choice is seeded."""
    chance, axes = random.Random(method), [[name for name in axis if _takes(method, name)] for axis in AXES.values()]
    pairs = (pair for two in itertools.combinations(axes, 2) for pair in itertools.product(*two))
    unmet = {pair for pair in pairs if _goes_together(set(pair))}
    while unmet:
        choices = [list(set(axis) & set(min(unmet))) or axis for axis in axes]
        drawn = (tuple(map(chance.choice, choices)) for _ in itertools.count())
        tries = itertools.islice((features for features in drawn if _goes_together(set(features))), 40)
        best = max(tries, key=lambda features: len(unmet.intersection(itertools.combinations(features, 2))))
        unmet -= set(itertools.combinations(best, 2))
        yield Case(method, best)
