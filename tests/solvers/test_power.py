"""Least power, energy efficiency and rate targets."""

import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from torch.testing import assert_close

from eval.cone import ConeProgram
from tests import scorer
from tests.pairs import each, exhaustive, quickly
from tests.solvers.test_properties import awkward
from tests.support import assert_sound, drawn, gaussian, uneven, wide
from torchcf import Channels, InputError, load_solution, save_channels, solve

EFFICIENCY = {"kind": "energy-efficiency", "static_power": 2.0, "efficiency": 0.5}
OBJECTIVES = ["least-power", EFFICIENCY, "sum-rate", "proportional", "min-rate"]


def assert_on_target(channels, solution, targets, bits=None):
    """The solution is sound, and `feasible` is what an independent scoring of its rates says."""
    assert_sound(channels, solution, bits)
    rates = scorer.rates(channels, solution.w, solution.phi, solution.settings["surface"])
    assert (rates >= np.asarray(targets) * (1 - 1e-5)).all(1).tolist() == solution.feasible.tolist()
    assert_close(solution.transmit_power, solution.w.abs().square().flatten(1).sum(1), rtol=1e-5, atol=1e-30)


def edge(channels):
    """The highest rate that all users of each draw can have at once."""
    return solve(channels.replace(weights=1), objective="min-rate", tolerance=1e-11, rounds=2000).objective


@functools.cache
def network_and_edges(stations, users, antennas):
    channels = uneven(4, stations, users, antennas, elements=0, seed=20).replace(noise=np.linspace(0.02, 0.05, users))
    return channels, edge(channels).tolist()


