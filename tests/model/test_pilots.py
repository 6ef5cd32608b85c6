"""Each estimator against a dense closed form, and its stated error against the error that it makes."""

import functools
import itertools

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support import gaussian, scalars
from torchcf import InputError, MixturePrior, Pilots, Scenario, load_model, save_model, solve
from torchcf.model.pilots.observation import Statistics, assigned, stacked

SCENE = Scenario.preset("jiang", elements=4, element_rows=2, antennas=2, irs_ue_gain_db=0, pilots=None)
LEVELS = {"power": "15 dBm", "noise": "-95 dBm"}


@functools.cache
def prior(name):
    return Pilots(9, estimator=MixturePrior(6, 2) if name == "mixture" else name).fit(SCENE, draws=1500).estimator


def observed(pilots, scenario=SCENE, draws=2):
    truth, seen = pilots._observed(*scenario._truth(draws, 3, statistics=True), 0)
    return truth.numpy(), seen, np.kron(seen.probes.numpy(), np.eye(2))


def gaussian_posterior(mean, covariance, probes, y, noise):
    """The likelihood of y, the mean and the whole error, for a flat A. `noise` is the covariance of all else in y."""
    total, surprise = probes @ covariance @ probes.conj().T + noise, y - probes @ mean
    gain = covariance @ probes.conj().T @ np.linalg.inv(total)
    likelihood = -(surprise.conj() @ np.linalg.solve(total, surprise)).real - np.linalg.slogdet(total)[1]
    return likelihood, mean + gain @ surprise, np.trace(covariance - gain @ probes @ covariance).real


@pytest.mark.parametrize("length", [6, 18])
@pytest.mark.parametrize("name", ["lmmse", "mixture"])
def test_a_prior_gives_the_dense_posterior(name, length):
    _, seen, probes = observed(Pilots(length, estimator=(fitted := prior(name)), **LEVELS))
    (estimate, error), shapes = fitted(seen), torch.view_as_complex(fitted.shapes[0].double()).flatten(2).numpy()
    for s, k in itertools.product(range(2), range(3)):
        y, noise, parts = seen.received[s, 0, k].flatten().numpy(), seen.noise * np.eye(len(probes)), []
        for (mean, *directions), rest in zip(shapes, fitted.rests[0].double().numpy(), strict=True):
            covariance = sum(np.outer(u, u.conj()) for u in directions) + np.diag(rest.repeat(2))
            parts.append(gaussian_posterior(mean, covariance, probes, y, noise))
        logs, means, errors = map(np.array, zip(*parts, strict=True))
        chances = (torch.tensor(logs) + fitted.weights[0].double().log()).softmax(0).numpy()
        np.testing.assert_allclose(estimate[s, 0, k].flatten(), expected := chances @ means, rtol=1e-7)
        whole = chances @ (errors + (abs(means - expected) ** 2).sum(1))
        assert error[s, 0, k].item() == pytest.approx(whole / 2, rel=1e-6, abs=0)


def test_lmmse_has_the_covariance_of_its_training_draws():
    channels = SCENE.draw(200, seed=1)
    fitted, samples = Pilots(3, estimator="lmmse").fit(channels).estimator, stacked(channels).flatten(0, 2).flatten(1)
    shapes = 1e6 * torch.view_as_complex(fitted.shapes[0, 0]).flatten(1)
    assert_close(shapes[0], 1e6 * samples.mean(0))
    assert_close(shapes[1:].T @ shapes[1:].conj(), (1e6 * samples.T).cov(), atol=1e-3, rtol=1e-3)


