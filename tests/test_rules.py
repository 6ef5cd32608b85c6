"""The rules that hold between features, for every method and every pair of features in `features.py`.

Every case is held to rules 1 and 5. The others take more or longer solves, so the cases take turns at them, and
`make test-all` runs them all.
"""

import functools
import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

from tests import scorer
from tests.features import DRAWS, REFUSED, cases
from tests.pairs import exhaustive
from tests.support import gaussian
from torchcf import Channels, GradientWarning, InputError, Scenario, effective_channel
from torchcf.model.channels import LEVELS, named_links
from torchcf.solvers.registry import SOLVERS

CASES = [case for method in REFUSED for case in cases(method)]
pytestmark = pytest.mark.filterwarnings("ignore:team is scored on")
SHORT = {"rounds": 3}
"""Enough for every part of a round to run, and too few for rounding errors to grow."""


def in_turn(turn, chosen=CASES, turns=8, short=False):
    def due(index, case):
        return index % turns == turn and (short or not is_slow(case))

    cases = [case if due(index, case) else exhaustive(case) for index, case in enumerate(chosen)]
    return pytest.mark.parametrize("case", cases, ids=str)


def is_slow(case):
    """Whether its optimum takes some seconds to find. Only `make test-all` waits for that."""
    features = set(case.features)
    return "floor" in features or ("no limit" not in features and bool({"min-rate", "bits", "pilots"} & features))


every_case = pytest.mark.parametrize("case", CASES, ids=str)


@functools.cache
def short_run(case):
    problem = case.problem()
    return problem, case.solve(problem, **SHORT)


def rounding(case):
    return {"rtol": 2e-3, "atol": 2e-3} if "single" in case.features else {"rtol": 1e-6, "atol": 1e-7}


def same_result(case):
    """A search stops near its optimum, wherever its path has led. A few fixed steps differ only by rounding."""
    searches = getattr(SOLVERS[case.method.split()[-1]], "tolerance", 0) and not case.method.startswith("general")
    return {"rtol": 0.01, "atol": 1e-3} if searches else rounding(case)


def remade(channels, change, **arguments):
    """With `change(name, link)` for each link of the truth and of the estimate."""

    def links(of):
        return {name: change(name, x) for name, x in named_links(of).items()}

    kept = {
        name: getattr(channels, name)
        for name in (*LEVELS, "served", "side", "estimate_error", "realizations", "prelog")
    }
    estimate = channels.estimate and Channels(**links(channels.estimate), power=1, noise=1)
    return Channels(**links(channels), **kept | arguments, estimate=estimate)


def user_axis(channels, name):
    return {"direct": -2, "irs_ue": -2, "cascaded": -3}[name] - channels.wide


def with_users(problem, order, weights=None):
    """With the receivers in a new `order`, in which one may come twice."""
    channels, index = problem.channels, torch.tensor(order)
    axes = {"noise": -1, "weights": -1, "served": 2, "side": 1, "estimate_error": 2}
    terms = {
        name: x.index_select(axis, index) for name, axis in axes.items() if (x := getattr(channels, name)) is not None
    }
    terms["weights"] = terms["weights"] * torch.tensor(weights or 1)
    moved = remade(
        channels, lambda name, x: x if name == "bs_irs" else x.index_select(user_axis(channels, name), index), **terms
    )
    lists = {name: [x[k] for k in order] for name, x in problem.options.items() if isinstance(x, list)}
    return problem._replace(channels=moved).asking(**lists)


# Rule 1.
@every_case
def test_a_draw_gives_the_same_alone_and_in_a_batch(case):
    problem, together = short_run(case)
    for draw in (0, DRAWS - 1) if "mask" in case.features and case.method.endswith("uplink") else (DRAWS - 1,):
        alone = case.solve(problem.drop(draw), **SHORT)
        assert_close(alone.rates, together.rates.chunk(DRAWS)[draw], **rounding(case))
        assert torch.equal(alone.feasible, together.feasible.chunk(DRAWS)[draw])
        if "no drops" not in case.features:
            assert_close(alone.hardening_rates[0], together.hardening_rates[draw], **rounding(case))