@pytest.mark.parametrize("share", quickly([0.3, 0.9, 0.99, 0.999, 1.002, 1.2], 0.3, 0.99, 1.002))
@pytest.mark.parametrize(
    "sizes", [exhaustive((4, 6, 2)), (3, 3, 1), exhaustive((2, 5, 2)), exhaustive((1, 3, 4))], ids=str
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.slow
def test_least_power_is_that_of_a_cone_program_up_to_the_edge_of_feasibility(share, sizes):
    channels, edges = network_and_edges(*sizes)
    for draw, most in enumerate(edges):
        solution = solve(channels[draw], objective="least-power", min_rates=share * most)
        assert_on_target(channels[draw], solution, share * most)
        watts = ConeProgram(channels, 2 ** (share * most) - 1).watts(draw)
        assert solution.feasible.item() == np.isfinite(watts) == (share < 1) != solution.proved_infeasible.item()
        if share < 1:
            assert solution.objective.item() == pytest.approx(watts, rel=2e-4)
        else:
            assert solution.rates.min().item() == pytest.approx(most, rel=1e-3)


def test_least_power_of_one_user_is_inverse_water_filling():
    channels = wide(1, 4, 1, 1, 2, 2, elements=0, power=50.0, noise=1.0, weights=1.0)
    gains = torch.linalg.svdvals(channels.direct[0, :, 0, 0]).square().numpy().ravel()
    level = minimize_scalar(lambda x: (np.log2(np.maximum(x * gains, 1)).sum() / 4 - 3) ** 2, bounds=(0.1, 20)).x
    solution = solve(channels, objective="least-power", min_rates=3)
    assert solution.objective.item() == pytest.approx(np.maximum(level - 1 / gains, 0).sum(), rel=1e-4)


@pytest.mark.parametrize(("limit", "static"), [(100, 2), (0.01, 2), (100, 1e-3), (1e4, 0.1)])
def test_energy_efficiency_of_one_user_is_the_maximum_over_its_power(limit, static):
    h = gaussian(1, 1, 1, 3)
    powers = np.geomspace(1e-5, limit, 200_001)
    best = (np.log2(1 + powers * h.norm().item() ** 2) / (powers / 0.5 + static)).max()
    solution = solve(Channels(h, power=limit, noise=1), objective=EFFICIENCY | {"static_power": static})
    assert solution.objective.item() == pytest.approx(best, rel=1e-5)


def test_a_target_that_binds_gives_the_water_filling_that_is_left():
    gains = np.array([4, 2, 0.1])
    solution = solve(Channels(np.diag(gains**0.5)[None], power=10, noise=1), min_rates=[0, 0, 0.5])
    weak = (2**0.5 - 1) / 0.1
    level = (10 - weak + 1 / 4 + 1 / 2) / 2
    assert solution.sum_rate.item() == pytest.approx(np.log2(level**2 * 8) + 0.5, rel=1e-5)


NETWORKS = {
    "masks, own v": (uneven(2, elements=4, masked=True, own_v=True), {}),
    "single precision": (drawn(2, elements=4, dtype=torch.complex64), {}),
    "wide": (wide(2, subcarriers=2, masked=True, antenna_limits=True), {}),
    "bits": (uneven(2, elements=4), {"bits": 2}),
    "starts": (uneven(2, elements=4), {"starts": 2}),
    "given phases": (uneven(2, elements=4), {"theta": "random"}),
    **{
        name: (uneven(2, elements=4).replace(side=[0, 1, 1]), {"surface": name})
        for name in ("lossy", "star", "beyond-diagonal")
    },
}


@each(name=NETWORKS, objective=OBJECTIVES)
@pytest.mark.slow
def test_targets_go_with_every_objective_network_and_surface(name, objective):
    channels, options = NETWORKS[name]
    fair = solve(channels.replace(weights=1), objective="min-rate", rounds=60, **options)
    targets = 0.8 * fair.objective.min().item() * np.array([0, 0.5, 1, 1][: channels.sizes.users])
    options = options | {"objective": objective, "min_rates": targets, "rounds": 150}
    first = solve(channels, **options)
    assert_on_target(channels, first, targets, options.get("bits"))
    assert first.feasible.all()
    again, sign = solve(channels, warm=first, **options | {"rounds": 6}), -1 if objective == "least-power" else 1
    assert again.feasible.all()
    assert (sign * (again.objective - first.objective) >= -1e-4 * first.objective.abs()).all()
    if objective == "least-power":
        assert (first.objective < 0.9 * fair.transmit_power).all()
    elif objective == "sum-rate":
        assert (first.sum_rate > fair.rates @ channels.weights).all()


@pytest.mark.parametrize("objective", OBJECTIVES[:3], ids=["least-power", "efficiency", "sum-rate"])
@given(channels=awkward(), target=st.sampled_from([0, 0.01, 1, 30]))
@pytest.mark.slow
def test_awkward_networks_and_impossible_targets_are_an_answer(objective, channels, target):
    solution = solve(channels, objective=objective, min_rates=target, rounds=15)
    assert_sound(channels, solution)
    assert solution.objective.isfinite().all()
    assert not (solution.feasible & solution.proved_infeasible).any()


def test_a_target_for_a_user_of_weight_0_is_met_and_one_out_of_reach_is_a_proof():
    channels = uneven(2).replace(weights=[1, 1, 0])
    channels.direct[1, :, 0] = channels.irs_ue[1, 0] = 0
    solution = solve(channels, min_sinr="3 dB")
    assert (solution.feasible.tolist(), solution.proved_infeasible.tolist()) == ([True, False], [False, True])
    assert solution.rates[0, 2].item() == pytest.approx(np.log2(1 + 10**0.3), rel=1e-4)


def test_under_an_estimate_feasible_is_judged_on_the_truth():
    channels, options = drawn(csi_error=0.1), {"objective": "least-power", "min_rates": 3}
    assert solve(channels.estimate, **options).feasible.all()
    assert_on_target(channels, solution := solve(channels, **options), 3)
    assert not solution.feasible.any() and not solution.proved_infeasible.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_rates": -1}, "min_rates is -1"),
        ({"min_sinr": -3}, "min_sinr is -3"),
        ({"min_sinr": "loud dB"}, "'10 dB'"),
        ({"min_rates": [1, 2]}, "one number or 3"),
        ({"min_rates": 1, "min_sinr": 1}, "not both"),
        ({"objective": "least-power"}, "needs targets"),
        ({"objective": "energy-efficiency"}, "'static_power' is missing"),
        ({"objective": EFFICIENCY | {"efficiency": 1.2}}, "efficiency is 1.2"),
        ({"min_rates": 1, "surface": "active,power=1,noise=1"}, "whose own power would count"),
        ({"min_rates": 1, "method": "admm"}, "use quasi-newton"),
        ({"objective": EFFICIENCY, "method": "uplink"}, "use quasi-newton"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(uneven(), **options)


def test_the_commands_say_how_many_draws_are_infeasible_and_leave_them_out(cli):
    channels = uneven(4, elements=0)
    save_channels("c.npz", channels)
    target = edge(channels).median().item() * 1.001
    printed = cli(f"solve c.npz --objective least-power --min-rates {target} --out r.mat").out
    result = load_solution("r.mat")
    mean = f"(least-power) {result.objective[result.feasible].mean():.5g} ±"
    assert "2 of 4 draws are infeasible" in printed and "2 proved impossible" in printed and mean in printed
    assert result.proved_infeasible.tolist() == (~result.feasible).tolist()
    printed = cli("score c.npz r.mat").out
    assert "2 of 4 draws are infeasible" in printed and mean in printed
    assert "all 4 draws meet" in cli("score c.npz r.mat --min-sinr -3dB").out
