"""What `compare` shows where it meets receivers, and fields that do nothing."""

import pytest
import torch

from tests.support import gaussian
from torchcf import Scenario, Tunable, compare, save_solution, solve


def test_the_cdf_is_that_of_the_users_alone():
    scenario = Scenario.preset("strong-irs", users=2, surfaces=1, receiver_sites=[[40, 70]])
    _, figure = compare(scenario, ["mmse"], draws=4, plots=["cdf"])
    rates = solve(scenario.draw(4, 0, dtype=torch.complex128), "mmse").rates[:, :2].numpy()
    assert figure.axes[0].lines[0].get_xdata()[[0, -1]] == pytest.approx([rates.min(), rates.max()])


def test_a_varied_field_that_changes_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="rician_factor has no effect"):
        compare(Scenario(surfaces=0), ["rzf"], draws=2, vary={"rician_factor": [1, 10]})


def test_a_design_for_a_tunable_is_scored_at_its_own_variables(tmp_path):
    def channel(angle, first, second):
        return first + second * torch.exp(1j * angle).view(-1, 1, 1, 1)

    network = Tunable(channel, torch.zeros(3).double(), [gaussian(3, 1, 2, 2, seed=seed) for seed in (0, 1)])
    save_solution(tmp_path / "tuned.mat", solution := solve(network))
    table, _ = compare(network, {"file": {"results": tmp_path / "tuned.mat"}, "own": lambda _: solution})
    assert [row["mean"] for row in table[:2]] == pytest.approx([solution.sum_rate.mean().item()] * 2)

    options = {"objective": "least-power", "min_rates": 0.2}
    table, _ = compare(network, {"tuned": options})
    assert table[1]["mean"] == pytest.approx(solve(network.at(torch.zeros(3)), **options).objective.mean().item())
