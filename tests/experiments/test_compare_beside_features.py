"""What `compare` shows where it meets receivers, and fields that do nothing."""

import pytest
import torch

from torchcf import Scenario, compare, solve


def test_the_cdf_is_that_of_the_users_alone():
    scenario = Scenario.preset("strong-irs", users=2, surfaces=1, receiver_sites=[[40, 70]])
    _, figure = compare(scenario, ["mmse"], draws=4, plots=["cdf"])
    rates = solve(scenario.draw(4, 0, dtype=torch.complex128), "mmse").rates[:, :2].numpy()
    assert figure.axes[0].lines[0].get_xdata()[[0, -1]] == pytest.approx([rates.min(), rates.max()])


def test_a_varied_field_that_changes_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="rician_factor has no effect"):
        compare(Scenario(surfaces=0), ["rzf"], draws=2, vary={"rician_factor": [1, 10]})
