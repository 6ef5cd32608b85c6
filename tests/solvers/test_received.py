"""Caps and floors on received power, against literal rescoring, SLSQP and the semidefinite relaxation."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import scorer
from tests.pairs import exhaustive, quickly
from tests.solvers.test_layer import assert_gradients, moved
from tests.support import assert_sound, doubted, gaussian, uneven, wide
from torchcf import Channels, InputError, Scenario, effective_channel, load_solution, save_channels, solve

LIMITS = {"max_received": [None, None, None, 0.5], "min_received": [None, None, 25, None]}


def network(draws=2, seed=0, **more):
    """Two users, a sensing target and a protected receiver."""
    channels = uneven(draws, stations=2, users=4, antennas=3, elements=4, seed=seed, **more)
    return channels.replace(weights=[1.5, 1, 0, 0], side=[0, 1, 0, 1])


def surplus(channels, w, phi, max_received=None, min_received=None):
    """The share by which each limit is kept, by the literal scorer."""
    found = scorer.received(channels, w, phi)
    caps = [1 - found[:, k] / cap for k, cap in enumerate(max_received or ()) if cap]
    return np.array(caps + [found[:, k] / floor - 1 for k, floor in enumerate(min_received or ()) if floor])


BROAD = wide(2, subcarriers=2, users=4, antennas=4, streams=1).replace(weights=[1.5, 1, 0, 0])
CASES = {
    "plain": (network(), {}),
    "single precision": (network(seed=1).to(torch.complex64), {}),
    "masks, starts": (network(seed=2, masked=True), {"starts": 2, "min_received": [None, None, 9, None]}),
    "given phases": (network(), {"theta": "random", "min_received": [None, None, 9, None]}),
    "no surface": (network(), {"irs": False, "min_received": [None, None, 5, None]}),
    "caps alone, also on a user": (network(), {"max_received": [3, None, 1, 0.5], "min_received": None}),
    "both on one receiver": (network(), {"max_received": [None, None, 26, 0.5]}),
    "wide": (BROAD, {}),
    "antenna limits": (network().replace(antenna_power=0.5), {}),
    "bits": (network(), {"bits": 3, "rounds": 120}),
    "lossy": (network(), {"surface": "lossy"}),
    "star": (network(), {"surface": "star"}),
    "beyond-diagonal": (network(), {"surface": "beyond-diagonal,group=2"}),
    "an error": (doubted(network(), level=0.02), {}),
    "min-rate": (network(), {"objective": "min-rate"}),
    "proportional": (network(), {"objective": "proportional"}),
    "targets": (network(), {"min_rates": 2.5}),
    "least power": (network(), {"objective": "least-power", "min_rates": 2}),
    "least power, wide": (BROAD, {"objective": "least-power", "min_rates": 2}),
    "efficiency": (network(), {"objective": "energy-efficiency,static_power=1"}),
}


@pytest.mark.parametrize(
    "case",
    quickly(CASES, "plain", "single precision", "no surface", "wide", "star", "an error", "least power"),
)
def test_every_limit_is_met_and_binds_and_a_warm_start_keeps_the_design(case):
    channels, options = CASES[case][0], LIMITS | CASES[case][1]
    solution = solve(channels, **options)
    assert_sound(channels, solution, options.get("bits"))
    kept = surplus(channels, solution.w, solution.phi, options["max_received"], options["min_received"])
    assert solution.feasible.all() and kept.min() > -1e-5 and (kept.min(0) < 1e-2).all()
    np.testing.assert_allclose(solution.received_power, scorer.received(channels, solution.w, solution.phi), rtol=1e-4)
    assert not solution.w.movedim(3 if channels.wide else 2, 0)[2:].any()
    again = solve(channels, warm=solution, **options | {"rounds": 3})
    assert again.feasible.all()
    assert_close(again.objective, solution.objective, rtol=5e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", quickly(range(3), 2))
def test_slsqp_finds_no_better_design_nearby(seed):
    channels = network(1, seed, masked=seed == 2)
    solution = solve(channels, **LIMITS)

    def rate(w, phi):
        return scorer.rates(channels, w, phi)[0] @ channels.weights.numpy()

    best = scorer.local_optimum(channels, solution, rate, lambda w, phi: surplus(channels, w, phi, **LIMITS)[:, 0])
    assert solution.sum_rate.item() == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("users", "floors", "caps"), [(1, 1, 0), (2, 1, 1), exhaustive(3, 2, 1), exhaustive(2, 3, 0), exhaustive(2, 4, 1)]
)
def test_least_power_is_that_of_the_semidefinite_relaxation_where_that_needs_no_further_beam(users, floors, caps):
    pytest.importorskip("cvxpy")
    from eval.cone import Relaxation

    weights = [1] * users + [0] * (floors + caps)
    channels = Channels(gaussian(4, 2, len(weights), 3, seed=users), power=[30, 40], noise=1, weights=weights)
    most, least = [np.inf] * (users + floors) + [1.0] * caps, [0] * users + [40.0] * floors + [0] * caps
    solution = solve(channels, objective="least-power", min_sinr=5, max_received=most, min_received=least)
    relaxed = Relaxation(channels, 5 * np.array(weights), most, least, own_beams=True)
    gaps = solution.transmit_power.numpy() / [relaxed.watts(s) for s in range(4)] - 1
    # Where a floor's beam exceeds its user's target, the solver keeps off the dual's pole at a small cost.
    assert solution.feasible.all() and abs(gaps).max() < 1e-4


@pytest.mark.parametrize("moving", quickly(["direct", "noise", "limits"], "limits"))
@pytest.mark.parametrize(
    "options",
    [{}, exhaustive({"objective": "least-power", "min_rates": 2}), exhaustive({"objective": "proportional"})],
    ids=str,
)
@pytest.mark.slow
def test_the_gradient_reaches_the_channels_and_the_limits(options, moving):
    def solved(t, **more):
        share = 1 + 3 * t if moving == "limits" else 1
        limits = {"max_received": [None, None, None, 0.5 / share], "min_received": [None, None, 25 * share, None]}
        return solve(moved(network(1), moving.replace("limits", "own"), t)[0], **limits, **options, **more)

    first = solved(0)
    assert_gradients(solved, lambda t: solved(t, tolerance=1e-13, warm=first), 3e-3, 0.01)


def test_a_floor_out_of_reach_gives_the_closest_design():
    channels = network().replace(bs_irs=None, irs_ue=None)
    most = (channels.direct[:, :, 2].norm(dim=2) * channels.power.sqrt()).sum(1).square()
    solution = solve(channels, min_received=[None, None, 1.5 * most.max().item(), None], rounds=80)
    assert not solution.feasible.any()
    assert_close(solution.received_power[:, 2], most, rtol=0.01, atol=0)


def test_one_limit_alone_is_for_the_receivers_of_weight_0_that_the_other_leaves_free():
    short, whole = (solve(network(), rounds=3, **x) for x in (LIMITS | {"min_received": "25 W"}, LIMITS))
    assert torch.equal(short.w, whole.w)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_received": [None, None, None, -1]}, "above 0"),
        ({"min_received": [None, 1]}, "must have 4"),
        (
            {"min_received": [0, 0, 2, 0], "max_received": [None, None, "30 dBm", None]},
            "floor min_received above its cap",
        ),
        ({"min_received": 1, "max_received": 2 * torch.ones(4)}, "there is none"),
        (LIMITS | {"surface": "active,power=1,noise=1"}, "active"),
        (LIMITS | {"method": "uplink"}, "use quasi-newton"),
    ],
)
def test_bad_limits_are_named(options, message):
    with pytest.raises(InputError, match=message):
        solve(network(), **options)


def test_the_commands_take_the_limits_and_leave_no_infeasible_draw_in_a_mean(cli):
    save_channels("c.npz", network().replace(bs_irs=None, irs_ue=None))
    assert "all 2 draws meet" in cli("solve c.npz --max-received none,none,none,0.5W --min-received 3W --out r.mat").out
    assert (load_solution("r.mat").received_power[:, 2] > 2.9999).all()
    assert "All constraints hold" in cli("score c.npz r.mat").out
    assert "2 of 2 draws are infeasible" in cli("score c.npz r.mat --min-received null,null,900W,null").out
    cli(
        "compare c.npz --method quasi-newton --method mmse --rounds 20 --vary min_received=1mW,2W,900W --jobs 1 --out o"
    )
    rows = list(csv.DictReader(Path("o/compare.csv").read_text().splitlines()))
    assert [row["infeasible"] for row in rows[:3]] == ["0", "0", "2"] and rows[5]["infeasible"] == "2"


@pytest.mark.parametrize(
    "changes", [{}, {"subcarriers": 2, "user_antennas": 2, "irs_ue_per_station": True, "serving": 1}]
)
def test_a_receiver_at_a_users_site_has_that_users_line_of_sight(changes):
    sites = {"user_sites": [[40, 60], [55, 45]], "rician_factor": 1e12, "csi_error": 0.1, "csi_error_known": True}
    scenario = Scenario.preset("strong-irs", users=2, **sites, **changes)
    channels = scenario.add_receivers(scenario.draw(2, seed=3), [[55, 45]], seed=3)
    assert channels.weights.tolist() == [1, 1, 0]
    assert torch.equal(*(x.direct.select(3 if x.wide else 2, 2) for x in (channels, channels.estimate)))
    assert_close(*channels.irs_ue.unbind(-3 if channels.wide else -2)[1:], rtol=1e-4, atol=0)
    assert_close(scenario.replace(receiver_sites=[[55, 45]]).draw(2, seed=3).direct, channels.direct, rtol=1e-6, atol=0)
    rows = effective_channel(channels, None)[0].reshape(-1, 4, 3, channels.user_antennas, 8)[0, 0, 2, 0]
    sine, length = 45 / np.hypot(55, 45), np.hypot(55, 45)
    expected = 10**-1.6 * length**-1.5 * torch.exp(-1j * torch.pi * sine * torch.arange(8))
    assert_close(rows, expected, rtol=1e-4, atol=0)
    with pytest.raises(InputError, match="the seed of the draws"):
        scenario.add_receivers(scenario.draw(2, seed=3), [[55, 45]])


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.9, exhaustive(1.2)])
def test_the_surface_turns_to_a_floor_at_the_edge_of_reach(share):
    scenario = Scenario.preset("strong-irs", stations=2, antennas=4, users=4, elements=32, surfaces=1, power="10 dBm")
    for seed in range(3):
        channels = scenario.draw(1, seed=seed, dtype=torch.complex128)
        most = solve(channels.replace(weights=[0, 0, 0, 1])).received_power[0, 3].item()
        solution = solve(channels.replace(weights=[1, 1, 1, 0]), min_received=share * most)
        assert solution.feasible.item() == (share < 1)
        assert solution.received_power[0, 3] > min(share, 0.998) * most * (1 - 1e-5)
