"""Pilots and estimates where they meet batches, gradients, padding, sites, modes and devices."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support import gaussian
from torchcf import Scenario, effective_channel, solve

SCENE = Scenario.preset("jiang", elements=4, element_rows=2, antennas=2, irs_ue_gain_db=0, pilots=None)


def test_what_leaks_through_the_error_of_known_is_what_the_robust_design_counts():
    scenario = Scenario.preset("jiang", elements=36, element_rows=6, pilots={"estimator": "known", "length": 6})
    channels = scenario.draw(500, seed=4, dtype=torch.complex128)
    solution = solve(channels, rounds=10)
    w, error = (
        solution.w,
        effective_channel(channels, solution.phi) - effective_channel(channels.estimate, solution.phi),
    )
    leaked = torch.einsum("sbkn,sbjn->skj", error, w).abs().square().sum(2)
    counted = torch.einsum("sbjm,sbkmn,sbjn->sk", w.conj(), channels.estimate_error, w).real
    assert (leaked / counted).mean().item() == pytest.approx(1, abs=0.08)
