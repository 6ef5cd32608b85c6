import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from tests.pairs import each, pairs, quickly
from tests.support import drawn, gaussian, uneven, wide
from torchcf import ADMM, InputError, QuasiNewton, UnrolledADMM, UnrolledRelay, load_model, solve
from torchcf.defaults import METHODS

LINKS = ("direct", "bs_irs", "irs_ue")


def leaves(channels):
    return [getattr(channels, name).clone().requires_grad_() for name in LINKS]


def with_links(channels, links):
    return channels.replace(**dict(zip(LINKS, links, strict=True)))


@each(method=METHODS[1:], sizes=[{"users": 2, "antennas": 3}, {"users": 5, "own_v": True, "masked": True}])
@pytest.mark.slow
def test_gradcheck_through_whole_rounds(method, sizes):
    channels = uneven(1, stations=2, elements=3, **sizes)

    def outputs(power, *links):
        solution = solve(with_links(channels, links).replace(power=power), method, rounds=3)
        return solution.sum_rate, solution.w, solution.theta

    inputs = channels.power.clone().requires_grad_(), *leaves(channels)
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True, check_undefined_grad=False)


@pytest.mark.parametrize("kind", [UnrolledADMM, UnrolledRelay])
def test_gradcheck_of_the_learned_constants(kind):
    model, channels = kind(rounds=2, mm_steps=2, hidden=4).double(), uneven(1)
    names, values = zip(*((name, p) for name, p in model.named_parameters() if p.requires_grad), strict=True)
    values = [(p.detach() + 0.1 * gaussian(*p.shape).real).requires_grad_() for p in values]

    def rate(*values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), channels).sum_rate

    assert torch.autograd.gradcheck(rate, values, fast_mode=True)


def test_quasi_newton_has_the_gradient_of_the_optimal_rate():
    channels, solver = uneven(1, antennas=3), QuasiNewton(tolerance=1e-13)
    links, ways = leaves(channels), [gaussian(*getattr(channels, name).shape, seed=5) for name in LINKS]
    gradients = torch.autograd.grad(solver(with_links(channels, links)).sum_rate, links)
    moved = ([x.detach() + step * way for x, way in zip(links, ways, strict=True)] for step in (1e-4, -1e-4))
    up, down = (solver(with_links(channels, part)).sum_rate.item() for part in moved)
    slope = sum((g.conj() * way).real.sum() for g, way in zip(gradients, ways, strict=True))
    assert slope.item() == pytest.approx((up - down) / 2e-4, rel=1e-3)


@pairs(
    method=["admm", "relay"],
    trained=[False, True],
    changes=[{"users": 2}, {"users": 6, "antennas": 2}, {"power": "40 dBm"}, {"dead": True}],
)
@pytest.mark.slow
def test_gradients_stay_finite_in_single_precision(method, trained, changes):
    channels = drawn(8, dtype=torch.complex64, **{key: x for key, x in changes.items() if key != "dead"})
    links = h, G, v = leaves(channels)
    if "dead" in changes:
        h.data[:4, :, 0] = v.data[:4, 0] = h.data[2:6, 1] = G.data[2:6, 1] = G.data[6] = h.data[6:] = 0
    untrained = {"admm": UnrolledADMM, "relay": UnrolledRelay}[method]
    model = load_model("strong-irs", method).requires_grad_() if trained else untrained()
    model(with_links(channels, links)).sum_rate.sum().backward()
    for tensor in (*links, model.policy.table):
        assert tensor.grad.isfinite().all()
    assert all(link.grad.any() for link in links)


def test_checkpointing_gives_the_same_gradient_and_stores_less():
    channels, found = drawn(2), []
    for checkpoint in (False, True):
        model, saved = UnrolledADMM(rounds=8), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, saved=saved: saved.append(x.nbytes) or x, lambda x: x):
            model(channels, checkpoint=checkpoint).sum_rate.sum().backward()
        found.append((model.policy.table.grad, sum(saved)))
    assert_close(found[0][0], found[1][0])
    assert found[1][1] < found[0][1] / 4