# Rule 2.
@in_turn(0, [case for case in CASES if "double" in case.features])
def test_a_gradient_changes_no_value_and_matches_central_differences(case):
    problem = case.problem()
    channels = problem.drop(1).channels
    options = {"tolerance": 1e-13} if case.method == "quasi-newton" else {"rounds": 3, "tolerance": 0}

    def solved(step, warm=None):
        def moved(name, x):
            return x + step * gaussian(*x.shape, seed=11)

        changed = remade(channels, moved, power=channels.power * (1 + step))
        return case.solve(problem._replace(channels=changed), warm, **options)

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", GradientWarning)
        try:
            solution = solved(step)
            (slope,) = torch.autograd.grad(solution.objective.sum(), step)
        except InputError as refusal:
            assert "gradient" in str(refusal) and case.method in str(refusal)
            return
    assert_close(solution.objective.detach(), solved(0.0).objective, rtol=1e-4, atol=1e-6)
    assert slope.isfinite()
    if not heard:  # The two sides go on from the optimum, or they might find other local optima.
        warm = solution if case.method == "quasi-newton" else None
        rise = (solved(1e-4, warm).objective - solved(-1e-4, warm).objective).sum().item()
        assert slope.item() == pytest.approx(rise / 2e-4, rel=0.01, abs=1e-4)


# Rule 3.
def with_an_idle_receiver(problem):
    added = with_users(problem, [0, 1, 2, 0], weights=[1, 1, 1, 0])
    lists = {
        name: [*x[:3], 0 if name == "min_rates" else None] for name, x in added.options.items() if isinstance(x, list)
    }
    return added.asking(**lists)


def with_a_zero_antenna(problem):
    channels, error = problem.channels, problem.channels.estimate_error
    error = pad(error, (0, 1, 0, 1)) if error is not None and error.ndim == 5 else error
    others = {"estimate_error": error}
    if channels.antenna_power is not None and channels.antenna_power.ndim:
        others["antenna_power"] = pad(channels.antenna_power, (0, 1), value=1)
    return problem._replace(
        channels=remade(channels, lambda name, x: x if name == "irs_ue" else pad(x, (0, 1)), **others)
    )


@in_turn(1, turns=12)
@pytest.mark.parametrize("add", [with_an_idle_receiver, with_a_zero_antenna])
def test_what_is_absent_changes_nothing(case, add):
    problem = case.problem().drop(1)
    plain, added = case.solve(problem), case.solve(add(problem))
    assert torch.equal(plain.feasible, added.feasible)
    assert_close(added.objective, plain.objective, **same_result(case))


@in_turn(2, [case for case in CASES if not {"active", "no irs", "tunable"} & set(case.features)])
def test_a_surface_of_no_gain_is_no_surface(case):
    problem = case.problem()
    dark = problem._replace(channels=remade(problem.drop(1).channels, lambda name, x: x if name == "direct" else 0 * x))
    options = {name: x for name, x in dark.options.items() if name not in ("theta", "bits", "surface")}
    without = case.solve(dark._replace(options=options | {"irs": False}))
    assert_close(case.solve(dark).objective, without.objective, rtol=0.01, atol=1e-3)


# Rule 4.
@in_turn(4, turns=5, short=True)
def test_units_change_nothing(case):
    (problem, plain), gain = short_run(case), 2.0**-20  # A power of two leaves every digit as it is.
    channels, options = problem.channels, {}
    error = None if channels.estimate_error is None else channels.estimate_error * gain**2
    scaled = remade(
        channels,
        lambda name, x: x if name == "bs_irs" else x * gain,
        noise=channels.noise * gain**2,
        estimate_error=error,
    )
    for name in problem.options.keys() & {"max_received", "min_received"}:
        options[name] = [x and x * gain**2 for x in problem.options[name]]
    assert_close(
        case.solve(problem._replace(channels=scaled).asking(**options), **SHORT).rates, plain.rates, **rounding(case)
    )


