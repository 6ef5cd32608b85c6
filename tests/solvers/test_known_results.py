"""Channels with known results. They are not part of the project; without them these tests skip."""

import math

import numpy as np
import pytest
import torch

from eval.known import FOLDER, ON_STRONG_IRS, options_of
from tests.pairs import exhaustive, quickly
from tests.support import assert_sound
from torchcf import load_channels, load_model, solve
from torchcf.defaults import METHODS

NAT = 1 / math.log(2)
TWELVE_ROUNDS = {"paper": 16.10, "strong_irs": 25.05, "street_canyon": 59.95, "loud": 64.8, "crowded": 69}
CONVERGED = {
    "paper": 16.10, "strong_irs": 25.25, "street_canyon": 60.02, "loud": 65.07, "crowded": 74.7, "thin": 58.75,
    "overloaded": 36.45, "lai2026": 30.35, "guo2020": 0.9364 * NAT,
}  # fmt: skip
FIRST = ("paper", "strong_irs", "guo2020", "lai2026", "street_canyon")
RELEASED = [
    ({"starts": 8}, (16.104, 25.303, 0.9591 * NAT, 31.215, 60.031)),
    ({"bits": 3}, (16.098, 25.133, 0.9284 * NAT, 29.900, 60.003)),
    ({"bits": 2}, (16.081, 24.786, 0.9043 * NAT, 28.635, 59.925)),
    ({"bits": 1}, (16.020, 23.566, 0.8131 * NAT, 24.179, 59.625)),
]
WITH_IRS = (*FIRST, "loud", "crowded", "thin")
GENERAL = {
    "admm": dict(zip(WITH_IRS, (16.09, 24.7, 1.335, 26.9, 53.7, 63.1, 56.7, 39.3), strict=True)),
    "relay": dict(zip(WITH_IRS, (16.10, 25.0, 1.336, 29.0, 52.4, 61.5, 62.9, 57.8), strict=True)),
}
UNROLLED = 16.102, 24.95, 60.02, 64.84, 71.8, 58.42, 35.93, 27.2, 1.355
SYMBOLS = 2748, 2748, 11388, 2748, 10044, 13740, 0, 26896, 0
POWER = {
    "power_global": 0.05405, "power_kumar": 26.85, "power_wu_alternating": 0.1385e-3, "power_wu_two_stage": 0.090,
    "ee_tervo": 0.3789, "ee_liu": 4.48, "qos_comp": 10.55, "qos_own_irs": 14.88,
}  # fmt: skip
BEST_KNOWN = {
    "wide/zhang_dai": 2.7908, "wide/perovic": 9.3469, "wide/zhao": 15.168, "wide/multicell": 76.854,
    "wide/rwmmse": 81.594, "wide/bjornson2": 8.5802, "wide/pham": 4.2451, "wide/taps": 24.439,
    "surfaces/active_weak": 43.85, "surfaces/active_strong": 44.01, "surfaces/bd_symmetric": 28.850,
    "surfaces/bd_groups": 8.017, "surfaces/star": 6.909, "surfaces/star_coupled": 48.42, "surfaces/lossy": 2.2608,
    "surfaces/fair_jiang": 0.3782, "surfaces/fair_global": 3.9868,
}  # fmt: skip

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER.is_dir(), reason="set TORCHCF_CHANNELS to the folder of channel files"),
]


def solved(name, method, model=None, **options):
    channels = load_channels(FOLDER / f"{name}.npz", dtype=torch.complex128)
    solution = load_model(model, method)(channels) if model else solve(channels, method, **options)
    assert_sound(channels, solution, options.get("bits"))
    return solution


RATES = [
    ("paper", "admm", {"rounds": 30}, 16.09),
    ("strong_irs", "admm", {"rounds": 30}, 23.6),
    ("lai2026", "admm", {"rounds": 200}, 28.33),
    ("guo2020", "centralized", {}, 0.930 * NAT),
    ("guo2020", "centralized", {"irs": False}, 0.995 * 0.58132 * NAT),
    *((name, "quasi-newton", {}, least) for name, least in CONVERGED.items()),
    *((name, "quasi-newton", {"rounds": 12}, least) for name, least in TWELVE_ROUNDS.items()),
    *(
        (name, "quasi-newton", options, 0.998 * x)
        for options, row in RELEASED
        for name, x in zip(FIRST, row, strict=True)
    ),
    *((name, method, {"model": "general"}, x) for method, row in GENERAL.items() for name, x in row.items()),
    ("crowded", "quasi-newton", {"rounds": 6}, 69),
    ("paper", "relay", {"rounds": 30}, 16.10),
    ("strong_irs", "relay", {"rounds": 30}, 24.4),
    ("lai2026", "relay", {"rounds": 30}, 28.33),
    ("strong_irs", "admm", {"model": "strong-irs"}, 23.75),
    ("strong_irs", "relay", {"model": "strong-irs"}, 24.3),
]


def is_quick(name, _, options, __):
    """`make test` tries every method on one file, and twelve rounds of the default on the others."""
    return (name == "strong_irs" and options.keys().isdisjoint({"starts", "bits"})) or options == {"rounds": 12}


@pytest.mark.parametrize(
    ("name", "method", "options", "least"), [case if is_quick(*case) else exhaustive(*case) for case in RATES], ids=str
)
def test_mean_rate(name, method, options, least):
    assert solved(name, method, **options).sum_rate.mean() >= least