def test_known_and_ls_give_their_dense_forms_on_shared_sequences():
    _, seen, probes = observed(pilots := Pilots(6, sequences=2, estimator="known", **LEVELS))
    (estimate, error), (least, _) = pilots.estimator(seen), Pilots(6, estimator="ls").estimator(seen)
    for s, k in itertools.product(range(2), range(3)):
        means, variances = (x[s, 0].numpy() for x in seen.statistics[:2])
        y, others = seen.received[s, 0, k].flatten().numpy(), [j for j in range(3) if j != k and seen.sharing[s, k, j]]
        np.testing.assert_allclose(least[s, 0, k].flatten(), np.linalg.pinv(probes) @ y / (1 + len(others)), rtol=1e-6)
        noise = seen.noise * np.eye(len(y)) + probes @ np.diag(variances[others].sum(0).repeat(2)) @ probes.conj().T
        y = y - probes @ means[others].sum(0).flatten()
        _, mean, whole = gaussian_posterior(means[k].flatten(), np.diag(variances[k].repeat(2)), probes, y, noise)
        np.testing.assert_allclose(estimate[s, 0, k].flatten(), mean, rtol=1e-7)
        assert error[s, 0, k].trace().real.item() == pytest.approx(whole, rel=1e-6, abs=0)


def test_the_pilots_are_the_literal_sum_with_the_stated_noise():
    truth, seen, _ = observed(Pilots(4, sequences=2, estimator="ls", **LEVELS), draws=500)
    clean = np.einsum("skj,tm,sbjmn->sbktn", seen.sharing.numpy(), seen.probes.numpy(), truth)
    assert seen.noise == pytest.approx(10 ** ((-95 - 15) / 10) / 2) and seen.statistics is None
    assert (abs(seen.received.numpy() - clean) ** 2).mean() / seen.noise == pytest.approx(1, abs=0.05)
    assert torch.equal(*(seen.received[0, 0, k] for k in seen.sharing[0, 2].nonzero()[:, 0]))


def test_a_user_takes_the_sequence_that_is_least_heard_at_its_strongest_station():
    gains = torch.tensor([[9.0, 1, 2, 8], [1, 9, 8, 2]]).view(1, 2, 4, 1)
    statistics = Statistics(0 * gaussian(1, 2, 4, 1, 1), gains)
    assert assigned(gaussian(1, 2, 4, 1, 1), statistics, 2).tolist() == [[0, 1, 0, 1]]


@pytest.mark.parametrize(
    ("name", "length", "changes", "within"),
    [
        ("ls", 18, {}, 0.03),
        ("ls", 6, {}, 0.5),
        ("known", 6, {}, 0.04),
        ("known", 6, {"irs_ue_per_station": True, "rician_factor": 1}, 0.04),
        ("known", 2, {"surfaces": 0, "surface_sites": None}, 0.04),
        ("lmmse", 6, {}, 0.06),
        ("mixture", 6, {}, 0.1),
    ],
)
def test_the_stated_error_is_the_one_that_is_made(name, length, changes, within):
    pilots = Pilots(length, estimator=prior(name) if name in ("lmmse", "mixture") else name, **LEVELS)
    channels = SCENE.replace(**changes).draw(3000, seed=5, pilots=pilots)
    made = (stacked(channels.estimate) - stacked(channels)).abs().square().mean(4).sum(3)
    stated = channels.estimate_error
    stated = stated if stated.ndim == 3 else stated.diagonal(0, 3, 4).real
    assert (made.mean() / stated.mean()).item() == pytest.approx(1, abs=within)


def test_far_below_the_noise_the_rate_is_that_of_no_knowledge():
    channels, fitted = SCENE.draw(1500, seed=2), prior("mixture")
    loud, faint = (Pilots(18, power=power, noise="-95 dBm", estimator=fitted) for power in ("40 dBm", "-80 dBm"))
    others = faint(SCENE.draw(1500, seed=3), seed=1)
    blind = solve(channels.replace(estimate=others.estimate, estimate_error=others.estimate_error)).sum_rate.mean()
    assert solve(faint(channels, seed=0)).sum_rate.mean().item() == pytest.approx(blind.item(), rel=0.05)
    assert solve(loud(channels, seed=0)).sum_rate.mean() > 0.99 * solve(channels).sum_rate.mean() > 2 * blind