@in_turn(3, turns=12)
def test_the_order_of_the_users_changes_nothing_but_the_path_to_the_optimum(case):
    problem = case.problem().drop(1)
    plain, reordered = (case.solve(x, nudge="strength") for x in (problem, with_users(problem, [2, 0, 1])))
    assert_close(reordered.objective, plain.objective, **same_result(case))


# Rule 5.
@every_case
def test_a_result_is_finite_and_feasible_covers_every_constraint_on_the_truth(case):
    problem, solution = short_run(case)
    assert all(x.isfinite().all() for x in vars(solution).values() if isinstance(x, torch.Tensor))
    truth, surface = problem.channels, solution.settings["surface"]
    if truth.cascaded is not None:
        truth = case._replace(features=("narrow", *case.features[1:])).problem().channels
    size = truth.realizations
    sent = solution.w.abs().square().movedim(1 + truth.wide, 1).flatten(2).sum(2) / truth.power
    assert (sent.view(DRAWS, size, -1).mean(1) if "power_limit" in solution.settings else sent).max() <= 1 + 1e-5
    for draw in range(0, len(truth), size):
        own, w = truth.replace(realizations=1)[draw], solution.w[[draw]]
        phi = None if solution.phi is None else solution.phi[[draw]]
        own = own.replace(power=own.power.flatten(), noise=own.noise.flatten())
        rates, received = scorer.rates(own, w, phi, surface)[0], scorer.received(own, w, phi)[0, 2]
        np.testing.assert_allclose(solution.rates[draw], rates, **rounding(case))
        excesses = scorer.excesses(own, w, phi, surface)
        del excesses["power"]
        misses = [
            excesses.pop("surface", -1),  # It depends on the true channels, which an estimate does not give.
            *(
                1 - rate / target
                for rate, target in zip(rates, problem.options.get("min_rates", ()), strict=False)
                if target
            ),
            received / problem.options.get("max_received", [np.inf])[-1] - 1,
            1 - received / problem.options.get("min_received", [1e-30])[-1],
        ]
        assert max(excesses.values(), default=0) <= 1e-5
        assert max(misses) <= 2e-5 if solution.feasible[draw] else max(misses) > 0


# Rule 6.
@pytest.mark.parametrize(
    "knowledge",
    [
        {"csi_error": 0.1, "csi_error_known": True},
        {"csi_error": 0.1, "csi_error_known": True, "subcarriers": 2, "user_antennas": 2},
        {"pilots": {"length": 15, "estimator": "ls"}},
        {"pilots": {"length": 6, "estimator": "known"}},
        {"pilots": {"length": 4, "sequences": 2, "estimator": "known"}, "angular_spread": 10},
        {"pilots": {"length": 4, "sequences": 2, "estimator": "known"}},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "scene", [{}, {"irs_ue_per_station": True, "blockage": 0.3}, {"surfaces": 0, "serving": 1}], ids=str
)
def test_a_stated_error_is_the_error_that_is_made(knowledge, scene):
    sizes = {"stations": 2, "users": 3, "antennas": 2, "surfaces": 1, "elements": 4}
    channels = Scenario.preset("strong-irs", **sizes | scene | knowledge).draw(1500, seed=0, dtype=torch.complex128)
    phi = gaussian(1500, channels.sizes.elements).sgn() if channels.sizes.elements else None
    made = (effective_channel(channels, phi) - effective_channel(channels.estimate, phi)).abs().square()
    made, stated = made.mean((1, 4, 5) if channels.wide else 3), channels.estimate_error
    stated = stated if stated.ndim == 3 else stated.diagonal(0, 3, 4).real.mean(3)
    assert not made[stated == 0].any()
    assert (made / stated)[stated > 0].mean().item() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("wide", [{}, {"subcarriers": 2, "user_antennas": 2}])
def test_so_is_that_of_a_receiver_whose_path_by_the_surface_is_estimated(wide):
    knowledge = {"csi_error": 0.1, "csi_error_known": True, "receiver_sites": [[40, 70]]}
    test_a_stated_error_is_the_error_that_is_made(knowledge | wide, {})
