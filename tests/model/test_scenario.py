import math

import pytest
import torch
from torch.testing import assert_close

from tests.support import drawn
from torchcf import InputError, Scenario

SITES = {
    "stations": 1, "users": 1, "surfaces": 1,
    "station_sites": [(0, 0)], "user_sites": [(30, 40)], "surface_sites": [(0, 20)],
}  # fmt: skip


def mean_db(x):
    return 10 * math.log10(x.abs().square().mean())


@pytest.mark.parametrize(("preset", "second_hop_db"), [("paper", -42), ("strong-irs", -10)])
def test_mean_gains_follow_the_path_loss(preset, second_hop_db):
    channels = drawn(2000, preset=preset, **SITES)
    assert mean_db(channels.direct) == pytest.approx(-32 - 30 * math.log10(50), abs=0.1)
    assert mean_db(channels.bs_irs) == pytest.approx(-32 - 20 * math.log10(20), abs=0.1)
    assert mean_db(channels.irs_ue) == pytest.approx(second_hop_db - 20 * math.log10(math.hypot(30, 20)), abs=0.1)
    assert_close((channels.power[0].item(), channels.noise[0].item()), (1e-3, 10**-11.4), atol=0, rtol=1e-9)


def test_rician_factor_is_the_power_of_the_mean_over_that_of_the_rest():
    channels = drawn(4000, rician_factor=3, **SITES)
    sight = channels.bs_irs.mean(0)
    assert mean_db(sight) - mean_db(channels.bs_irs - sight) == pytest.approx(10 * math.log10(3), abs=0.1)
    assert mean_db(channels.direct.mean(0)) < mean_db(channels.direct) - 25


def test_planar_array_has_the_phases_of_its_geometry():
    sites = SITES | {"surface_sites": [(0, 0, 0)], "user_sites": [(20, 30, 60)]}
    v = drawn(1, rician_factor=1e16, elements=6, element_rows=2, **sites).irs_ue.view(2, 3)
    assert_close((v[:, 1:] / v[:, :-1]).angle(), torch.full((2, 2), math.pi * 3 / 7).double(), atol=1e-6, rtol=0)
    assert_close((v[1] / v[0]).angle(), torch.full((3,), math.pi * 6 / 7).double(), atol=1e-6, rtol=0)


def test_default_stations_stand_on_the_four_corners():
    corners = drawn(station_sites=[(0, 0), (0, 100), (100, 100), (100, 0)])
    assert torch.equal(drawn().bs_irs, corners.bs_irs)


def test_the_seed_alone_decides_the_draws():
    state = torch.get_rng_state()
    assert torch.equal(drawn(seed=1).bs_irs, drawn(seed=1).bs_irs)
    assert not torch.equal(drawn(seed=1).bs_irs, drawn(seed=2).bs_irs)
    assert torch.equal(drawn(dtype=torch.complex64).direct, drawn().direct.to(torch.complex64))
    assert torch.equal(drawn(surfaces=0).direct, drawn().direct)
    assert torch.equal(state, torch.get_rng_state())


def test_estimation_error_sets_the_correlation_with_the_truth():
    channels = drawn(500, csi_error=0.36, **SITES)
    for name in ("direct", "bs_irs", "irs_ue"):
        truth, seen = (getattr(x, name).flatten() for x in (channels, channels.estimate))
        assert (truth.conj() @ seen).real / (truth.norm() * seen.norm()) == pytest.approx(0.8, abs=0.02)


def test_each_user_is_served_by_its_nearest_stations():
    served = drawn(users=2, user_sites=[(1, 30), (99, 70)], serving=2).served
    assert served[0].T.tolist() == [[True, True, False, False], [False, False, True, True]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"antenas": 4}, "did you mean 'antennas'"),
        ({"users": True}, "not yes or no"),
        ({"power": "20 dB"}, "such as '20 dBm'"),
        ({"streams": 2}, "more than user_antennas"),
        ({"users": 0}, "users is 0"),
        ({"noise": -84}, "greater than 0"),
        ({"weights": [1, 2]}, "weights has 2 entries"),
        ({"element_rows": 5}, "must divide"),
    ],
)
def test_bad_fields_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Scenario.preset("paper", **changes)


def test_subcarriers_are_correlated_as_the_delay_profile_says():
    profile = ((0, 0), (200e-9, -3))
    channels = drawn(4000, subcarriers=4, bandwidth=4e6, delay_profile=profile, rician_factor=0, **SITES)
    share = 1 / (1 + 10**0.3)
    expected = 1 - share + share * torch.tensor(-2j * math.pi * 1e6 * 200e-9).exp().item()
    for rows in (channels.direct.conj(), channels.bs_irs, channels.irs_ue.conj()):
        correlation = (rows[:, 1:] * rows[:, :-1].conj()).mean() / rows.abs().square().mean()
        assert correlation.item() == pytest.approx(expected, abs=0.02)
    assert mean_db(channels.direct) == pytest.approx(-32 - 30 * math.log10(50), abs=0.1)


def test_user_arrays_streams_antenna_limits_and_sides():
    channels = drawn(64, user_antennas=3, streams=2, antenna_limits=True, power="8 W", side="random")
    assert (channels.direct.shape, channels.streams) == ((64, 1, 4, 4, 3, 8), 2)
    assert (channels.antenna_power == 1).all() and channels.power is None
    assert 0.4 < channels.side.float().mean() < 0.6
    assert drawn(side="alternate").side[0].tolist() == [0, 1, 0, 1]
    v = drawn(1, rician_factor=1e16, user_antennas=2, **SITES).irs_ue[0, 0, 0]
    assert (v[1] / v[0]).angle().abs().tolist() == pytest.approx([math.pi * 20 / math.hypot(30, 20)] * 16)


def test_shadowing_and_blockage_scale_whole_links():
    plain, rough = drawn(500), drawn(500, shadowing_db=6, blockage=0.2)
    ratio = (rough.direct / plain.direct).real
    assert_close(ratio, ratio[..., :1].expand_as(ratio))
    assert (ratio == 0).float().mean() == pytest.approx(0.2, abs=0.02)
    assert (20 * ratio[ratio > 0].log10()).std() == pytest.approx(6, abs=0.2)
    assert drawn(irs_ue_per_station=True).irs_ue.shape == (4, 4, 4, 48)
    assert drawn(weight_spread_db=3).weights.std() > 0


def test_sites_fall_uniformly_in_their_boxes_and_wrap_round():
    plain = {"stations": 1, "users": 1, "antennas": 64, "surfaces": 0, "direct_gain_db": 0, "direct_exponent": 2}
    areas = {"station_area": [[0, 0, 10], [100, 60, 10]], "user_area": [[100, 60], [0, 0]]}

    def mean_square_length(**more):
        direct = Scenario(**plain | areas | more).draw(4000, seed=0).direct
        return (63 / direct.abs().square().sum(3)).mean().item()  # That is unbiased for 64 Rayleigh antennas.

    assert mean_square_length() == pytest.approx((100**2 + 60**2) / 6 + 100, rel=0.04)
    assert mean_square_length(wrap_around=True) == pytest.approx((100**2 + 60**2) / 12 + 100, rel=0.04)
    with pytest.raises(InputError, match="station_area"):
        Scenario(wrap_around=True)


def test_the_cell_free_preset_gives_each_user_ten_of_a_hundred_stations():
    channels = Scenario.preset("cell-free").draw(2, seed=0)
    assert channels.sizes == (2, 100, 40, 4, 0) and (channels.served.sum(1) == 10).all()
