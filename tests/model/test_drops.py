"""Drops in channels and scenarios, and their two rates."""

import numpy as np
import pytest
import scipy.integrate
import torch
from torch.testing import assert_close
from torch.utils.data import default_collate

from tests.support import doubted, gaussian, uneven, wide
from torchcf import Channels, InputError, Pilots, Scenario, effective_channel, solve
from torchcf.model.geometry import local_scattering

DOUBLE = {"dtype": torch.complex128}
SMALL = Scenario.preset(
    "demir",
    stations=9,
    users=5,
    antennas=3,
    station_area=[[0, 0, 10], [300, 300, 10]],
    user_area=[[0, 0], [300, 300]],
    pilots={"length": 2},
    realizations=20,
)


def second_moments(x):
    return torch.einsum("sbkm,sbkn->bkmn", x, x.conj()) / len(x)


def assert_same_matrices(found, stated, within):
    assert ((found - stated).norm(dim=(2, 3)) <= within * stated.norm(dim=(2, 3))).all()


@pytest.mark.parametrize(("count", "rows", "degrees"), [(4, 1, 15), (24, 1, 20), (6, 2, 5)])
def test_local_scattering_is_the_integral_over_the_scatterers(count, rows, degrees):
    azimuth, elevation, spread = 0.7, -0.3, np.radians(degrees)
    way = torch.tensor([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    turn, tilt = np.meshgrid(*[offsets := np.linspace(-7, 7, 801)] * 2)
    phase = (count // rows - 1) * np.sin(azimuth + spread * turn) * np.cos(elevation + spread * tilt)
    phase = np.pi * (phase + (rows - 1) * np.sin(elevation + spread * tilt))
    density = np.exp(1j * phase - (turn**2 + tilt**2) / 2) / (2 * np.pi)
    expected = scipy.integrate.simpson(scipy.integrate.simpson(density, x=offsets), x=offsets)
    assert local_scattering(way, spread, count, rows, 0.5)[-1, 0].item() == pytest.approx(expected, abs=1e-5)


def test_a_drop_has_the_covariance_and_the_error_that_it_states():
    channels = SMALL.replace(realizations=3000, blockage=0.2).draw(2, seed=0, **DOUBLE)[3000:]
    assert_same_matrices(second_moments(channels.direct), channels.covariance[0], 0.08)
    assert_same_matrices(second_moments(channels.direct - channels.estimate.direct), channels.estimate_error[0], 0.08)
    # The least error leaves nothing that the estimate could still explain.
    assert_same_matrices(
        second_moments(channels.estimate.direct) + channels.estimate_error[0], channels.covariance[0], 0.08
    )


def test_drops_have_the_sites_of_the_draws_of_their_seed_and_new_fading():
    plain = Scenario.preset("cell-free", stations=12, users=4, serving=3, side="random")
    channels, single = plain.replace(realizations=4).draw(3, seed=2), plain.draw(3, seed=2)
    assert (len(channels), channels.drops, channels.covariance.shape) == (12, 3, (3, 12, 4, 4, 4))
    assert torch.equal(channels.served, single.served.repeat_interleave(4, 0))
    assert torch.equal(channels.side, single.side.repeat_interleave(4, 0))
    assert len(channels.direct[:, 0, 0, 0].sgn().real.unique()) == 12


def test_each_station_serves_the_strongest_user_of_each_sequence():
    channels = SMALL.draw(1, seed=3, **DOUBLE)
    gains, sequences = channels.covariance[0, :, :, 0, 0].real.numpy(), [0, 1]
    for user in range(2, 5):
        heard = gains[gains[:, user].argmax(), :user]
        sequences.append(int(np.argmin([heard[np.equal(sequences, t)].sum() for t in (0, 1)])))
    served = gains == gains.max(0)
    for b, t in np.ndindex(9, 2):
        served[b, (gains[b] * np.equal(sequences, t)).argmax()] = True
    assert (channels.served.numpy() == served).all() and channels.prelog == 1 - 2 / 200


def test_known_is_the_same_estimator_whether_white_fading_comes_as_a_covariance_or_not():
    scenario = Scenario(surfaces=0, pilots={"length": 2, "estimator": "known"})
    channels, statistics = scenario._truth(5, 0, statistics=True)
    pilots, covariance = Pilots(2, estimator="known"), statistics.variance[..., None] * torch.eye(8)
    white, general = pilots._estimated(channels, statistics, 0), pilots(channels.replace(covariance=covariance), 0)
    assert_close(general.estimate.direct, white.estimate.direct, atol=0, rtol=1e-7)
    assert_close(general.estimate_error[..., 0, 0].real, white.estimate_error, atol=0, rtol=1e-7)


def test_the_sequences_of_least_squares_stay_within_a_drop():
    channels = Channels(gaussian(40, 2, 3, 2), power=1, noise=1, realizations=20)
    seen = Pilots(2, estimator="ls")(channels, seed=0).estimate.direct[:, 0, :, 0]
    partners = (seen[:, :2] == seen[:, 2:]).view(2, 20, 2)
    assert partners.any(2).all() and (partners == partners[:, :1]).all()


def test_slices_and_batches_keep_drops_whole():
    channels = SMALL.draw(3, seed=0)
    again = default_collate([channels[40:], channels[list(range(20))]])
    for name in ("covariance", "estimate_error", "served"):
        parts = getattr(channels, name).chunk(3)
        assert torch.equal(getattr(again, name), torch.cat([parts[2], parts[0]]))
    halves = channels.replace(realizations=10)
    assert torch.equal(halves[30:40].covariance, channels.covariance[1:2])
    assert torch.equal(halves.replace(realizations=20).covariance, channels.covariance)
    for draws in (0, slice(10), slice(10, 30), slice(None, None, 3)):
        with pytest.raises(InputError, match="split a drop"):
            channels[draws]


def test_receivers_join_a_drop():
    channels = SMALL.add_receivers(SMALL.draw(2, seed=0, **DOUBLE), [[100, 100]], seed=0)
    assert_same_matrices(second_moments(channels[20:].direct)[:, 5:], channels.covariance[1, :, 5:], 1e-9)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: uneven(5).replace(realizations=2), "does not divide"),
        (lambda: uneven(4).replace(covariance=-torch.eye(2).expand(3, 3, 2, 2)), "positive semidefinite"),
        (lambda: SMALL.draw(2, seed=0).replace(realizations=40), "that of 2 drops"),
        (lambda: uneven(4).replace(prelog=1.5), "prelog"),
        (lambda: SMALL.replace(coherence=2), "leaves no data"),
        (lambda: SMALL.replace(pilots=None), "follows from the pilots"),
    ],
)
def test_what_makes_no_drop_is_named(work, message):
    with pytest.raises(InputError, match=message):
        work()


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (doubted(uneven(6, masked=True)), {"method": "mmse"}),
        (uneven(6), {"surface": "active,power=3,noise=0.2"}),
        (wide(6), {"surface": "star"}),
        (uneven(6), {"method": "admm", "irs": False}),
    ],
)
def test_the_rates_of_a_drop_are_the_literal_means(channels, options):
    channels = channels.replace(realizations=3, prelog=0.8)
    solution = solve(channels, rounds=3, **options)
    rows, w = effective_channel(channels, solution.phi).numpy(), solution.w.numpy()
    if not channels.wide:
        rows, w = rows[:, None, :, :, None], w[:, None, :, :, None]
    gains, expected = np.einsum("sfbkrn,sfbjdn->sfkjrd", rows, w), np.zeros((2, 3))
    for drop, f, k in np.ndindex(2, rows.shape[1], 3):
        draws = slice(3 * drop, 3 * drop + 3)
        a, eye = gains[draws, f, k], np.eye(rows.shape[4])
        total, mean = np.einsum("sjrd,sjqd->rq", a, a.conj()) / 3 + channels.noise[k].item() * eye, a[:, k].mean(0)
        if "active" in str(options):
            total += 0.2 * (channels.irs_ue[draws, k] * solution.phi[draws]).abs().square().sum(1).mean().item()
        ratio = np.linalg.det(total) / np.linalg.det(total - mean @ mean.conj().T)
        expected[drop, k] += 0.8 * np.log2(ratio.real) / rows.shape[1]
    np.testing.assert_allclose(solution.hardening_rates, expected, atol=1e-9)
    assert_close(solution.ergodic_rates, 0.8 * solution.rates.view(2, 3, 3).mean(1))
    assert_close(solution.rates, solve(channels.replace(realizations=1), rounds=3, **options).rates)


@pytest.mark.parametrize("options", [{"method": "rzf"}, {"tolerance": 1e-13}])
def test_the_hardening_bounds_have_their_gradient(options):
    channels, way = uneven(4, elements=0).replace(realizations=2), gaussian(4, 3, 3, 2, seed=5)

    def bounds(step):
        return solve(channels.replace(direct=channels.direct + step * way), **options).hardening_rates.sum()

    (slope,) = torch.autograd.grad(bounds(step := torch.zeros((), dtype=torch.float64, requires_grad=True)), step)
    assert slope.item() == pytest.approx((bounds(1e-3) - bounds(-1e-3)).item() / 2e-3, rel=0.01)


def test_known_warns_of_a_covariance_that_is_not_that_of_the_realizations():
    channels, pilots = SMALL.replace(realizations=100).draw(1, seed=0), Pilots(2, estimator="known")
    pilots(channels, seed=0)
    for covariance in (channels.covariance.conj(), 10 * channels.covariance):
        with pytest.warns(UserWarning, match="not that of these realizations"):
            pilots(channels.replace(covariance=covariance), seed=0)
