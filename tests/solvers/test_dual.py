"""Every closed form of the dual uplink, against autograd through its definition."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests import scorer
from tests.support import gaussian, uneven, wide
from torchcf import QuasiNewton
from torchcf.model.links import Links, to_physical
from torchcf.model.objectives import find_objective
from torchcf.model.surfaces import BeyondDiagonal, Passive, find_surface
from torchcf.solvers.ring import Ring
from torchcf.solvers.uplink import start
from torchcf.solvers.uplink.search.iteration import Iteration

NETWORKS = {
    "narrow": uneven(1, elements=4).replace(side=[0, 1, 1]),
    "masked, own v": uneven(1, elements=4, own_v=True, masked=True).replace(side=[0, 1, 1]),
    "wide": wide(1),
    "wide, masked, one stream, antenna limits": wide(1, masked=True, streams=1, antenna_limits=True, seed=4),
}
SURFACES = ["passive", "lossy", "star", "star,coupled", "beyond-diagonal,group=2", "beyond-diagonal,symmetric=false"]
ACTIVE = "active,power=3,noise=0.05"


def somewhere(channels, surface, objective):
    """An engine, and its state at a point that is nothing special."""
    surface, ring = find_surface(surface), Ring(channels.sizes.stations)
    links = Links.of(channels).wired(surface.shape(channels))
    problem = QuasiNewton(surface=surface, objective=objective)._problem(links)
    free = start.first_free(problem, links, gaussian(1, 4).sgn())
    dual = start.first_point(problem, links, free + 0.2 * gaussian(*free.shape).real, ring)
    dual = dual._replace(uplink=dual.uplink + 0.3 * gaussian(*dual.uplink.shape, seed=1).real)
    with torch.no_grad():
        return problem, Iteration(problem, ring).begin(links, dual, ring), ring


def uplink_rates(problem, links, x, prices):
    """The uplink written out: each user is decoded from the antennas that serve it, with dense matrices."""
    surface, K, D = problem.surface, links.users, links.streams
    phi = surface.coefficients(problem.free(x))
    _, F, R, N = links.direct.shape
    h, t = links.channel(phi)[0], torch.view_as_complex(x[0, problem.size :].clone().view(F, K, R // K, D, 2))
    active = surface.name == "active"
    noise = torch.diag(prices[0, : prices.shape[1] - active].repeat_interleave(N // (prices.shape[1] - active)))
    noise, spent = noise.to(h).expand(F, N, N), t.abs().square().sum()
    if active:
        lit, spare = phi[0, :, None] * links.bs_irs[0], surface.power - F * surface.noise * phi.abs().square().sum()
        noise = noise + prices[0, -1] / spare * lit.mH @ lit
        spent = spent + surface.noise * (t.mH @ (links.irs_ue[0] * phi).view(F, K, R // K, -1)).abs().square().sum()
    arriving = h.view(F, K, R // K, N).mH @ t * (prices.sum() / spent).sqrt()
    rates = []
    for k in range(K):
        on = torch.ones(links.stations) if links.served is None else links.served[0, :, k]
        on = on.bool().repeat_interleave(N // links.stations)
        covariances = arriving[:, :, on] @ arriving[:, :, on].mH
        total = noise[:, on][:, :, on] + covariances.sum(1)
        rates.append((total.slogdet()[1] - (total - covariances[:, k]).slogdet()[1]).mean() / math.log(2))
    return torch.stack(rates)[None]


def downlink_of(problem, links, at, beams):
    """W, and its load under every limit."""
    w = problem.station_noise(links, at.channel, at.multipliers.states).precoder(links, at.channel.h, beams)
    return w, torch.cat([links.loads(w), *(joint.load(links, at.channel, w) for joint in problem.constraints[1:])], 1)


CASES = [
    (name, surface) for name in NETWORKS for surface in [*SURFACES, ACTIVE] if "own" not in name or surface != ACTIVE
]


@pytest.mark.parametrize("objective", ["sum-rate", "proportional", "min-rate"])
@pytest.mark.parametrize(("network", "surface"), CASES)
@pytest.mark.slow
def test_rates_gradients_and_loads_are_those_of_the_uplink(network, surface, objective):
    problem, state, ring = somewhere(NETWORKS[network], surface, objective)
    links, at = state.links, state.evaluation
    with torch.no_grad():
        later, point = Iteration(problem, ring).next_point(state, ring)

    def gradients(there):
        x, prices = at.x.clone().requires_grad_(), problem.dual(there).prices.clone().requires_grad_()
        rates = uplink_rates(problem, links, x, prices)
        value = problem.objective.climb(rates, links.weights, there.multipliers.objective)[0]
        return rates, value, *torch.autograd.grad(value, (x, prices))

    rates, _, by_x, by_prices = gradients(at)
    assert_close(at.uplink.rates, rates)
    assert_close(point.gradient[:, : problem.size], by_x[:, : problem.size])  # The surface's is a price step old.
    _, value, by_x, _ = gradients(later.evaluation)
    assert_close((point.value, point.gradient[:, problem.size :]), (value, by_x[:, problem.size :]))

    # ∂U/∂μ_b = −‖W_b‖², beside what the uplink gains from a larger total.
    beams, a, power_price = at.uplink.scaled_beams(at.uplink.beams(at.slopes)[0], at.spent)
    w, loads = downlink_of(problem, links, at, beams)
    assert_close(by_prices, power_price * (1 - loads))
    assert_close(a, at.channel.h @ w)


@pytest.mark.parametrize(("network", "surface"), [case for case in CASES if case[1] in ("passive", ACTIVE)])
def test_matching_beams_give_each_user_its_uplink_rate_for_the_same_total_power(network, surface):
    channels = NETWORKS[network]
    problem, (links, _, at, *_), _ = somewhere(channels, surface, "min-rate")
    beams = at.uplink.matching_beams(problem.cost(at.channel, at.multipliers, at.uplink.signals))
    w, loads = downlink_of(problem, links, at, beams)
    assert_close((problem.dual(at).prices * loads).sum(1), at.multipliers.budget)
    downlink = torch.tensor(scorer.rates(channels, to_physical(w, channels), at.channel.phi, problem.surface.settings))
    assert (downlink >= at.uplink.rates - 1e-8).all()  # Several antennas can receive better than the uplink sent.
    if not channels.wide:
        assert_close(downlink, at.uplink.rates)


@pytest.mark.parametrize("parent", [Passive, BeyondDiagonal])
def test_a_subclass_with_its_own_map_does_not_inherit_the_closed_form_slope(parent):
    class Backwards(parent):
        def coefficients(self, free):
            return super().coefficients(-free)

    surface = Backwards()
    free = gaussian(*surface.start(gaussian(2, 4)).shape).real.requires_grad_()
    phi = surface.coefficients(free)
    surface_gradient = gaussian(*phi.shape, seed=1)
    assert_close(
        surface.slope(free, phi, surface_gradient), torch.autograd.grad((surface_gradient * phi).real.sum(), free)[0]
    )


@pytest.mark.parametrize("objective", ["sum-rate", "proportional", "min-rate"])
def test_each_objective_gives_its_own_slopes(objective):
    rates, weights, objective_multipliers = (gaussian(3, 5, 4, seed=2).abs() + 0.1).unbind()
    value, slopes = find_objective(objective).climb(
        rates.requires_grad_(), weights, objective_multipliers.log_softmax(1)
    )
    assert_close(slopes, torch.autograd.grad(value.sum(), rates)[0])
