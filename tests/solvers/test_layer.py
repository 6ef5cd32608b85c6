"""Every output's gradient in every input, against central differences of the problem solved again."""

import functools

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.pairs import each, exhaustive
from tests.support import drawn, gaussian, uneven, wide
from torchcf import (
    ADMM,
    Active,
    Channels,
    GradientWarning,
    InputError,
    Lossy,
    Objective,
    QuasiNewton,
    Scenario,
    Surface,
    load_model,
    solve,
)
from torchcf.numerics.minres import minres
from torchcf.solvers.registry import make_solver

LINKS, LEVELS = ("direct", "bs_irs", "irs_ue"), ("power", "noise", "weights")
OUTPUTS = ("rates", "sum_rate", "objective", "w", "phi")


class Dim(Surface):
    def __init__(self, gain):
        self.gain = gain

    def start(self, phi):
        return phi.angle()

    def coefficients(self, free):
        return self.gain * torch.exp(1j * free)


def narrow(**more):
    return uneven(1, **{"stations": 2, "elements": 4} | more).replace(noise=[0.1, 0.2, 0.15], side=[0, 1, 1])


def interferer():
    """BS 1 disturbs a user who weighs more, and stays below full power."""
    direct = np.sqrt([[100, 0.01], [5, 100]])[None, ..., None]
    hops = 0.3 * gaussian(1, 2, 2, 1), 0.3 * gaussian(1, 2, 2, seed=1)
    return Channels(direct, *hops, power=1, noise=1, weights=[2, 1], served=np.eye(2))


# Each case: the channels, and the options as a function of a number near 1, which sets the surface's own parameters.
CASES = {
    "narrow": (narrow(), lambda _: {}),
    "a user is off": (uneven(1, stations=1, users=4, elements=3), lambda _: {}),
    "a BS below full power": (interferer(), lambda _: {}),
    "masks, own v": (narrow(masked=True, own_v=True, seed=1), lambda _: {}),
    "antenna limits": (narrow().replace(antenna_power=[[1, 0.5], [0.7, 0.9]]), lambda _: {}),
    "wide": (wide(1, subcarriers=2, users=2, antennas=2), lambda _: {}),
    "wide, masks, one stream": (wide(1, subcarriers=2, masked=True, streams=1, antenna_limits=True), lambda _: {}),
    "lossy": (narrow(), lambda t: {"surface": Lossy(floor=0.3 * t, offset=1.2 * t, steepness=1.6 * t)}),
    "active": (narrow(), lambda t: {"surface": Active(power=3 * t, noise=0.05 / t)}),
    "star": (narrow(), lambda _: {"surface": "star"}),
    "star, coupled": (narrow(), lambda _: {"surface": "star,coupled"}),
    "beyond-diagonal": (narrow(), lambda _: {"surface": "beyond-diagonal,group=2"}),
    "own surface": (narrow(), lambda t: {"surface": Dim(0.8 * t)}),
    "proportional": (narrow(), lambda _: {"objective": "proportional"}),
    "min-rate": (narrow(), lambda _: {"objective": "min-rate"}),
    "min-rate, wide": (wide(1, subcarriers=2, users=2, antennas=2), lambda _: {"objective": "min-rate"}),
    "least power": (narrow(), lambda t: {"objective": "least-power", "min_rates": 2 * t}),
    "least power at a limit": (
        narrow().replace(power=[0.1, 2]),
        lambda t: {"objective": "least-power", "min_sinr": 3 * t},
    ),
    "least power, wide": (
        wide(1, subcarriers=2, users=2, antennas=2, seed=1),
        lambda t: {"objective": "least-power", "min_rates": 2 * t},
    ),
    "efficiency": (narrow(), lambda t: {"objective": {"kind": "energy-efficiency", "static_power": 2 * t}}),
    "efficiency at a limit": (
        narrow(seed=2),
        lambda t: {"objective": {"kind": "energy-efficiency", "static_power": 12 * t}},
    ),
    "targets": (narrow(), lambda t: {"min_rates": t * torch.tensor([0, 4.7, 0], dtype=torch.float64)}),
    "own objective": (narrow(), lambda t: {"objective": lambda rates: (rates + t).sqrt().sum(1)}),
}