def test_a_result_without_gradients_can_enter_a_graph():
    solution, scale = ADMM(rounds=2)(drawn(), trace=True, checkpoint=True), torch.ones((), requires_grad=True)
    outputs = solution.w, solution.theta, solution.residual, solution.trace.sum_rate
    sum((scale * x).abs().sum() for x in outputs).backward()
    assert scale.grad.item() == pytest.approx(sum(x.abs().sum().item() for x in outputs))


def scaled_rate(method, **options):
    """The sum-rate as a function of one real number that moves the channels."""
    channels, way = uneven(1, stations=2), gaussian(1, 2, 3, 2, seed=5)
    options |= {"tolerance": 1e-13} if method == "quasi-newton" else {"rounds": 3}
    return lambda t: solve(channels.replace(direct=channels.direct + t * way), method, **options).sum_rate.sum()


def twice_backward(f, t):
    (slope,) = torch.autograd.grad(f(t.requires_grad_()), t, create_graph=True)
    return torch.autograd.grad(slope, t)[0]


def dual_number(f, t):
    with forward_ad.dual_level(), torch.no_grad():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(t, torch.ones_like(t)))).tangent


MODES = {
    "grad": (1, True, lambda f, t: torch.func.grad(f)(t)),
    "jacrev": (1, True, lambda f, t: torch.func.jacrev(f)(t)),
    "dual number": (1, False, dual_number),
    "jvp": (1, False, lambda f, t: torch.func.jvp(f, (t,), (torch.ones_like(t),))[1]),
    "jacfwd": (1, False, lambda f, t: torch.func.jacfwd(f)(t)),
    "twice backward": (2, False, twice_backward),
    "grad of grad": (2, False, lambda f, t: torch.func.grad(torch.func.grad(f))(t)),
    "hessian": (2, False, lambda f, t: torch.func.hessian(f)(t)),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", quickly(METHODS, "quasi-newton", "admm", "rzf"))
@pytest.mark.filterwarnings("ignore:.*torch.jit.script", "ignore:There is a performance drop")
@pytest.mark.slow
def test_each_mode_of_differentiation_is_right_or_refused(method, mode):
    (order, offered, derivative), f, t = MODES[mode], scaled_rate(method), torch.zeros((), dtype=torch.float64)
    if not offered and method in METHODS[:4]:
        with pytest.raises(InputError, match="first derivatives in reverse mode alone"):
            derivative(f, t)
        return
    up, middle, down = (f(t + step).item() for step in (1e-4, 0, -1e-4))
    expected = (up - down) / 2e-4 if order == 1 else (up - 2 * middle + down) / 1e-8
    assert derivative(f, t).item() == pytest.approx(expected, rel=2e-3)


def test_vmap_is_refused_with_a_reason():
    with pytest.raises(InputError, match="draw axis"):
        torch.func.vmap(scaled_rate("mrt"))(torch.zeros(2, dtype=torch.float64))


@pytest.mark.parametrize("channels", [uneven(1, antennas=3), wide(1, users=2, antenna_limits=True)])
@pytest.mark.parametrize("objective", ["sum-rate", "proportional"])
def test_the_gradient_in_given_phases_is_that_of_the_best_precoder(channels, objective):
    def value(angle):
        return solve(channels, theta=torch.exp(1j * angle), objective=objective, tolerance=1e-14).objective.sum()

    angle, way = gaussian(2, 1, channels.sizes.elements).real
    (slope,) = torch.autograd.grad(value(angle := angle.clone().requires_grad_()), angle)
    expected = (value(angle.detach() + 1e-3 * way) - value(angle.detach() - 1e-3 * way)) / 2e-3
    assert (slope * way).sum().item() == pytest.approx(expected.item(), rel=2e-3)
