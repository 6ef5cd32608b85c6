import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import gaussian, literal_rates, uneven
from torchcf import SINR, AugmentedLagrangian, Surrogate, WeightedSumRate

W, THETA = gaussian(3, 3, 3, 2, seed=8), gaussian(3, 5, seed=9).sgn()


@pytest.mark.parametrize("own_v", [False, True])
@pytest.mark.parametrize("theta", [THETA, None])
def test_rates_follow_the_signal_model(own_v, theta):
    channels = uneven(own_v=own_v)
    rates = literal_rates(channels, W, theta)
    np.testing.assert_allclose(SINR()(channels, W, theta), 2**rates - 1)
    np.testing.assert_allclose(WeightedSumRate()(channels, W, theta), rates @ channels.weights.numpy())


def test_auxiliaries_minimise_f_and_leave_minus_the_rate_in_nats():
    channels, f = uneven(), Surrogate()
    gamma, xi = (x.requires_grad_() for x in f.auxiliaries(channels, W, THETA))
    least = f(channels, W, THETA, gamma, xi)
    for gradient in torch.autograd.grad(least.sum(), (gamma, xi)):
        assert gradient.abs().max() < 1e-12
    assert_close(least, -math.log(2) * WeightedSumRate()(channels, W, THETA))
    for seed in range(10):
        nudge = 0.1 * gaussian(2, 3, 3, seed=seed)
        assert (f(channels, W, THETA, gamma * nudge[0].real.exp(), xi * (1 + nudge[1])) > least).all()


def test_lagrangian_adds_the_power_and_consensus_terms():
    channels, thetas, dual = uneven(), gaussian(3, 3, 5, seed=4).sgn(), gaussian(3, 2, 5, seed=5)
    point = channels, W, thetas, *Surrogate().auxiliaries(channels, W, thetas)
    mu, t = gaussian(3, 3).real.abs(), thetas[:, :-1] - thetas[:, 1:]
    excess = W.abs().square().sum((2, 3)) - channels.power
    added = (mu * excess).sum(1) + 0.35 * (t + dual / 0.7).abs().square().sum((1, 2))
    assert_close(AugmentedLagrangian("path")(*point, dual, 0.7, mu), Surrogate()(*point) + added)
