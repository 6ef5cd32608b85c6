"""Rules 3 and 4 on networks whose sizes lie where a method would change its steps. They hold there to rounding."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.features import Problem
from tests.pairs import pairs
from tests.support import assert_sound, cascaded_form, drawn, gaussian, uneven
from tests.test_rules import with_a_zero_antenna, with_users
from torchcf import (
    Channels,
    InputError,
    SurfaceStep,
    UnrolledUplink,
    load_model,
    load_solution,
    save_model,
    save_solution,
    solve,
)
from torchcf.model.absent import reflects_nothing
from torchcf.solvers.registry import make_solver

SMALL = {"stations": 2, "antennas": 2, "elements": 4, "power": "20 dBm"}
SCENES = {
    "antennas to spare": {"elements": 4},
    "as many users as antennas": SMALL | {"weights": (1, 2, 3, 1)},
    "more users than antennas": SMALL | {"users": 6},
    "small clusters": SMALL | {"stations": 8, "users": 4, "serving": 3},
    "large clusters": {"preset": "cell-free", "stations": 20, "users": 16, "serving": 5},
}
SOLVERS = {
    "quasi-newton": lambda: make_solver("quasi-newton", rounds=8),
    "uplink": lambda: make_solver("uplink"),
    **{
        f"general {name}": lambda name=name: load_model("general", name, invariant=True)
        for name in ("uplink", "admm", "relay")
    },
}


def with_idle_receivers(channels):
    users = list(range(channels.sizes.users))
    return with_users(Problem(channels, {}), [1, *users, 2, 0], weights=[0, *[1] * len(users), 0, 0]).channels


def with_zero_antennas(channels):
    return with_a_zero_antenna(with_a_zero_antenna(Problem(channels, {}))).channels


def in_another_order(channels):
    return with_users(Problem(channels, {}), [0, *range(channels.sizes.users - 1, 0, -1)]).channels


@pairs(method=SOLVERS, scene=SCENES, change=[with_idle_receivers, with_zero_antennas, in_another_order])
def test_the_steps_go_by_the_users_and_the_antennas_that_there_are(method, scene, change):
    solver, channels = SOLVERS[method](), drawn(3, seed=2, **SCENES[scene])
    if change is in_another_order and method.endswith("uplink"):
        solver.nudge = "strength"
    # With more columns, the W step of the paper's family solves a singular system, which amplifies the rounding.
    rounding = 1e-4 if change is with_zero_antennas and method.endswith(("admm", "relay")) else 1e-6
    assert_close(solver(change(channels)).sum_rate, solver(channels).sum_rate, rtol=rounding, atol=0)


MODELS = [method for method in SOLVERS if method != "quasi-newton"]


@pytest.mark.parametrize("method", MODELS)
def test_a_surface_of_no_gain_is_none_also_in_a_batch_with_others(method):
    solver, channels = SOLVERS[method](), drawn(3, users=6, **SMALL)
    mixed = channels.replace(irs_ue=channels.irs_ue * torch.tensor([0, 1, 0]).view(3, 1, 1))
    together, without = solver(mixed, trace=True), solver(channels.replace(bs_irs=None, irs_ue=None))
    assert_close(together.sum_rate[::2], without.sum_rate[::2])
    assert_close(together.w[1], solver(channels).w[1])
    watched = with_idle_receivers(mixed)
    watched = watched.replace(irs_ue=watched.irs_ue + 1e-3 * (watched.weights == 0).unsqueeze(1))
    assert_close(solver(watched).sum_rate, together.sum_rate)
    assert_sound(mixed, solver(mixed, warm=together))


@pytest.mark.parametrize("cascaded", [False, True])
@pytest.mark.parametrize("own_v", [False, True])
@pytest.mark.parametrize("wide", [{}, {"subcarriers": 2, "user_antennas": 3}])
def test_that_is_told_from_every_form_of_the_links(wide, own_v, cascaded):
    channels = drawn(3, stations=4, users=5, elements=2, irs_ue_per_station=own_v, weights=(1, 0, 1, 1, 1), **wide)
    g, v = channels.bs_irs.clone(), channels.irs_ue.clone()
    g[0], v.movedim(-3 if wide else -2, 1)[2, [0, 2, 3, 4]] = 0, 0
    channels = channels.replace(bs_irs=g, irs_ue=v)
    channels = cascaded_form(channels) if cascaded else channels
    assert reflects_nothing(channels, channels.weights > 0, torch.clone).tolist() == [True, False, True]


@pytest.mark.parametrize("method", SOLVERS)
def test_the_scale_of_the_weights_changes_no_rate(method):
    solver, channels = SOLVERS[method](), drawn(2, weights=(1, 0, 2, 3), **SMALL)
    assert_close(
        solver(channels.replace(weights=channels.weights / 50)).rates, solver(channels).rates, rtol=0, atol=1e-5
    )


ACTIVE = {"kind": "active", "power": "0 dBm", "noise": "-84 dBm"}


@pytest.mark.parametrize(
    ("scene", "options"),
    [
        ({"antenna_limits": True}, {"method": "mmse"}),
        ({"antenna_limits": True}, {"method": "uplink"}),
        ({}, {"surface": ACTIVE, "theta": "random", "rounds": 10}),  # Hundreds of rounds would amplify the rounding.
        ({"realizations": 20, "csi_error": 0.3, "csi_error_known": True}, {"method": "textbook"}),
    ],
)
def test_zero_filled_antennas_have_no_share_of_a_power_or_an_error(scene, options):
    channels = drawn(2, **SMALL | scene)
    plain, filled = (solve(x, **options).sum_rate for x in (channels, with_zero_antennas(channels)))
    assert_close(filled, plain, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_so_they_do_on_a_network_of_real_size():
    channels = drawn(1, preset="cell-free")
    changed = with_zero_antennas(with_idle_receivers(in_another_order(channels)))
    solver = make_solver("uplink", nudge="strength")
    assert_close(solver(changed).sum_rate, solver(channels).sum_rate, rtol=1e-6, atol=0)


@pytest.mark.parametrize("method", SOLVERS)
def test_draws_with_different_numbers_of_users_give_the_same_as_alone(method, tmp_path):
    weights = torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1], [1, 1, 0, 1], [1, 0, 0, 1], [0, 0, 0, 0]])
    solver, channels = SOLVERS[method](), drawn(5, **SMALL).replace(weights=weights)
    together = solver(channels, trace=True)
    assert_close(together.w, torch.cat([solver(channels[draw]).w for draw in range(5)]), rtol=1e-6, atol=1e-9)
    assert_close(together.trace.sum_rate[:, -1], together.sum_rate)
    save_solution(tmp_path / "result.npz", together)
    assert solver(channels, warm=load_solution(tmp_path / "result.npz")).sum_rate[:4].min() > 0


@pytest.mark.parametrize("method", ["admm", "general relay", "uplink", "general uplink"])
def test_weights_of_0_have_a_finite_gradient_and_spoil_no_other(method):
    solver = SOLVERS[method]().requires_grad_() if method in SOLVERS else make_solver(method, rounds=2)
    channels, present = drawn(2, **SMALL), torch.tensor([[0, 0, 0, 0], [1, 0, 1, 1]])
    weights, direct = torch.ones(2, 4).double().requires_grad_(), channels.direct.clone().requires_grad_()

    def rate(weights):
        return solver(channels.replace(direct=direct, weights=weights * present)).sum_rate.sum()

    slope, *others = torch.autograd.grad(rate(weights), [weights, direct, *solver.parameters()], materialize_grads=True)
    step = 1e-7 * gaussian(2, 4).real
    assert (slope * step).sum().item() == pytest.approx(
        (rate(weights + step) - rate(weights - step)).item() / 2, rel=1e-3
    )
    assert all(x.isfinite().all() for x in others)


@pytest.mark.parametrize("method", ["quasi-newton", "uplink"])
def test_a_mask_that_only_leaves_out_an_idle_receiver_is_no_mask_but_is_kept(method):
    plain = uneven()
    added = with_idle_receivers(plain)
    masked = added.replace(served=(added.weights > 0).expand(3, -1))
    assert_close(solve(masked, method).sum_rate, solve(plain, method).sum_rate, rtol=1e-6, atol=0)
    assert_sound(masked, solve(masked, method, warm=solve(added.replace(weights=1), method)))


@pytest.mark.parametrize(("dtype", "rounding"), [(torch.complex128, 1e-12), (torch.complex64, 1e-5)])
@pytest.mark.parametrize(("rank", "weights"), [(3, [1, 0, 1, 0]), (1, [1, 1, 1, 1]), (2, [1, 1, 0, 1])])
def test_zero_forcing_is_the_pseudo_inverse_where_the_channel_lacks_rank(rank, weights, dtype, rounding):
    h, users = gaussian(4, 1, 4, rank) @ gaussian(4, 1, rank, 3, seed=1), np.flatnonzero(weights)
    columns = np.linalg.pinv(h.numpy()[:, :, users].conj(), 1e-9).swapaxes(2, 3)
    expected = columns / np.linalg.norm(columns, axis=3, keepdims=True) / len(users) ** 0.5
    found = solve(Channels(h.to(dtype), power=1, noise=1, weights=weights), "zf").w[:, :, users]
    np.testing.assert_allclose(found, expected, rtol=0, atol=rounding)


@pytest.mark.parametrize("method", ["admm", "relay", "centralized"])
def test_a_warm_start_that_leaves_out_a_new_user_is_warned_of(method):
    channels = drawn(2, **SMALL)
    earlier = solve(fewer := channels.replace(weights=[1, 1, 1, 0]), method, rounds=2)
    solve(fewer, method, rounds=2, warm=earlier)
    with pytest.warns(UserWarning, match="sends nothing to a user"):
        assert not solve(channels, method, rounds=2, warm=earlier).rates[:, 3].any()


def test_a_mask_holds_for_a_receiver_that_has_a_target_and_no_weight():
    channels = uneven().replace(weights=[1, 1, 0], served=[[1, 1, 0], [1, 1, 1], [1, 1, 1]])
    solution = solve(channels, min_rates=[0, 0, 1])
    assert solution.feasible.all() and not solution.w[:, 0, 2].any()


@pytest.mark.parametrize("nudge", ["index", "strength"])
def test_uplink_tells_identical_users_apart(nudge):
    """If the two shared the power equally, they would have under 2 bit/s/Hz together."""
    twins = uneven(users=2).replace(bs_irs=None, irs_ue=None, noise=1e-3, weights=1)
    twins = twins.replace(direct=gaussian(3, 3, 1, 2).expand(-1, -1, 2, -1))
    assert (solve(twins, "uplink", nudge=nudge).sum_rate > 0.7 * solve(twins).sum_rate).all()


RELEASED = {
    "uplink": [30.8103310607, 36.772898747],
    "admm": [30.8561570834, 33.6190073864],
    "relay": [30.9251885357, 34.0324176861],
}
"""Sum-rates of version 0.4.0 beside a receiver of weight 0, from the start `mrt`, since `rzf` was wrong there."""


@pytest.mark.parametrize("method", RELEASED)
def test_a_shipped_model_keeps_its_released_numbers_and_says_what_it_counts(method):
    channels = drawn(2, seed=7, users=5, weights=(1, 0, 1, 2, 1), **SMALL)
    model = load_model("general", method, **{} if method == "uplink" else {"start": "mrt"})
    with pytest.warns(UserWarning, match="counts receivers of weight 0.*invariant=True"):
        assert model(channels).sum_rate.tolist() == pytest.approx(RELEASED[method], rel=1e-8)
    with pytest.warns(UserWarning, match="zero-filled antennas"):
        model(with_zero_antennas(channels.replace(weights=1)))
    with pytest.warns(UserWarning, match="surface of no gain"):
        model(channels.replace(weights=1, irs_ue=0 * channels.irs_ue))
    with warnings.catch_warnings(action="error"):
        model(channels.replace(weights=(1, 0.5, 1, 2, 1)))
    if method != "uplink":
        with pytest.warns(UserWarning, match="weights of about 1"):
            model(channels.replace(weights=0.2))


class OwnStep(SurfaceStep):
    pass


@pairs(invariant=[True, False], step=[None, OwnStep()])
def test_weights_are_loaded_with_the_setting_that_they_were_saved_with(tmp_path, invariant, step):
    save_model(path := tmp_path / "m.safetensors", UnrolledUplink(invariant=invariant, surface_step=step))
    into = UnrolledUplink(invariant=not invariant, surface_step=step)
    assert load_model(path, into=into).invariant is invariant
    assert not load_model("general", "uplink", into=UnrolledUplink(hidden=48)).invariant


def test_weights_of_another_width_are_refused_by_name():
    with pytest.raises(InputError, match="do not fit UnrolledUplink"):
        load_model("general", "uplink", into=UnrolledUplink(hidden=8))
