"""Cascaded channels, held to the two hops where they factor, and to the literal rows where they do not."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.solvers.test_layer import assert_gradients
from tests.support import cascaded_form, gaussian, uneven, wide
from torchcf import Channels, InputError, load_channels, save_channels, solve


def unfactored(seed=0, draws=2):
    return uneven(draws, seed=seed).replace(cascaded=0.5 * gaussian(draws, 3, 3, 4, 2, seed=seed + 9))


@pytest.mark.parametrize(
    "options",
    [
        {"rounds": 8},
        {"rounds": 8, "surface": "star", "objective": "min-rate"},
        {"rounds": 40, "surface": "lossy", "bits": 2},
        {"rounds": 8, "objective": "least-power", "min_rates": 1},
        {"method": "uplink"},
        *({"method": method} for method in ("mrt", "zf", "rzf", "mmse")),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "channels",
    [uneven(masked=True, seed=1).replace(side=[0, 1, 1], weights=[1, 0, 2]), wide(own_v=True, antenna_limits=True)],
)
@pytest.mark.slow
def test_one_that_factors_gives_the_design_of_its_two_hops(channels, options):
    hops, truth = (solve(x, **options) for x in (channels, cascaded_form(channels)))
    estimate = solve(channels.replace(estimate=cascaded_form(channels)), **options)
    for found in (truth, estimate):
        assert_close((found.rates, found.phi), (hops.rates, hops.phi), atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_rates_of_one_that_does_not_are_those_of_its_rows(dtype):
    channels = unfactored().to(dtype)
    solution = solve(channels, warm=solve(channels, "rzf"))
    rows = channels.direct.conj() + torch.einsum("sm,sbkmn->sbkn", solution.phi, channels.cascaded)
    heard = torch.einsum("sbkn,sbjn->skj", rows, solution.w).abs().square()
    own = heard.diagonal(0, 1, 2)
    assert_close(solution.rates, (1 + own / (heard.sum(2) - own + channels.noise)).log2(), atol=1e-4, rtol=0)
    assert (solution.sum_rate > solve(channels, theta="random").sum_rate).all()


@pytest.mark.parametrize("name", ["cascaded", "cascaded_estimate"])
def test_it_has_a_gradient_as_the_truth_and_as_the_estimate(name):
    base = unfactored(draws=1)

    def solved(t, **more):
        return solve(base.replace(**{name: base.cascaded + t * gaussian(1, 3, 3, 4, 2)}), **more)

    assert_gradients(solved, lambda t: solved(t, tolerance=1e-13), 3e-3, 0.01)


@pytest.mark.parametrize(
    "options",
    [{"method": "admm"}, {"method": "relay"}, {"surface": "beyond-diagonal"}, {"surface": "active,power=1,noise=1"}],
    ids=str,
)
def test_what_needs_the_two_hops_says_so(options):
    for channels in (unfactored(), uneven(elements=4).replace(cascaded_estimate=gaussian(3, 3, 3, 4, 2))):
        with pytest.raises(InputError, match="cascaded channel"):
            solve(channels, **options)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_keep_either_form_under_a_new_version(tmp_path, suffix):
    path, factored = tmp_path / f"c.{suffix}", cascaded_form(uneven())
    for channels in (unfactored(), factored, uneven().replace(estimate=factored), factored.replace(estimate=uneven())):
        save_channels(path, channels)
        assert_close(solve(load_channels(path), "rzf").rates, solve(channels, "rzf").rates)
        assert (load_channels(path).cascaded is None) == (channels.cascaded is None)
    assert suffix == "mat" or np.load(path)["format_version"] == 3
    with pytest.raises(InputError, match="not both"):
        Channels(factored.direct, uneven().bs_irs, uneven().irs_ue, cascaded=factored.cascaded, power=1, noise=1)