@pytest.mark.parametrize(("name", "least", "symbols"), list(zip(CONVERGED, UNROLLED, SYMBOLS, strict=True)))
def test_the_general_uplink_reaches_its_rate_within_its_backhaul(name, least, symbols):
    solution = solved(name, "uplink", "general")
    assert solution.sum_rate.mean() >= least
    assert solution.symbols.max() <= 1.1 * symbols


@pytest.mark.parametrize("name", quickly(POWER, "power_global", "ee_tervo"))
def test_power_problems_reach_the_best_known_on_the_draws_that_the_peer_solved(name):
    options = options_of(f"power/{name}") | {"starts": 8 if name.startswith("qos") else 1}
    solution, peer = solved(f"power/{name}", "quasi-newton", **options), np.load(FOLDER / f"power/{name}.peer.npz")
    mean = solution.objective[solution.feasible].mean()
    assert mean <= POWER[name] if name.startswith("power") else mean >= POWER[name]
    assert solution.feasible.tolist() == peer["feasible"].astype(bool).tolist()


@pytest.mark.parametrize(
    ("name", "least", "mmse"),
    [
        exhaustive("four", 431.65, 395.06),
        exhaustive("single", 471.45, 444.01),
        ("sparse", 139.12, 130.09),
        exhaustive("book", 354.2, 347.23),
        exhaustive("reuse", 62.85, 61.29),
    ],
)
def test_clusters_reach_their_rates(name, least, mmse):
    channels = load_channels(FOLDER / f"clusters/{name}.npz", dtype=torch.complex128)
    best, layers, textbook = (solve(channels, method).sum_rate for method in ("quasi-newton", "uplink", "mmse"))
    assert best.mean() >= least and textbook.mean().item() == pytest.approx(mmse, abs=0.01)
    assert layers.mean() >= 0.99 * best.mean() and (layers >= 0.97 * best).all()


@pytest.mark.parametrize(
    ("name", "least", "slsqp"),
    [
        ("cap", 8.70, 8.748),
        exhaustive("floors", 8.74, 8.746),
        exhaustive("caps_irs", 19.49, 19.512),
        exhaustive("floor_irs", 16.55, 16.674),
        exhaustive("mixed_irs", 17.60, 17.656),
    ],
)
def test_caps_and_floors_reach_their_rates(name, least, slsqp):
    one, eight = (
        solved(f"received/{name}", "quasi-newton", starts=n, **options_of(f"received/{name}")) for n in (1, 8)
    )
    assert one.feasible.all() and eight.feasible.all()
    assert one.sum_rate.mean() >= least and eight.sum_rate.mean() >= 0.999 * slsqp


def test_admm_agrees_with_centralized_on_the_papers_setting():
    admm, centralized = (solved("paper", method, rounds=30) for method in ("admm", "centralized"))
    assert admm.sum_rate.mean() == pytest.approx(centralized.sum_rate.mean().item(), rel=1e-3)
    assert admm.residual.max() < 0.02


@pytest.mark.parametrize("method", ["admm", "relay"])
def test_learning_beats_six_classical_rounds_on_the_papers_setting(method):
    assert solved("paper", method, "paper").sum_rate.mean() > solved("paper", method, rounds=6).sum_rate.mean()


@pytest.mark.parametrize("method", quickly(METHODS, "quasi-newton", "admm", "zf"))
def test_ray_traced_channels_with_dead_links_give_every_draw_a_rate(method):
    assert (solved("street_canyon", method, rounds=30).sum_rate > 0).all()


@pytest.mark.parametrize("name", quickly(BEST_KNOWN, "wide/zhang_dai", "surfaces/star", "surfaces/lossy"))
def test_wide_networks_and_other_surfaces_reach_the_best_known(name):
    assert solved(name, "quasi-newton", **options_of(name)).objective.mean() >= 0.995 * BEST_KNOWN[name]


@pytest.mark.parametrize(
    ("options", "best"), list(zip(ON_STRONG_IRS, (6.107, 45.76, 28.26, 22.87), strict=True)), ids=str
)
@pytest.mark.exhaustive
def test_four_stations_reach_the_best_known_too(options, best):
    assert solved("strong_irs", "quasi-newton", **options).objective.mean() >= 0.995 * best


@pytest.mark.parametrize(
    "name",
    quickly([name for name in BEST_KNOWN if name != "wide/taps"], "wide/pham", "surfaces/star", "surfaces/active_weak"),
)
def test_score_gives_each_peer_its_own_value_and_eight_starts_are_level_with_it(cli, name):
    peer = np.load(FOLDER / f"{name}.peer.npz")["value"].mean()
    config = ["--config", FOLDER / f"{name}.yaml"] if options_of(name) else []
    over_its_limit = name in ("surfaces/bd_groups", "surfaces/star", "surfaces/star_coupled")  # by under 0.1 %
    printed = cli("score", FOLDER / f"{name}.npz", FOLDER / f"{name}.peer.npz", *config, status=over_its_limit).out
    assert f" {peer:.4f} ± " in printed
    if name.startswith("wide"):
        assert solved(name, "quasi-newton", starts=8).sum_rate.mean() >= peer * (1 - 1e-6)


def test_global_optima_are_met_and_bounds_are_not_passed():
    for name, gap in (("wide/pham", 1e-4), ("surfaces/fair_global", 1e-3)):
        ours = solved(name, "quasi-newton", **options_of(name)).objective
        np.testing.assert_allclose(ours, np.load(FOLDER / f"{name}.peer.npz")["value"], atol=gap, rtol=0)
    bound = np.load(FOLDER / "wide/bjornson2.peer.npz")["upper_bound"]
    assert (solved("wide/bjornson2", "quasi-newton", starts=8).sum_rate.numpy() <= bound).all()
