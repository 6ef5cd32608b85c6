"""Warm starts and given phases."""

import pytest
import torch
from torch.testing import assert_close

from tests.solvers.test_properties import EVERY_METHOD, solver
from tests.support import assert_sound, drawn, gaussian, uneven
from torchcf import Channels, InputError, QuasiNewton, solve
from torchcf.defaults import METHODS


@EVERY_METHOD
@pytest.mark.filterwarnings("ignore:with no phases to find")
def test_given_phases_are_kept_and_leave_the_network_without_an_irs(method):
    channels, theta = uneven(masked=True), gaussian(3, 5, seed=7).sgn()
    solution = solver(method, rounds=6)(channels, theta=theta, chunk=2)
    assert torch.equal(solution.theta, theta)
    assert_sound(channels, solution)
    h = channels.direct + torch.einsum("sm,skm,sbmn->sbkn", theta, channels.irs_ue, channels.bs_irs.conj())
    folded = Channels(h, power=channels.power, noise=channels.noise, weights=channels.weights, served=channels.served)
    assert_close(solution.sum_rate, solver(method, rounds=6)(folded).sum_rate)


def test_random_phases_follow_the_seed_and_the_bits():
    channels = drawn()
    first, again, other = (solve(channels, theta="random", seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.theta, again.theta) and not torch.equal(first.theta, other.theta)
    assert first.theta.mean().abs() < 0.2
    assert_sound(channels, solve(channels, "admm", theta="random", bits=2), 2)
    assert solve(channels, irs=False).sum_rate.mean() < first.sum_rate.mean() < solve(channels).sum_rate.mean()


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize("changes", [{}, {"surfaces": 0}, {"serving": 2}])
@pytest.mark.slow
def test_a_warm_run_stays_at_an_optimum_that_a_cold_one_is_far_from(method, changes):
    channels = drawn(**changes)
    best = solve(channels)
    warm, cold = (solve(channels, method, rounds=2, warm=start) for start in (best, None))
    assert_sound(channels, warm)
    assert_close(warm.sum_rate, best.sum_rate, rtol=1e-4, atol=0)
    assert cold.sum_rate.mean() < warm.sum_rate.mean()


def test_quasi_newton_never_falls_below_another_methods_result():
    channels = drawn(power="20 dBm")
    earlier = solve(channels, "relay", rounds=30)
    assert (solve(channels, rounds=1, warm=earlier).sum_rate >= earlier.sum_rate - 1e-9).all()


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_warm_start_meets_new_limits_and_masks(method):
    channels = uneven(masked=True)
    earlier = solve(channels.replace(served=None, power=10 * channels.power), rounds=5)
    assert_sound(channels, solve(channels, method, rounds=1, warm=earlier))


@pytest.mark.slow
def test_two_warm_rounds_a_step_follow_drifting_channels():
    def drift(x, seed):
        return 0.99 * x + (1 - 0.99**2) ** 0.5 * x.abs().square().mean(-1, True).sqrt() * gaussian(*x.shape, seed=seed)

    channels, kept = drawn(16, seed=3), []
    solution = solve(channels)
    for step in range(10):
        channels = channels.replace(
            direct=drift(channels.direct, 2 * step), irs_ue=drift(channels.irs_ue, 2 * step + 1)
        )
        solution = QuasiNewton(rounds=2)(channels, warm=solution)
        kept.append(solution.sum_rate.mean() / solve(channels).sum_rate.mean())
        assert solution.symbols.max() <= 2500
    assert min(kept) >= 0.993


@pytest.mark.parametrize(
    ("method", "given", "message"),
    [
        ("admm", {"theta": torch.ones(3, 4)}, "must be .S,M."),
        ("admm", {"theta": torch.full((5,), 2.0)}, "if it holds angles"),
        ("admm", {"theta": gaussian(5).sgn(), "bits": 1}, "off the 1-bit grid"),
        ("admm", {"theta": "random", "irs": False}, "no IRS"),
        ("zf", {"warm": solve(uneven(), "zf")}, "does not iterate"),
        ("relay", {"warm": "result.npz"}, "load_solution"),
        ("relay", {"warm": solve(uneven(users=2), "zf")}, "these channels need"),
        ("quasi-newton", {"warm": solve(uneven(elements=4), "zf")}, "M = 4"),
        ("quasi-newton", {"warm": solve(uneven(), rounds=1, surface="beyond-diagonal")}, "not one of the surface"),
    ],
)
def test_what_does_not_fit_is_refused(method, given, message):
    with pytest.raises(InputError, match=message):
        solve(uneven(), method, **given)
