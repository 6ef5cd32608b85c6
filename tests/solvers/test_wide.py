import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch.testing import assert_close

from tests import scorer
from tests.support import assert_sound, drawn, gaussian, uneven, wide
from torchcf import SINR, ZF, Channels, InputError, QuasiNewton, WeightedSumRate, load_model, solve

WIDE_METHODS = ["quasi-newton", "mrt", "zf", "rzf"]


def widened(channels):
    h, G, v = channels.direct, channels.bs_irs, channels.irs_ue
    return channels.replace(direct=h[:, None, :, :, None], bs_irs=G[:, None], irs_ue=v[:, None, ..., None, :])


@pytest.mark.parametrize("traits", [{}, {"own_v": True, "masked": True}, {"streams": 1, "antenna_limits": True}])
def test_the_rate_modules_agree_with_the_literal_scorer(traits):
    channels, theta = wide(**traits), gaussian(2, 4, seed=5).sgn()
    w = gaussian(2, 3, 2, 3, channels.streams, 3, seed=6)
    rates = scorer.rates(channels, w, theta.conj())
    np.testing.assert_allclose(WeightedSumRate()(channels, w, theta), rates @ channels.weights.numpy())
    np.testing.assert_allclose((1 + SINR()(channels, w, phi=theta.conj())).log2().sum(3).mean(1), rates)


@pytest.mark.parametrize("method", WIDE_METHODS)
@given(
    sizes=st.tuples(*[st.integers(1, 3)] * 5),
    traits=st.sets(st.sampled_from(["own_v", "masked", "antenna_limits"])),
    streams=st.sampled_from([None, 1]),
    bits=st.sampled_from([None, 2]),
    decibels=st.sampled_from([-40, 0, 60]),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
)
def test_any_wide_network_gives_a_sound_result(method, sizes, traits, streams, bits, decibels, dtype):
    channels = wide(2, *sizes, streams=streams, **dict.fromkeys(traits, True))
    channels = channels.replace(noise=channels.noise / 10 ** (decibels / 10)).to(dtype)
    solution = solve(channels, method, rounds=8, bits=bits)
    assert_sound(channels, solution, bits)
    assert solution.theta.shape == (2, 4)
    assert (solution.sum_rate > 0).all()


def test_one_user_gets_water_filling_over_subcarriers_and_eigenmodes():
    channels = wide(1, 4, 1, 1, 3, 2, elements=0, power=2.0, noise=1.0, weights=1.0)
    gains = torch.linalg.svdvals(channels.direct[0, :, 0, 0]).square().numpy().ravel()
    level = brentq(lambda level: np.maximum(level - 1 / gains, 0).sum() - 2, 0, 1e3)
    assert 0 < (level < 1 / gains).sum() < len(gains) - 1
    capacity = np.log2(np.maximum(level * gains, 1)).sum() / 4
    assert QuasiNewton()(channels).sum_rate.item() == pytest.approx(capacity, rel=1e-6)


def test_one_antenna_under_antenna_limits_gets_every_amplitude_in_phase():
    channels = uneven(stations=2, users=1, elements=0).replace(antenna_power=[[1, 2], [3, 0.1]])
    amplitude = (channels.direct[:, :, 0].abs() * channels.antenna_power.sqrt()).sum((1, 2))
    solution = QuasiNewton()(channels)
    assert solution.w.shape == channels.direct.shape
    assert_close(solution.rates[:, 0], (1 + amplitude**2 / channels.noise).log2())


@pytest.mark.parametrize("method", [*WIDE_METHODS, "admm"])
def test_one_subcarrier_and_one_antenna_give_the_narrow_result(method):
    narrow = uneven(own_v=True, masked=True)
    ours, theirs = solve(widened(narrow), method, rounds=20), solve(narrow, method, rounds=20)
    assert_close((ours.w[:, 0, :, :, 0], ours.theta, ours.rates), (theirs.w, theirs.theta, theirs.rates))


def test_equal_subcarriers_share_the_power_equally():
    one = widened(uneven(users=2))
    three = one.replace(**{name: getattr(one, name).repeat_interleave(3, 1) for name in ("direct", "bs_irs", "irs_ue")})
    assert_close(solve(three).sum_rate, solve(one.replace(power=one.power / 3)).sum_rate, rtol=1e-5, atol=0)


def test_zero_forcing_nulls_all_other_users_on_every_subcarrier():
    channels = wide(antennas=6, elements=0)
    a = torch.einsum("sfbkrn,sfbjdn->kjsfrd", channels.direct.conj(), ZF()(channels).w)
    assert a[~torch.eye(3, dtype=torch.bool)].abs().max() < 1e-9 * a.abs().max()


def test_the_default_beats_the_baselines_and_takes_every_option():
    channels = drawn(3, subcarriers=4, user_antennas=2, antennas=4, serving=3, antenna_limits=True, csi_error=0.01)
    solution = QuasiNewton(rounds=60)(channels)
    assert_close(solution.w, QuasiNewton(rounds=60)(channels.estimate).w)
    for method in WIDE_METHODS[1:]:
        assert (solution.sum_rate > solve(channels, method).sum_rate).all()
    for options in ({"starts": 2}, {"bits": 1}, {"warm": solution}, {"theta": solution.theta}):
        assert_sound(channels, other := solve(channels, rounds=60, **options), options.get("bits"))
        assert other.sum_rate.mean() > 0.85 * solution.sum_rate.mean()


@pytest.mark.parametrize("channels", [wide(user_antennas=1), wide(subcarriers=1), uneven().replace(antenna_power=1)])
def test_the_papers_family_names_the_method_that_takes_it(channels):
    for method in ("admm", "relay", "centralized"):
        with pytest.raises(InputError, match="use quasi-newton"):
            solve(channels, method)
    with pytest.raises(InputError, match="use quasi-newton"):
        load_model("general", "relay")(channels)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"streams": 3}, "streams is 3"),
        ({"power": 1, "antenna_power": 1}, "not both"),
        ({"antenna_power": np.ones((3, 2))}, "one number or 2×3"),
        ({"bs_irs": np.ones((2, 2, 2, 4, 3))}, "F=3"),
        ({"irs_ue": np.ones((2, 3, 3, 1, 4))}, "Nr=2"),
        ({"direct": np.ones((3, 2, 3, 2, 3))}, "S,F,B,K,Nr,Nt"),
        ({"side": [0, 1, 2]}, "to transmit"),
    ],
)
def test_bad_wide_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        wide().replace(**changes)


def test_more_streams_than_the_stations_have_antennas_are_refused():
    with pytest.raises(InputError, match="B·Nt = 1"):
        Channels(np.ones((1, 1, 1, 1, 2, 1)), power=1, noise=1, streams=2)