def moved(channels, name, t):
    """The channels and the call's arguments, with one input moved by t along a fixed direction."""

    def along(x, seed=5):
        way = gaussian(*x.shape, seed=seed)
        return x + t * x.abs().mean() * way if x.is_complex() else x * (1 + t * way.real)

    if name == "estimate":
        seen = {link: along(getattr(channels, link)) for link in LINKS}
        truth = channels.direct + 0.2 * gaussian(*channels.direct.shape, seed=6)
        return channels.replace(direct=truth, estimate=channels.replace(**seen)), {}
    if name == "theta":
        angle, way = gaussian(2, 1, channels.sizes.elements, seed=7).real
        return channels, {"theta": torch.exp(1j * (angle + t * way))}
    if name == "power" and channels.power is None:
        name = "antenna_power"
    return channels if name == "own" else channels.replace(**{name: along(getattr(channels, name))}), {}


def together(networks):
    """Networks of one draw as one batch, which takes hardly longer to solve than each."""
    joins = dict.fromkeys((*LINKS, "served"), torch.cat) | dict.fromkeys((*LEVELS, "antenna_power"), torch.stack)
    parts = {name: [getattr(x, name) for x in networks] for name in joins}
    return networks[0].replace(**{name: joins[name](x) for name, x in parts.items() if x[0] is not None})


def each_moved(channels, name, t):
    """`moved`. For "truth" there is a draw for each link and each level, which has its own t."""
    if name != "truth":
        return moved(channels, name, t)
    return together([moved(channels, one, own)[0] for one, own in zip(LINKS + LEVELS, t, strict=True)]), {}


def assert_gradients(solved, exactly, step, share):
    """Each output's derivative in t, along a random direction, is within `share` of the length of the true one.

    With a list of steps, each draw has its own t, and is judged alone.
    """
    step = torch.tensor(step, dtype=torch.float64)
    t = torch.zeros_like(step, requires_grad=True)
    solutions = solved(t), exactly(step), exactly(-step)
    for output in OUTPUTS:
        value, up, down = (getattr(x, output).reshape(t.numel(), -1) for x in solutions)
        expected = (up - down) / (2 * step.view(-1, 1))
        for way in (expected, gaussian(*value.shape, seed=9)):
            way = (way if value.is_complex() else way.real) / (way.norm(dim=1, keepdim=True) + 1e-30)
            loss = (value * way.conj()).real.sum()
            found = torch.autograd.grad(loss, t, retain_graph=True, allow_unused=True)[0] if loss.requires_grad else 0
            error = ((0 if found is None else found) - (expected * way.conj()).real.sum(1)).abs()
            allowed = share * expected.norm(dim=1) + 2e-4 * value.norm(dim=1)
            assert (error <= allowed).all(), (output, found, error / allowed)


# `make test` moves one input for each objective, each kind of surface and each kind of network.
QUICK_INPUTS = {
    "narrow": "truth", "a user is off": "estimate", "masks, own v": "truth", "antenna limits": "estimate",
    "wide": "theta", "lossy": "own", "active": "own", "star, coupled": "truth", "beyond-diagonal": "estimate",
    "own surface": "truth", "proportional": "estimate", "min-rate": "theta", "least power": "truth",
    "efficiency": "own", "targets": "own", "own objective": "theta",
}  # fmt: skip


def cells():
    for case, (_, options) in CASES.items():
        phases = options(1).get("surface", "passive") == "passive" or case in ("lossy", "own surface")
        own = repr(options(1)) != repr(options(2)) or case.startswith("own")
        names = ("truth", "estimate", "theta", "own")
        names = [name for name in names if {"theta": phases, "own": own}.get(name, True)]
        yield from ((case, name) if QUICK_INPUTS.get(case) == name else exhaustive(case, name) for name in names)


@pytest.mark.parametrize(("case", "name"), list(cells()))
@pytest.mark.slow
def test_quasi_newton_has_the_gradient_of_its_optimum(case, name):
    channels, options = CASES[case]

    def solved(t, **more):
        network, given = each_moved(channels, name, t)
        return solve(network, **options(1 + t if name == "own" else 1), **given, **more)

    step = [3e-3] * 3 + [1.5e-2] * 3 if name == "truth" else 3e-3  # The levels move the design far less.
    assert_gradients(solved, lambda t: solved(t, tolerance=1e-13), step, 0.01)


