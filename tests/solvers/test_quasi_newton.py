from itertools import combinations

import numpy as np
import pytest
import torch

from eval.exhaustive import exhaustive_rates, rounded_rates
from tests.pairs import exhaustive
from tests.support import assert_sound, drawn, gaussian
from torchcf import Channels, QuasiNewton, solve
from torchcf.defaults import METHODS


@pytest.mark.parametrize("preset", [exhaustive("paper"), "strong-irs"])
@pytest.mark.slow
def test_no_method_is_higher_and_the_rate_rises_with_power(preset):
    draws, rates = drawn(6, preset=preset), []
    for dbm in (-20, 0, 20, 40):
        channels = draws.replace(power=f"{dbm} dBm")
        rates.append(QuasiNewton()(channels).sum_rate.mean())
        for method in METHODS[1:]:
            assert rates[-1] >= solve(channels, method, rounds=30).sum_rate.mean() * (1 - 1e-7), (method, dbm)
    assert (torch.stack(rates).diff() > 0).all()


def test_more_starts_never_lose_and_help_when_users_outnumber_antennas():
    channels = drawn(8, stations=2, antennas=2, users=6)
    one, several = (QuasiNewton(starts=starts, rounds=150)(channels) for starts in (1, 6))
    assert_sound(channels, several)
    assert (several.sum_rate >= one.sum_rate - 1e-4).all()
    assert several.sum_rate.mean() > one.sum_rate.mean() + 0.05


def best_pair(channels):
    """Zero forcing at equal powers to the best two users of one BS with two antennas, and no surface."""
    h, snr = channels.direct[:, 0].numpy(), (channels.power / channels.noise[0]).item()
    rates = []
    for pair in map(list, combinations(range(h.shape[1]), 2)):
        gains = 1 / (abs(np.linalg.inv(h[:, pair])) ** 2).sum(1)
        rates.append(np.log2(1 + gains * snr / 2) @ channels.weights[pair].numpy())
    return np.max(rates, 0)


def test_a_slow_climb_out_of_interference_is_not_taken_for_convergence():
    channels = drawn(12, stations=1, antennas=2, users=8, power="40 dBm")
    assert (QuasiNewton()(channels).sum_rate.numpy() > 0.95 * best_pair(channels)).all()


def test_heavy_users_are_the_ones_served_when_users_outnumber_antennas():
    channels = drawn(12, stations=1, antennas=2, users=8, power="40 dBm", weights=(2, 2, 1, 1, 1, 1, 1, 1))
    assert QuasiNewton(irs=False)(channels).sum_rate.mean() > 0.99 * best_pair(channels).mean()


def test_orthogonal_users_get_water_filling_which_switches_the_weakest_off():
    gains = np.array([4, 2, 0.1])
    solution = QuasiNewton()(Channels(np.diag(np.sqrt(gains))[None], power=1, noise=1))
    powers = solution.w[0, 0].abs().square().sum(1)
    np.testing.assert_allclose(powers, [0.875 - 1 / 4, 0.875 - 1 / 2, 0], atol=1e-3)


def test_a_station_that_mostly_interferes_stays_below_full_power():
    gain = np.array([[100, 0], [5, 100]])  # BS 1 serves user 1 alone, and disturbs user 0, who weighs more.
    channels = Channels(np.sqrt(gain)[..., None], power=1, noise=1, weights=[2, 1], served=np.eye(2))
    power = np.linspace(0, 1, 10001)
    rates = 2 * np.log2(1 + 100 / (1 + 5 * power)) + np.log2(1 + 100 * power)
    solution = QuasiNewton()(channels)
    assert power[rates.argmax()] < 0.3
    assert solution.w[0, 1].abs().square().sum() == pytest.approx(power[rates.argmax()], abs=0.01)
    assert solution.sum_rate.item() == pytest.approx(rates.max(), abs=1e-4)


@pytest.mark.parametrize(("bits", "elements"), [(1, 6), (2, 3)])
@pytest.mark.slow
def test_few_bits_come_near_exhaustive_search(bits, elements):
    channels = drawn(6, stations=2, users=2, antennas=2, surfaces=1, elements=elements, irs_ue_gain_db=10)
    best, found = exhaustive_rates(channels, bits), QuasiNewton(bits=bits)(channels).sum_rate
    assert (found <= best + 1e-3).all()
    assert found.mean() >= 0.98 * best.mean()  # docs/solvers.md has the gap on more draws, with its interval.
    assert (best - found).median() < 1e-3


def test_few_bits_beat_one_rounding_with_a_refit():
    channels = drawn(8)
    assert QuasiNewton(bits=1)(channels).sum_rate.mean() > rounded_rates(channels, 1).mean() + 0.1


def test_twelve_rounds_send_few_symbols_whatever_the_antennas():
    counts = {int(QuasiNewton(rounds=12, tolerance=0)(drawn(1, antennas=n)).symbols) for n in (2, 8, 64)}
    assert len(counts) == 1
    assert counts.pop() <= 10_000
    assert not QuasiNewton(rounds=2)(drawn(stations=1)).symbols.any()


@pytest.mark.parametrize("channels", [drawn(stations=16, antennas=1, power="20 dBm"), drawn(users=12, antennas=2)])
def test_it_returns_the_best_design_that_it_has_seen(channels):
    rates = QuasiNewton(rounds=60, tolerance=0)(channels, trace=True).trace.sum_rate
    assert rates.diff().min() > -1e-8
    assert (rates[:, -1] > rates[:, 0]).all()


def test_with_more_users_than_antennas_it_is_level_with_wmmse():
    channels = Channels(gaussian(32, 1, 8, 4, seed=3), power=1000, noise=1)
    assert solve(channels).sum_rate.mean() >= 0.995 * solve(channels, "centralized", rounds=600).sum_rate.mean()
