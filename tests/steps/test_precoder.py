import pytest
import torch
from torch.testing import assert_close

from tests.support import gaussian, uneven
from torchcf import Surrogate
from torchcf.model.links import from_physical, to_physical
from torchcf.model.problem import normalise
from torchcf.model.rates import superpose
from torchcf.model.surrogate import fit_at
from torchcf.steps.precoder import Ridge, multiplier_by_solves, multiplier_by_spectrum
from torchcf.steps.station import Constants, PrecoderStep, improve_precoder


@pytest.mark.parametrize("antennas", [2, 3, 6])
@pytest.mark.parametrize(("loudness", "limited"), [(1.0, True), (1e-3, False)])
def test_w_step_meets_the_kkt_conditions_of_f(antennas, loudness, limited):
    channels = uneven(antennas=antennas, elements=0)
    channels = channels.replace(
        noise=channels.noise * loudness**2 * 30, power=channels.power * (1e-2 if limited else 1)
    )
    w = loudness * gaussian(3, 3, 3, antennas, seed=7)
    auxiliaries, problem = Surrogate().auxiliaries(channels, w, None), normalise(channels)
    links, own = problem.stations()[1], from_physical(w, channels).reshape(3, 3, antennas, 3)
    a = superpose(problem.direct, own)
    given = links, links.direct, own[:, 1], own[:, 1], a, fit_at(a, links.weights), Constants(())
    own[:, 1] = improve_precoder(PrecoderStep(), 0, *given)

    new = to_physical(own, channels).requires_grad_()
    gradient = torch.autograd.grad(Surrogate()(channels, new, None, *auxiliaries).sum(), new)[0][:, 1]
    new, limit = new.detach()[:, 1], channels.power[1]
    power = new.abs().square().sum((1, 2))
    if limited:
        mu = -(new.conj() * gradient).real.sum((1, 2)) / power
        assert (mu > 0).all()
        assert_close(power, limit.expand(3))
        gradient = gradient + mu[:, None, None] * new
    assert (power < limit / 2).all() != limited
    assert gradient.abs().max() * loudness < 1e-8


@pytest.mark.parametrize("shape", [(4, 8), (8, 4), (4, 4)])
def test_both_searches_find_the_same_multiplier(shape):
    spread = torch.logspace(-2, 2, 200).view(-1, 1, 1) * gaussian(200, shape[0], 1, seed=2).abs() ** 3
    ridge = Ridge(spread * gaussian(200, *shape), gaussian(200, shape[0], shape[0], seed=1))
    (by_spectrum,), (by_solves,) = (
        ridge.solve(find(ridge, 7)) for find in (multiplier_by_spectrum, multiplier_by_solves)
    )
    assert_close(by_spectrum, by_solves, atol=1e-6, rtol=0)
    assert torch.linalg.matrix_norm(by_spectrum).max() == pytest.approx(1)