TARGETS = {"min_rates": [0.5, 0.5, 3.2]}
HARDER = {
    "sum-rate": {},
    "sum-rate, targets": TARGETS,
    "proportional, targets": TARGETS | {"objective": "proportional"},
    "min-rate, targets": TARGETS | {"objective": "min-rate"},
    "efficiency, targets": TARGETS | {"objective": "energy-efficiency,static_power=2"},
    "least power": TARGETS | {"objective": "least-power"},
}
CROWDS = {
    "all on": lambda seed: narrow(seed=seed),
    "weight 0": lambda seed: narrow(seed=seed).replace(weights=[1.5, 0, 0.7]),
    "users off": lambda seed: uneven(1, stations=1, users=4, elements=4, seed=seed).replace(noise=1e-3),
}
QUICK = [("sum-rate", "users off"), ("sum-rate, targets", "weight 0")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "crowd"),
    [
        (case, crowd) if (case, crowd) in QUICK else exhaustive(case, crowd)
        for case in HARDER
        for crowd in CROWDS
        if crowd != "users off" or not HARDER[case]
    ],
)
def test_so_it_has_from_a_warm_start_with_targets_and_with_weights_of_0(case, crowd):
    draws, options = [CROWDS[crowd](seed) for seed in (10, 20, 30)], HARDER[case]
    first = solve(together(draws), **options)

    def solved(t, warm, **more):
        channels = together([moved(draw, "direct", own)[0] for draw, own in zip(draws, t, strict=True)])
        return solve(channels, warm=warm, **options, **more)

    exact = {sign: solved([sign * 3e-3] * 3, first, tolerance=1e-13, rounds=2000) for sign in (1, -1)}
    for warm in (None, first):
        assert_gradients(functools.partial(solved, warm=warm), lambda t: exact[t[0].sign().item()], [3e-3] * 3, 0.01)


def test_a_warm_start_from_users_of_other_antennas_keeps_its_design():
    two = wide(1, streams=1)
    one = two.replace(direct=two.direct[..., :1, :], irs_ue=two.irs_ue[..., :1, :])
    assert solve(one, warm=solve(two)).sum_rate > 0.95 * solve(one).sum_rate


def test_a_jacobian_that_cannot_be_vectorized_names_one_that_can():
    def rates(t):
        return solve(moved(narrow(), "direct", t)[0]).rates

    with pytest.raises(InputError, match="jacrev"):
        torch.autograd.functional.jacobian(rates, torch.zeros((), dtype=torch.float64), vectorize=True)


def test_the_table_holds_a_user_who_is_off_and_a_station_below_full_power():
    assert solve(CASES["a user is off"][0]).rates.min() < 1e-6
    assert solve(interferer()).w[0, 1].abs().square().sum() < 0.5


MODELS = [f"{name} {method}" for name in ("general", "paper", "strong-irs") for method in ("admm", "relay")]


