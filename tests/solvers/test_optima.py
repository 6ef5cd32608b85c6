"""Networks on which a plain climb stops far below a design that is easy to find."""

from itertools import combinations

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from eval import census
from tests.pairs import each, quickly
from tests.support import assert_sound, drawn, gaussian, uneven
from torchcf import Channels, solve
from torchcf.solvers.uplink import selection


def best_zero_forcing(h, snr):
    """Equal powers to the best set of users, by exhaustive search."""
    rates = []
    for size in range(1, min(h.shape[1:]) + 1):
        for users in map(list, combinations(range(h.shape[1]), size)):
            gains = 1 / (abs(np.linalg.pinv(h[:, users])) ** 2).sum(1)
            rates.append(np.log2(1 + gains * snr / size).sum(1))
    return np.max(rates, 0)


@pytest.mark.parametrize(("users", "antennas", "decibels"), [(2, 2, 40), (4, 4, 30), (8, 8, 30), (8, 4, 30)])
def test_rayleigh_draws_are_level_with_zero_forcing_to_the_best_set(users, antennas, decibels):
    h, snr = gaussian(40, 1, users, antennas, seed=11), 10 ** (decibels / 10)
    ours, bound = solve(Channels(h, power=snr, noise=1)).sum_rate.numpy(), best_zero_forcing(h[:, 0].numpy(), snr)
    assert ours.mean() > 0.995 * bound.mean()
    assert (ours > 0.97 * bound).all()


def test_of_two_users_with_one_channel_one_is_served():
    h = gaussian(5, 1, 1, 4).expand(-1, -1, 2, -1)
    alone = (1 + 1000 * h[:, 0, 0].abs().square().sum(1)).log2()
    assert_close(solve(Channels(h, power=1000, noise=1)).sum_rate, alone, rtol=1e-6, atol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_real_channels_leave_the_saddle_of_real_phases(dtype):
    channels = census.TRAITS["real channels"][1](drawn(8, dtype=dtype))
    turned = channels.replace(irs_ue=channels.irs_ue * gaussian(48).sgn())  # The same network, with no symmetry.
    assert solve(channels).sum_rate.mean() > 0.99 * solve(turned).sum_rate.mean()


def test_a_very_loud_network_is_level_with_a_warm_start_from_less_power():
    channels = drawn(6, users=6, antennas=1, distance=10, power="60 dBm")
    cold, warm = solve(channels), solve(channels, warm=solve(channels.replace(power="10 dBm")))
    assert cold.converged.all()
    assert cold.sum_rate.mean() > 0.995 * warm.sum_rate.mean()


def test_min_rate_gives_two_users_one_each_of_two_equal_subcarriers():
    h = gaussian(4, 1, 1, 1, 1, 1).expand(-1, 2, 1, 2, 1, 1)
    apart = (1 + 5000 * h[:, 0, 0, 0, 0, 0].abs().square()).log2() / 2
    assert_close(solve(Channels(h, power=1e4, noise=1), objective="min-rate").objective, apart, rtol=1e-3, atol=0)


@each(rounds=[1, 8, 500], surface=["passive", "lossy"])
@pytest.mark.slow
def test_a_result_of_few_bits_never_falls_as_its_own_warm_start(rounds, surface):
    channels = drawn(users=6, antennas=2)
    first = solve(channels, bits=1, surface=surface)
    again = solve(channels, bits=1, surface=surface, rounds=rounds, warm=first)
    assert_sound(channels, again, 1)
    assert (again.sum_rate >= first.sum_rate - 1e-9).all()


def test_a_short_run_chooses_who_is_served_at_once():
    channels = drawn(8, users=12, antennas=2, power="20 dBm")
    assert solve(channels, rounds=6).sum_rate.mean() > 0.91 * solve(channels).sum_rate.mean()


@pytest.mark.parametrize("masked", [False, True])
def test_each_switch_of_rank_one_gives_the_rate_of_the_set_that_it_leads_to(masked):
    h = uneven(1, users=5).direct[0].transpose(0, 1).flatten(1)
    heard = [h * (gaussian(6, seed=k).real > -0.5) for k in range(5)] if masked else [h]
    gains, weights = torch.stack([x @ x.mH for x in heard])[None], torch.linspace(1, 2, 5).double()[None]
    on = torch.tensor([[True, False, True, True, False]])
    for stream, rate in enumerate(selection._switched(gains, weights, on)[0]):
        users = [k for k in range(5) if bool(on[0, k]) != (k == stream)]
        inverses = torch.linalg.inv(torch.eye(len(users)) + gains[0][:, users][:, :, users] / len(users))
        errors = torch.stack([inverses[k * masked, i, i].real for i, k in enumerate(users)])
        assert_close(rate, -weights[0, users] @ errors.log())


@pytest.mark.parametrize("decibels", [10, 30])
def test_draws_that_need_no_search_lose_nothing_without_it(decibels, monkeypatch):
    channels = Channels(gaussian(64, 1, 4, 5), power=10 ** (decibels / 10), noise=1)
    in_doubt, verdicts = selection.in_doubt, []
    screened = solve(channels).sum_rate

    def always(links, at):
        verdicts.extend(in_doubt(links, at).tolist())
        return torch.ones_like(at.value, dtype=torch.bool)

    monkeypatch.setattr(selection, "in_doubt", always)
    assert_close(screened, solve(channels).sum_rate, rtol=1e-6, atol=0)
    assert set(verdicts) == {False, True}


@pytest.mark.parametrize("index", quickly(range(len(census.TRAITS)), 0, 1))
@pytest.mark.slow
def test_a_network_of_each_trait_of_the_census_is_within_3_per_cent_of_the_best(index):
    assert census.entry(list(census.TRAITS)[index], 0, seed=0).gap < 3


def test_of_starts_that_reach_one_optimum_rounding_does_not_choose():
    options = {"rounds": 40, "bits": 2, "tolerance": 1e-3, "starts": 2}
    channels = uneven(5, masked=True)
    assert solve(channels, **options).rounds.tolist() == [solve(channels[s], **options).rounds.item() for s in range(5)]
