"""Pilots and estimates where they meet batches, gradients, padding, sites, modes and devices."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support import gaussian
from torchcf import (
    Channels,
    GradientWarning,
    InputError,
    MixturePrior,
    Pilots,
    Scenario,
    effective_channel,
    load_model,
    save_model,
    solve,
)
from torchcf.model.estimates import with_estimate
from torchcf.model.pilots.observation import stacked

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


def fitted(name, channels):
    return Pilots(6, estimator=name).fit(channels)


def plain(draws, seed=0, **levels):
    links = (gaussian(draws, *shape, seed=seed + n) for n, shape in enumerate([(2, 2, 3), (2, 2, 3), (2, 2)]))
    return Channels(*links, **{"power": 1.0, "noise": 0.3} | levels)


@pytest.mark.parametrize("name", ["ls", "lmmse"])
@pytest.mark.parametrize("level", ["power", "noise"])
def test_each_draw_has_the_pilots_of_its_own_levels(name, level):
    pilots, values = fitted(name, plain(80, seed=9)), [3.0, 0.01, 3.0, 0.5, 0.01]
    mixed = pilots(plain(5, **{level: values}), seed=0)
    for draw, value in enumerate(values):
        alike = pilots(plain(5, **{level: value}), seed=0)
        assert_close(mixed.estimate.cascaded[draw], alike.estimate.cascaded[draw])
        assert_close(mixed.estimate_error[draw], alike.estimate_error[draw])


@pytest.mark.parametrize("name", ["ls", "lmmse"])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_the_estimate_has_its_gradient_in_the_power_and_the_noise(name, shape):
    pilots = fitted(name, plain(80, seed=9))

    def estimate(power, noise):
        channels = pilots(plain(3, power=power, noise=noise), seed=0)
        return channels.estimate.direct, channels.estimate_error

    levels = [torch.full(shape, x, dtype=torch.float64, requires_grad=True) for x in (2.0, 0.3)]
    assert torch.autograd.gradcheck(estimate, levels, fast_mode=True)


def test_an_estimator_gets_its_input_on_the_device_of_its_weights():
    class Elsewhere(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.ones((), device="meta"))

        def forward(self, seen):
            assert seen.received.is_meta and seen.probes.is_meta and seen.sharing.is_meta
            return torch.ones(2, 1, 3, 5, 2, dtype=torch.complex64)

    assert (SCENE.draw(2, seed=0, pilots=Pilots(3, estimator=Elsewhere())).estimate.direct == 1).all()


@pytest.mark.parametrize("name", ["csi_error", "ls", "lmmse"])
def test_antennas_that_only_fill_an_array_get_no_estimate_and_leave_the_stated_error_true(name):
    def padded(draws, seed):
        channels, real = plain(draws, seed), torch.tensor([[1, 1, 1], [1, 0, 0]]).unsqueeze(1)
        return channels.replace(direct=channels.direct * real, bs_irs=channels.bs_irs * real)

    truth = padded(3000, 0)
    if name == "csi_error":
        channels = with_estimate(truth, 0.2, 0, known=True)
    else:
        channels = fitted(name, padded(1000, 9))(truth, seed=0)
    made = (stacked(channels.estimate) - stacked(channels)).abs().square().sum(3).mean((0, 2))
    assert not made[1, 1:].any() and not solve(channels[:4], rounds=5).w[:, 1, :, 1:].any()
    assert_close(made[:, 0], channels.estimate_error.mean((0, 2)), rtol=0.06, atol=0)


def test_pilots_that_were_made_in_inference_mode_work_outside_it(tmp_path):
    with torch.inference_mode():
        made = Pilots(6, estimator="lmmse", patterns="learned").fit(plain(80), steps=1)
        save_model(tmp_path / "p.safetensors", made)
        loaded = load_model(tmp_path / "p.safetensors")
    for pilots in (made, loaded):
        pilots.train().requires_grad_()(plain(2)).estimate.direct.abs().sum().backward()
        assert pilots.angles.grad.abs().sum() > 0


def test_a_prior_is_the_same_under_autocast():
    def shapes():
        return Pilots(6, estimator=MixturePrior(8)).fit(plain(300)).estimator.shapes

    with torch.autocast("cpu"):
        cast = shapes()
    assert torch.equal(cast, shapes())


@pytest.mark.parametrize("name", ["station_sites", "surface_sites"])
def test_the_prior_is_fitted_to_the_sites_that_draw_is_given(name):
    scenario, site = SCENE.replace(pilots={"estimator": "lmmse", "length": 6}), [[20.0, 60, 0]]
    given, expected = scenario.draw(2, 0, **{name: torch.tensor(site)}), scenario.replace(**{name: site}).draw(2, 0)
    assert torch.equal(given.estimate.cascaded, expected.estimate.cascaded)
    with pytest.warns(GradientWarning, match="holds it fixed"):
        scenario.draw(2, 0, **{name: torch.tensor(site, requires_grad=True)})
    with pytest.warns(UserWarning, match="differ by draw"):
        scenario.draw(2, 0, **{name: torch.tensor([site, [[5.0, 5, 0]]])})


@pytest.mark.parametrize("scenario", [Scenario(), Scenario.preset("cell-free", stations=12, users=3)])
def test_receivers_are_refused_on_draws_whose_sites_the_seed_does_not_give(scenario):
    channels = scenario.draw(6, seed=1)
    assert scenario.add_receivers(channels, [[40, 70]], seed=1).sizes.users == scenario.users + 1
    for part, seed in ((channels[:3], 1), (channels, 2)):
        with pytest.raises(InputError, match="before you slice"):
            scenario.add_receivers(part, [[40, 70]], seed=seed)


def test_the_area_of_surfaces_that_do_not_exist_leaves_the_torus_as_it_is():
    small = Scenario.preset("cell-free", stations=9, station_area=[[0, 0], [99, 99]], user_area=[[0, 0], [99, 99]])
    assert torch.equal(small.draw(2, 0).direct, small.replace(surface_area=None).draw(2, 0).direct)