@each(method=["admm", "relay", "centralized", *MODELS], name=["truth", "estimate", "theta"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with no phases to find")
def test_the_papers_family_has_the_gradient_of_its_steps(method, name):
    solver = load_model(*method.split()) if " " in method else make_solver(method, rounds=4)

    def solved(t):
        network, given = each_moved(narrow(masked=True, seed=1), name, t)
        return solver(network, **given)

    assert_gradients(solved, solved, [1e-6] * 6 if name == "truth" else 1e-6, 1e-3)


@each(case=["narrow", "star", "lossy", "own objective", "wide"], transform=[torch.func.grad, torch.func.jacrev])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.slow
def test_torch_func_gives_the_gradient_of_backward(case, transform):
    channels, options = CASES[case]

    def rate(t):
        return solve(moved(channels, "direct", t)[0], **options(1 + t)).rates[0, 1]

    t = torch.zeros((), dtype=torch.float64)
    assert_close(transform(rate)(t), torch.autograd.grad(rate(t.requires_grad_()), t)[0], rtol=1e-5, atol=0)


@pytest.mark.parametrize("changes", [{}, {"power": "40 dBm"}, {"weights": (1, 0, 2)}, {"users": 6, "antennas": 1}])
@pytest.mark.slow
def test_single_precision_and_chunks_give_the_same_gradient(changes):
    def gradient(dtype, chunk):
        channels = drawn(4, dtype=dtype, elements=4, **{"users": 3} | changes)
        direct = channels.direct.clone().requires_grad_()
        QuasiNewton()(channels.replace(direct=direct), chunk=chunk).rates[:, ::2].sum().backward()
        return direct.grad

    double, single = gradient(torch.complex128, None), gradient(torch.complex64, 2)
    assert (single - double).norm() < 0.02 * double.norm()


def with_gradient(channels):
    return channels.replace(direct=channels.direct.clone().requires_grad_())


@pytest.mark.parametrize("output", ["objective", "rates"])
def test_a_draw_that_stopped_short_is_told_unless_the_loss_leaves_it_out(output):
    solution = solve(with_gradient(drawn(2)), rounds=2)
    (0 * getattr(solution, output)).sum().backward(retain_graph=True)
    with pytest.warns(GradientWarning) as caught:
        getattr(solution, output).sum().backward()
    assert "stopped short of the optimum in 2 draws" in str(caught[0].message)


def test_a_loss_on_what_the_optimum_leaves_free_is_told():
    channels = narrow().replace(direct=0 * narrow().direct, bs_irs=narrow().bs_irs.clone().requires_grad_())
    solution = solve(channels, tolerance=1e-13)
    solution.rates[0, 0].backward(retain_graph=True)
    with pytest.warns(GradientWarning, match="leaves free"):
        solution.phi.angle().sum().backward()


@pytest.mark.parametrize("method", ["quasi-newton", "admm", "rzf"])
@pytest.mark.slow
def test_rounded_phases_have_no_gradient_and_the_rest_is_told(method):
    def solved(t):
        return solve(
            moved(narrow(antennas=3), "direct", t)[0], method, bits=2, **{"tolerance": 1e-13} if "-" in method else {}
        )

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with pytest.raises(InputError, match="rounded phases"):
        solved(t).phi.real.sum().backward()
    with pytest.warns(GradientWarning, match="does not see them jump"):
        solved(t).rates[0, 0].backward()
    up, down = (solved(torch.tensor(step)).rates[0, 0].item() for step in (1e-2, -1e-2))
    assert t.grad.item() == pytest.approx((up - down) / 2e-2, rel=0.01)


class Shifting(Objective):
    period = 3

    def value(self, rates, weights):
        return rates.sum(1)


def test_what_has_no_gradient_is_refused_with_a_reason():
    with pytest.raises(InputError, match="rounds before its optimum"):
        QuasiNewton()(with_gradient(narrow()), trace=True).trace.sum_rate.sum().backward()
    with pytest.raises(InputError, match="multipliers of its own"):
        solve(with_gradient(narrow()), objective=Shifting()).rates.sum().backward()
    with pytest.warns(GradientWarning, match=r"user_sites is a setting.*Scenario\.draw"):
        Scenario(users=1, user_sites=torch.ones(1, 2, requires_grad=True))


@pytest.mark.parametrize("rho", [0.05, [0.02, 0.1]])
def test_rho_may_be_a_tensor_or_a_parameter(rho):
    channels, parameter = uneven(2), nn.Parameter(torch.tensor(rho, dtype=torch.float64))
    solver = ADMM(rounds=4, rho=parameter)
    assert list(solver.parameters()) == [parameter] and solver.settings["rho"] == rho
    assert_close(solver(channels).w, ADMM(rounds=4, rho=rho)(channels).w)
    assert torch.autograd.gradcheck(lambda x: ADMM(rounds=4, rho=1 * x)(channels).sum_rate, parameter, fast_mode=True)
    parameter.data -= 1
    with pytest.raises(InputError, match="above 0"):
        solver(channels)


def test_the_parameters_of_a_module_that_serves_as_the_objective_are_the_solvers():
    solver = QuasiNewton(objective=nn.Sequential(nn.PReLU(), nn.AdaptiveAvgPool1d(1), nn.Flatten(0)).double())
    assert len(list(solver.parameters())) == 1


@pytest.mark.parametrize("kind", ["station", "user", "surface"])
def test_every_site_has_a_gradient_under_an_estimate_too(kind):
    scenario = Scenario.preset("strong-irs", stations=2, users=2, surfaces=2, antennas=2, elements=2, csi_error=0.1)

    def flat(channels):
        return torch.cat([getattr(channels, name).flatten() for name in LINKS])

    def links(sites):
        channels = scenario.draw(1, 0, dtype=torch.complex128, **{f"{kind}_sites": sites})
        return 1e4 * torch.stack([flat(channels), flat(channels.estimate)])

    sites = torch.tensor([[20.0, 45], [70, 30]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(links, sites, fast_mode=True)
    fixed = scenario.replace(**{f"{kind}_sites": sites.tolist()}).draw(1, 0, dtype=torch.complex128)
    assert_close(links(sites)[0], 1e4 * flat(fixed))


def test_minres_solves_indefinite_and_singular_systems():
    basis = torch.linalg.qr(gaussian(3, 8, 8).real).Q
    matrices = basis * torch.tensor([3, -2, 1, 0.5, -0.1, 4, 0, 0]) @ basis.mT
    b = (matrices @ gaussian(3, 8, 1).real)[..., 0] * torch.tensor([[1], [1e-9], [0]])
    x, residual = minres(lambda v: (matrices @ v[..., None])[..., 0], b, 1e-10, 20)
    assert_close(x, (torch.linalg.pinv(matrices, rtol=1e-9) @ b[..., None])[..., 0], atol=1e-18, rtol=1e-7)
    assert residual.max() <= 1e-10