@pytest.mark.parametrize("name", ["ls", "known", "mixture"])
def test_the_estimate_and_its_error_have_a_gradient_in_the_patterns(name):
    pilots = Pilots(6, estimator=prior(name) if name == "mixture" else name, patterns="learned", **LEVELS).double()
    SCENE.draw(1, seed=0, pilots=pilots)

    def estimate(_):
        channels = SCENE.draw(1, seed=0, dtype=torch.complex128, pilots=pilots)
        return 1e6 * channels.estimate.cascaded, 1e12 * channels.estimate_error

    assert torch.autograd.gradcheck(estimate, pilots.angles, fast_mode=True)


def test_learned_patterns_lower_the_error_and_come_back_from_their_file(tmp_path):
    channels, plain = SCENE.draw(500, seed=1), Pilots(6, estimator=prior("mixture"), **LEVELS)
    learned = Pilots(6, estimator=prior("mixture"), patterns="learned", **LEVELS).fit(SCENE, steps=25, logs=tmp_path)
    errors = [(x(channels, 0).estimate.cascaded - stacked(channels)[..., 1:, :]).norm() for x in (plain, learned)]
    assert errors[1] < 0.95 * errors[0] and len(scalars(tmp_path)["pilots/squared_error_db"]) == 26

    save_model(path := tmp_path / "p.safetensors", learned)
    for loaded, same in (
        (load_model(path), learned),
        (load_model(path, into=Pilots(6, patterns="learned", **LEVELS)), learned),
        (load_model(path, patterns="random"), plain),
    ):
        assert_close(loaded(channels, 0).estimate.cascaded, same(channels, 0).estimate.cascaded, atol=0, rtol=1e-5)
    with pytest.raises(InputError, match="learned patterns are for"):
        load_model(path, length=9)(channels)


class Shrunk(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.ones(()))

    def forward(self, seen):
        assert seen.statistics is None
        return self.factor * torch.linalg.pinv(seen.probes) @ seen.received


def test_an_estimator_of_ones_own_goes_in_the_same_place_and_is_fitted():
    pilots = Pilots(18, power="-15 dBm", noise="-95 dBm", estimator=Shrunk()).fit(SCENE, steps=10)
    assert pilots.estimator.factor < 0.999 and SCENE.draw(2, seed=0, pilots=pilots).estimate_error is None


def test_pilots_leave_the_truth_of_a_seed_as_it_is_in_both_precisions():
    scenario = SCENE.replace(pilots={"length": 6, "estimator": "ls"})
    single, double = (scenario.draw(3, seed=1, dtype=dtype) for dtype in (torch.complex64, torch.complex128))
    assert torch.equal(single.direct, SCENE.draw(3, seed=1).direct)
    assert torch.equal(single.estimate.cascaded, double.estimate.cascaded.to(torch.complex64))
    assert scenario.replace(**{"pilots.length": 9}).pilots.estimator == "ls"


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: SCENE.replace(pilots={"length": 10}), "make it 9 or 12"),
        (lambda: SCENE.replace(pilots={"length": 2}), "share a sequence"),
        (lambda: SCENE.replace(pilots={"lenght": 3}), "did you mean 'length'"),
        (lambda: SCENE.replace(pilots={"length": 3}, subcarriers=2), "wide network"),
        (lambda: Pilots(3).fit(SCENE.draw(5, seed=0)), "too few"),
        (lambda: Pilots(3).fit(SCENE, draws=10**9), "memory limit"),
        (lambda: Pilots(3)(SCENE.draw(1, seed=0)), "not been fitted"),
        (lambda: Pilots(3, estimator="known")(SCENE.draw(1, seed=0)), "only a scenario has"),
        (lambda: Pilots(3, estimator=prior("mixture"))(SCENE.replace(antennas=3).draw(1, seed=0)), "prior is for"),
        (lambda: Pilots(3, estimator=nn.Identity())(SCENE.draw(1, seed=0)), "must return a complex"),
    ],
)
def test_what_cannot_be_estimated_is_named(work, message):
    with pytest.raises(InputError, match=message):
        work()


@pytest.mark.slow
def test_on_the_cell_free_preset_the_default_is_above_mmse():
    channels = Scenario.preset("cell-free", pilots={"length": 10, "estimator": "known"}).draw(2, seed=0)
    assert (solve(channels).sum_rate > solve(channels, "mmse").sum_rate).all()
