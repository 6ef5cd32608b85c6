"""The manual's recipe for a constraint, held to a network in which the same limit is an ordinary one."""

import pytest
import torch
from torch.testing import assert_close

from tests.support import ROOT, uneven
from tests.test_docs import BLOCK
from torchcf import Channels, solve


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("objective", ["sum-rate", "min-rate"])
@pytest.mark.slow
def test_a_limit_on_the_total_power_makes_the_stations_one(objective, seed):
    (recipe,) = (
        text for _, text in BLOCK.findall((ROOT / "docs/architecture.md").read_text("utf-8")) if "Frugal" in text
    )
    exec(recipe, names := {})
    direct = (30 * uneven(2, seed=seed).direct).requires_grad_()
    apart = names["Frugal"](objective=objective)(Channels(direct, power=[1, 2, 3], noise=1))
    joined = Channels(direct.transpose(1, 2).flatten(2)[:, None], power=names["WATTS"], noise=1)
    together = solve(joined, objective=objective)
    assert_close(apart.objective, together.objective, rtol=1e-4, atol=0)
    ours, expected = (torch.autograd.grad(x.rates[:, 0].sum(), direct)[0] for x in (apart, together))
    assert (ours - expected).norm() < 0.01 * expected.norm()
