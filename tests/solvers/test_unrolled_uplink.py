import pytest
import torch
from torch.testing import assert_close

from tests.pairs import each
from tests.support import assert_sound, drawn, gaussian, uneven, wide
from torchcf import InputError, UnrolledUplink, load_model, solve

CASES = {
    "narrow": (drawn(2), {}),
    "masks and own v": (uneven(2, own_v=True, masked=True), {}),
    "more users than antennas": (uneven(2, stations=2, users=5, antennas=1), {}),
    "wide": (wide(), {}),
    "antenna limits": (wide(antenna_limits=True, streams=1), {}),
    "lossy": (uneven(2), {"surface": "lossy"}),
    "star": (wide(), {"surface": "star"}),
    "beyond-diagonal": (wide(), {"surface": "beyond-diagonal,group=2"}),
    "proportional": (uneven(2), {"objective": "proportional"}),
    "no IRS": (uneven(2), {"irs": False}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_untrained_it_nears_the_optimum_as_it_gets_deeper(case):
    channels, options = CASES[case]
    shallow, deep = (solve(channels, "uplink", rounds=rounds, **options) for rounds in (1, 40))
    assert_sound(channels, shallow)
    assert_sound(channels, deep)
    assert deep.objective.mean() > shallow.objective.mean() - 1e-6
    assert deep.objective.mean() > 0.96 * solve(channels, **options).objective.mean()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_general_model_meets_the_constraints_and_has_the_right_gradient(case):
    channels, options = CASES[case]
    model, way = load_model("general", "uplink", **options), gaussian(*channels.direct.shape, seed=9)
    way = way * channels.direct.abs().mean()

    def loss(step):
        solution = model(channels.replace(direct=channels.direct + step * way))
        return solution.rates[:, 0].sum() + 10 * solution.w.real.sum()

    assert_sound(channels, model(channels))
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(loss(step), step)[0] == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-3)


def test_before_training_the_networks_change_nothing():
    assert_close(UnrolledUplink()(drawn()).w, solve(drawn(), "uplink").w, atol=1e-9, rtol=0)


def test_a_trace_shows_what_a_run_of_each_depth_gives_and_sends():
    traced, short = UnrolledUplink(hidden=0)(drawn(), trace=True).trace, solve(drawn(), "uplink", rounds=3)
    assert_close((traced.sum_rate[:, 3], traced.symbols[:, 3]), (short.sum_rate, short.symbols))


def test_a_cold_run_sends_less_than_the_channels_take():
    channels = drawn(1)
    exchanged = 3 * (channels.direct[0, 0].numel() + channels.bs_irs[0, 0].numel())  # The other BSs' h and G.
    assert load_model("general", "uplink")(channels).symbols.item() < 2900 < 4 * exchanged


def test_the_shipped_models_gain_on_fresh_draws():
    channels = drawn(96, seed=77)
    best, untrained = (solve(channels, method).sum_rate.mean() for method in ("quasi-newton", "uplink"))
    general, special = (load_model(name, "uplink")(channels).sum_rate.mean() for name in ("general", "strong-irs"))
    assert untrained < general < special
    assert special >= 0.99 * best


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"surface": "active,power=1,noise=1"}, "active"),
        ({"objective": "min-rate"}, "min-rate"),
        ({"objective": "least-power"}, "least-power"),
        ({"min_rates": 1}, "min_rates"),
    ],
)
def test_what_is_not_smooth_is_refused_by_name(options, name):
    with pytest.raises(InputError, match=name):
        solve(drawn(), "uplink", **options)


@each(changes=[{}, {"serving": 2}, {"user_antennas": 2, "antennas": 1}], seed=range(3))
@pytest.mark.slow
def test_a_user_of_weight_0_leaves_every_gradient_right(changes, seed):
    channels = drawn(2, seed, **{"users": 6, "antennas": 2, "elements": 4, "weights": (1, 0, 1, 1, 1, 1)} | changes)
    model = load_model("general", "uplink", invariant=True).requires_grad_()
    t = torch.zeros((), dtype=torch.float64)

    def rate(t):
        return model(channels.replace(direct=channels.direct * (1 + t))).sum_rate.sum()

    slope, *others = torch.autograd.grad(rate(t.requires_grad_()), [t, *model.parameters()], materialize_grads=True)
    assert slope.item() == pytest.approx((rate(t + 1e-8) - rate(t - 1e-8)).item() / 2e-8, rel=1e-3)
    assert all(x.isfinite().all() for x in others)
