"""`team` and `textbook` against literal NumPy, closed forms and the solver for one draw."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from eval.known import FOLDER
from tests.model.test_drops import DOUBLE, SMALL
from tests.support import gaussian, uneven
from torchcf import Channels, InputError, Scenario, Team, load_channels, load_solution, save_solution, solve

pytestmark = pytest.mark.filterwarnings("ignore:team is scored on")
SHARINGS = pytest.mark.parametrize("sharing", ["none", "next", "all"])


def in_normal_units(channels):
    """The estimates (R,B,K,Nt), their errors and the mask of one drop."""
    gain = (channels.power[0] / channels.noise[0]).item()
    return (
        gain**0.5 * channels.estimate.direct.numpy(),
        gain * channels.estimate_error[0].numpy(),
        channels.served[0].numpy(),
    )


@pytest.mark.parametrize("precoder", ["mr", "lp-mmse", "l-mmse", "p-mmse", "mmse"])
def test_the_textbook_precoders_are_their_literal_formulas(precoder):
    channels = SMALL.draw(1, seed=1, **DOUBLE)
    (h, errors, served), gains = in_normal_units(channels), channels.covariance[0, :, :, 0, 0].real.numpy()
    v, joint = np.zeros_like(h), precoder in ("p-mmse", "mmse")
    for k in range(5):
        cluster = np.flatnonzero(served[:, k])
        for stations in [cluster] if joint else cluster[:, None]:
            heard = np.flatnonzero(served[stations].any(0)) if precoder in ("lp-mmse", "p-mmse") else range(5)
            noise = np.einsum("ab,bmn->ambn", np.eye(len(stations)), errors[stations][:, heard].sum(1) + 2 * np.eye(3))
            for r in range(20):
                columns = h[r, stations].transpose(0, 2, 1).reshape(-1, 5)
                matrix = columns[:, heard] @ columns[:, heard].conj().T + noise.reshape(len(columns), -1)
                own = columns[:, k] if precoder == "mr" else np.linalg.solve(matrix, columns[:, k])
                v[r, stations, k] = own.reshape(-1, 3)
    powers = (abs(v) ** 2).sum(3).mean(0)
    if joint:
        g, s = (gains * served).sum(0), powers.max(0) / powers.sum(0)
        most = [max(np.sqrt(s / g)[served[b]].sum() for b in np.flatnonzero(served[:, k])) for k in range(5)]
        scales = np.tile((g * s) ** -0.5 / most / powers.sum(0), (9, 1))
    else:
        scales = served * gains**0.5 / (served * gains**0.5).sum(1, keepdims=True) / np.where(served, powers, 1)
    w = solve(channels, "textbook", precoder=precoder).w / channels.power[0].sqrt()
    np.testing.assert_allclose(w, v * np.sqrt(scales)[:, :, None], atol=1e-8)


def test_maximum_ratio_has_its_closed_form_under_rayleigh_fading():
    gains = gaussian(3, 4).abs().square()
    direct, covariance = (
        gains.sqrt()[..., None] * gaussian(8000, 3, 4, 2, seed=1),
        gains[..., None, None] * torch.eye(2),
    )
    channels = Channels(direct, power=5, noise=1, realizations=8000, covariance=covariance)
    powers = 5 * gains.sqrt() / gains.sqrt().sum(1, keepdim=True)
    sinr = 2 * (powers * gains).sqrt().sum(0).square() / (powers.sum(1) @ gains + 1)
    assert_close(solve(channels, "textbook", precoder="mr").hardening_rates[0], (1 + sinr).log2(), rtol=0.03, atol=0)


@SHARINGS
@pytest.mark.parametrize(
    ("objective", "sizes"),
    [
        ("sum-rate", {"elements": 0, "masked": True}),
        ("sum-rate", {}),
        ("proportional", {"elements": 0}),
        ("min-rate", {"masked": True}),
        (lambda rates: -rates.reciprocal().sum(1), {"elements": 0, "users": 5}),
    ],
)
def test_with_no_fading_every_sharing_reaches_quasi_newton(sharing, objective, sizes):
    one = uneven(1, **sizes)
    team = solve(one[[0] * 20].replace(realizations=20), "team", sharing=sharing, objective=objective)
    assert team.objective[0].item() == pytest.approx(solve(one, objective=objective).objective.item(), rel=0.005)


def test_a_pass_round_the_ring_gives_the_precoders_and_sends_the_symbols_that_are_counted():
    channels = SMALL.draw(1, seed=1, **DOUBLE)
    solution, (h, errors, served) = solve(channels, "team"), in_normal_units(channels)
    powers, prices, scales = (x[0].numpy() for x in (solution.fit.powers, solution.fit.prices, solution.fit.scales))
    values, vectors = np.linalg.eigh(prices[:, None, None] * np.eye(3) + np.einsum("k,bkmn->bmn", powers, errors))
    root = vectors / np.sqrt(values)[:, None] @ vectors.conj().swapaxes(1, 2)
    u, gains = np.sqrt(powers)[:, None] * h.conj() @ root, {}
    for k in range(5):
        left = np.eye(5)
        for b in np.flatnonzero(served[:, k])[::-1]:
            weighted = u[:, b].conj().swapaxes(1, 2) @ left
            gains[b, k] = np.linalg.solve(np.eye(3) + weighted @ u[:, b], weighted)
            left = left - (left @ u[:, b] @ gains[b, k]).mean(0)
    message, sent, w = {}, 0, np.zeros_like(h[7])
    for b in range(9):
        sent += sum(residual.size for residual in message.values())
        for k in np.flatnonzero(served[b]):
            residual = message.pop(k, np.eye(5)[k])
            w[b, k] = scales[b, k] * root[b] @ (x := gains[b, k][7] @ residual)
            if served[b + 1 :, k].any():
                message[k] = residual - u[7, b] @ x
    np.testing.assert_allclose(solution.w[7] / channels.power[0].sqrt(), w, atol=1e-7)
    assert (solution.symbols == sent).all()


@pytest.mark.parametrize(
    ("sharing", "unmoved"), [("none", [0, 1, 2, 3, 5, 6, 7, 8]), ("next", [0, 1, 2, 3]), ("all", [])]
)
def test_an_estimate_reaches_only_the_stations_that_it_is_shared_with(sharing, unmoved):
    channels = SMALL.draw(1, seed=1, **DOUBLE)
    fitted, seen = solve(channels, "team", sharing=sharing), channels.estimate.direct.clone()
    seen[7, 4] *= 2j
    changed = channels.replace(estimate=channels.estimate.replace(direct=seen))
    before, after = (solve(x, "team", sharing=sharing, rounds=0, warm=fitted).w for x in (channels, changed))
    assert_close(before, fitted.w)
    moved = {b for b in range(9) if not torch.equal(before[:, b], after[:, b])}
    assert not moved & set(unmoved) and (sharing == "none" or max(moved) > 4) and (sharing != "all" or min(moved) < 4)


@SHARINGS
def test_a_fit_comes_back_from_its_file_and_serves_new_realizations(sharing, tmp_path):
    scenario = Scenario.preset("strong-irs", stations=3, antennas=2, elements=2, serving=2, realizations=200)
    halves = scenario.draw(2, seed=0).replace(realizations=100)
    old, new = (halves[[*range(first, first + 100), *range(first + 200, first + 300)]] for first in (0, 100))
    fitted, refitted = (solve(x, "team", sharing=sharing, rounds=3) for x in (old, new))
    save_solution(tmp_path / "fit.mat", fitted)
    applied = solve(new, "team", sharing=sharing, rounds=0, warm=load_solution(tmp_path / "fit.mat"))
    assert_close(applied.phi, fitted.phi)
    assert (applied.w.abs().square().sum((2, 3)).view(2, 100, 3).mean(1) <= new.power * (1 + 1e-5)).all()
    assert (applied.objective > 0.9 * refitted.objective).all()
    assert (solve(old, "team", sharing=sharing, rounds=2, warm=fitted).objective >= 0.999 * fitted.objective).all()


def test_more_sharing_gains_and_one_setting_of_a_surface_beats_random_phases():
    channels = Scenario.preset("strong-irs", antennas=2, elements=4, rician_factor=10, realizations=30).draw(1, seed=0)
    solutions = [Team(sharing=sharing, rounds=6)(channels, trace=True) for sharing in ("none", "next", "all")]
    rates = [solution.objective[0] for solution in solutions]
    assert rates == sorted(rates) and rates[1] > 1.1 * solve(channels, "team", theta="random").objective[0]
    assert all((solution.phi == solution.phi[0]).all() for solution in solutions)
    assert_close(solutions[1].trace.hardening[:, -1], solutions[1].hardening_rates.sum(1))


def test_few_realizations_are_warned_of():
    with pytest.warns(UserWarning, match="flatters"):
        solve(SMALL.draw(1, seed=0), "team", rounds=1)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda c: solve(c.replace(realizations=10), "team"), "at least 20"),
        (lambda c: solve(c.replace(realizations=1), "textbook"), "at least 20"),
        (lambda c: Team()(c, chunk=30), "split a drop"),
        (lambda c: solve(c.replace(noise=torch.linspace(1, 2, 40)), "team"), "noise changes within a drop"),
        (lambda c: solve(c, "team", rounds=0), "give that result as warm"),
        (lambda c: solve(c, "team", warm=solve(c, "mrt")), "a result of its own"),
        (lambda c: solve(c, "team", warm=solve(c[:20], "team")), "is for"),
        (lambda c: solve(c[20:], "team", warm=solve(c[:20], "team")), "other clusters"),
        (lambda c: solve(c, "team", rounds=0, warm=solve(c, "team", sharing="all")), "fitted for the sharing all"),
        (lambda c: solve(c, "team", objective="energy-efficiency,static_power=1"), "takes no energy"),
        (lambda c: solve(c, "team", min_rates=1), "no option 'min_rates'"),
        (lambda c: solve(c, "textbook", bits=2), "no bits"),
        (
            lambda c: solve(c.replace(power=torch.ones((), requires_grad=True)), "team").objective.sum().backward(),
            "no gradient",
        ),
    ],
)
def test_what_a_drop_method_cannot_do_is_named(work, message):
    with pytest.raises(InputError, match=message):
        work(SMALL.draw(2, seed=0))


@pytest.mark.slow
def test_on_a_network_of_real_size_one_pass_beats_the_book_for_a_fifth_of_the_backhaul():
    channels = Scenario.preset("demir", realizations=20).draw(1, seed=0)
    team, book = solve(channels, "team", rounds=4), solve(channels, "textbook")
    assert team.hardening_rates.sum() > book.hardening_rates.sum() and team.symbols[0] < book.symbols[0] / 5


@pytest.mark.skipif(not (FOLDER / "drops").is_dir(), reason="needs the channels with known results")
@pytest.mark.parametrize("name", ["small", pytest.param("surface", marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_the_known_drops(name):
    channels, peers = load_channels(FOLDER / f"drops/{name}.npz", **DOUBLE), np.load(FOLDER / f"drops/{name}.peer.npz")
    for key, expected in peers.items():
        first, _, second = key.partition(", ")
        if second in ("", "ergodic"):
            solution = solve(channels, "textbook", precoder=first)
            rates = (solution.ergodic_rates if second else solution.hardening_rates)[0].numpy()
            assert rates.sum() == pytest.approx(expected.sum(), rel=0.03)
            assert first == "mr" or np.allclose(rates, expected, rtol=0, atol=1e-4)
            continue
        options = {"irs": False} if second == "no surface" else {"objective": second}
        rates = solve(channels, "team", sharing=first, **options).hardening_rates[0].numpy()
        assert rates.min() >= 0.98 * expected.min() if second == "min-rate" else rates.sum() >= 0.995 * expected.sum()


@SHARINGS
def test_with_no_fading_the_team_serves_the_users_that_quasi_newton_does(sharing):
    channels = uneven(6, stations=1, users=6, antennas=3, elements=0).replace(power=300)
    team = solve(channels[torch.arange(6).repeat_interleave(20)].replace(realizations=20), "team", sharing=sharing)
    assert (team.objective[::20] > 0.995 * solve(channels).objective).all()


@pytest.mark.parametrize("objective", ["sum-rate", "min-rate", "proportional"])
def test_a_drop_in_which_nobody_is_served_has_no_rate(objective):
    channels = SMALL.draw(1, seed=0).replace(served=torch.zeros(9, 5))
    assert not solve(channels, "team", objective=objective).hardening_rates.any()


def test_a_warm_start_serves_a_user_who_was_off():
    channels = SMALL.draw(1, seed=1, **DOUBLE)
    warm = solve(channels.replace(weights=[1, 0, 1, 1, 1]), "team")
    assert solve(channels, "team", warm=warm).objective[0] > 0.999 * solve(channels, "team").objective[0]


def test_a_surface_that_carries_all_the_signal_settles_where_its_own_phases_do():
    sizes = {"stations": 2, "users": 3, "antennas": 2, "surfaces": 1, "elements": 6}
    channels = Scenario.preset("strong-irs", **sizes, realizations=20, rician_factor=10).draw(2, seed=3, **DOUBLE)
    solution = solve(channels := channels.replace(direct=0 * channels.direct), "team", sharing="all")
    held = solve(channels, "team", sharing="all", theta=solution.theta[::20])
    assert solution.converged.all() and (solution.objective > 0.995 * held.objective).all()


@pytest.mark.parametrize("options", [{"method": "textbook", "precoder": "l-mmse"}, {"method": "team", "rounds": 5}])
def test_with_antennas_to_spare_each_decade_of_power_gains_its_bits_up_to_100_db(options):
    channels = Channels(gaussian(20, 2, 2, 5), power=1, noise=1, realizations=20)
    low, high = (solve(channels.replace(power=power), **options).ergodic_rates.sum().item() for power in (1e4, 1e10))
    assert options["method"] == "textbook" or high - low == pytest.approx(2 * 6 * np.log2(10), rel=0.02)
    assert high > low + 20
