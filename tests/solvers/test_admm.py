import numpy as np
import pytest
import torch
from torch.testing import assert_close

from eval import reference
from tests.support import drawn, uneven
from torchcf import ADMM, Centralized, InputError

WEIGHTED = drawn(2, weights=(1, 0.5, 2, 1.3))


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (WEIGHTED, {}),
        (WEIGHTED, {"curvature": "exact", "mm_steps": 5}),
        (WEIGHTED, {"dual": "printed", "start": "ones", "rho": 0.01}),
        (uneven(2, stations=5, users=6), {"graph": "star", "rho": (0.01, 0.1, 0.3)}),
        (uneven(2, stations=4, own_v=True, masked=True), {"graph": "complete"}),
        (uneven(2, stations=4, antennas=4), {"graph": "path"}),
        (uneven(2, stations=4), {"graph": ((3, 0), (1, 3), (2, 3), (2, 1))}),
        (uneven(2, stations=1), {}),
        (uneven(2), {"bits": 3, "rho": 0.01}),
    ],
)
@pytest.mark.slow
def test_agrees_with_the_literal_reference_round_by_round(channels, options):
    literal = [list(reference.admm(*reference.arrays(channels, s), rounds=8, **options)) for s in range(len(channels))]
    for rounds in range(1, 9):
        solution = ADMM(rounds=rounds, tolerance=0, quantization="project", **options)(channels)
        w, theta, rate, residual = map(np.array, zip(*(run[rounds] for run in literal), strict=True))
        np.testing.assert_allclose(solution.w, w, rtol=0, atol=1e-8 * channels.power.sqrt().min().item())
        for ours, theirs in ((solution.theta, theta), (solution.sum_rate, rate), (solution.residual, residual)):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def test_reaches_consensus_and_the_centralized_rate():
    channels = drawn(16, preset="paper")
    solution = ADMM(rounds=30)(channels)
    assert solution.residual.max() < 0.02
    assert_close(solution.sum_rate.mean(), Centralized(rounds=30)(channels).sum_rate.mean(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("graph", "edges"), [("ring", 4), ("path", 3), ("star", 3), ("complete", 6)])
def test_symbols_follow_the_size_of_the_message(graph, edges):
    symbols = ADMM(rounds=3, tolerance=0, rho=0.1, graph=graph)(drawn(1), trace=True).trace.symbols[0]
    assert symbols[0] == 4 * (10 * 2 * 48 + 48 + 2 * 4**2)
    assert symbols.diff().tolist() == [4 * (2 * 4**2 + 48 * edges)] * 3


def test_each_draw_stops_on_its_own_and_says_why():
    solution = ADMM(rounds=19, tolerance=1e-4)(drawn(12, preset="paper"), trace=True)
    assert set(solution.stop_reasons) == {"converged", "round limit"}
    assert len(solution.rounds.unique()) > 2
    assert (solution.rounds[~solution.converged] == 19).all()
    assert (solution.residual[solution.converged] <= 1e-2).all()
    assert torch.equal(solution.rounds.argsort(stable=True), solution.symbols.argsort(stable=True))
    assert_close(solution.trace.sum_rate[:, -1], solution.sum_rate)


def test_the_options_of_the_print_do_worse():
    channels = drawn(16)
    rate = ADMM(rounds=30)(channels).sum_rate.mean()
    assert ADMM(rounds=30, start="ones")(channels).sum_rate.mean() < rate
    assert ADMM(rounds=30, dual="printed")(channels).sum_rate.mean() < rate
    refitted, projected = (ADMM(rounds=30, bits=2, quantization=way)(channels) for way in ("refit", "project"))
    assert projected.sum_rate.mean() < refitted.sum_rate.mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": [(0, 1), (2, 3)]}, "disconnected"),
        ({"graph": [(0, 1), (1, 4)]}, "among 0 to 3"),
        ({"graph": "mesh"}, "graph is 'mesh'"),
        ({"rho": 0}, "rho is 0"),
        ({"rounds": 0}, "rounds is 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        ADMM(**options)(drawn(1))
