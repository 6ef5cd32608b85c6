import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.pairs import each
from tests.solvers.test_properties import awkward
from tests.support import assert_sound, drawn, uneven, wide
from torchcf import STAR, Active, BeyondDiagonal, InputError, Lossy, Objective, QuasiNewton, Surface, solve

SURFACES = [
    "passive", Lossy(), Lossy(floor=0, steepness=0.5), STAR(), STAR(coupled=True), BeyondDiagonal(),
    BeyondDiagonal(symmetric=False), BeyondDiagonal(group=1),
]  # fmt: skip
OBJECTIVES = ["sum-rate", "min-rate", "proportional"]


def literal_objective(name, rates, weights):
    if name == "sum-rate":
        return rates @ weights
    return (rates / weights).min() if name == "min-rate" else weights @ np.log(rates)


@pytest.mark.parametrize("surface", [*SURFACES, Active(power=1e-4, noise=1e-12)], ids=str)
@given(channels=awkward(), objective=st.sampled_from(OBJECTIVES), starts=st.integers(1, 2))
@pytest.mark.slow
def test_every_surface_and_objective_is_sound_on_awkward_networks(surface, channels, objective, starts):
    if isinstance(surface, Active) and channels.irs_ue.ndim == 4:
        channels = channels.replace(irs_ue=channels.irs_ue[:, 0])
    channels = channels.replace(side=np.arange(channels.sizes.users) % 2)
    options = {"surface": surface, "objective": objective, "irs": bool(channels.sizes.elements)}
    solution = solve(channels, rounds=12, starts=starts, **options)
    assert_sound(channels, solution)
    assert solution.objective.isfinite().all()
    if objective != "sum-rate":
        assert (solution.rates[~solution.left_out] > 0).all()


@each(surface=[*SURFACES[1:6], Active(power=3, noise=0.05)], objective=OBJECTIVES)
@pytest.mark.slow
def test_they_combine_with_wide_networks_masks_and_warm_starts(surface, objective):
    channels, solver = (
        wide(masked=True, antenna_limits=True),
        QuasiNewton(rounds=15, surface=surface, objective=objective),
    )
    first = solver(channels)
    second = solver(channels, warm=first)
    assert_sound(channels, second)
    assert (second.objective >= first.objective - 1e-9).all()
    assert second.objective.mean() > first.objective.mean()
    values = [literal_objective(objective, rates, channels.weights.numpy()) for rates in second.rates.numpy()]
    np.testing.assert_allclose(second.objective, values)


@pytest.mark.slow
def test_more_freedom_gives_more_rate():
    channels = drawn(8, stations=2, antennas=2, surfaces=1, irs_ue_gain_db=10, side="alternate")
    groups = [BeyondDiagonal(symmetric=False, group=16), *(BeyondDiagonal(group=group) for group in (8, 4, 2))]
    for surfaces in ([*groups, "passive", Lossy()], [STAR(), STAR(coupled=True)]):
        rates = [solve(channels, surface=surface, rounds=150).sum_rate.mean() for surface in surfaces]
        assert all(more > less for more, less in itertools.pairwise(rates)), rates


def test_each_objectives_design_scores_highest_on_it():
    channels = drawn(6, stations=2, antennas=2, users=4, weights=(1, 2, 1, 0.5))
    designs = [solve(channels, objective=name, rounds=150).rates.numpy() + 1e-30 for name in OBJECTIVES]
    for index, name in enumerate(OBJECTIVES):
        values = [np.mean([literal_objective(name, r, channels.weights.numpy()) for r in rates]) for rates in designs]
        assert np.argmax(values) == index


@pytest.mark.parametrize("symmetric", [True, False])
def test_one_link_with_a_fully_connected_surface_meets_its_closed_form(symmetric):
    channels = uneven(stations=1, users=1, antennas=1, elements=6)
    h, G, v = (getattr(channels, name).flatten(1).norm(dim=1) for name in ("direct", "bs_irs", "irs_ue"))
    solution = solve(channels, surface=BeyondDiagonal(symmetric=symmetric))
    assert_close(
        solution.rates[:, 0], (1 + channels.power * (h + G * v) ** 2 / channels.noise).log2(), rtol=1e-6, atol=0
    )


def test_one_active_element_spends_all_its_power():
    channels = uneven(stations=1, users=1, antennas=1, elements=1)
    channels = channels.replace(direct=0 * channels.direct)
    lit, heard = channels.power * channels.bs_irs.flatten().abs() ** 2, channels.irs_ue.flatten().abs() ** 2
    gain = 5 / (lit + 0.1)
    solution = solve(channels, surface=Active(power=5, noise=0.1))
    expected = (1 + heard * gain * lit / (channels.noise + 0.1 * heard * gain)).log2()
    assert_close(solution.rates[:, 0], expected, rtol=1e-4, atol=0)
    assert solution.symbols is None


def test_min_rate_of_orthogonal_users_is_the_closed_form():
    gains = np.array([4, 2, 0.1])
    channels = uneven(1, 1, 3, 3, 0).replace(direct=np.diag(gains**0.5)[None], power=1, noise=1, weights=1)
    assert solve(channels, objective="min-rate").objective.item() == pytest.approx(
        np.log2(1 + 1 / sum(1 / gains)), rel=1e-5
    )


@pytest.mark.parametrize("objective", OBJECTIVES[1:])
def test_a_user_who_cannot_be_reached_or_has_no_weight_is_left_out_and_reported(objective):
    channels = uneven(2, users=4)
    h, v = channels.direct.clone(), channels.irs_ue.clone()
    h[0, :, 0] = v[0, 0] = h[1, :, 0] = 0  # In the second draw the surface still reaches it.
    solution = solve(channels.replace(direct=h, irs_ue=v, weights=[1, 1, 1, 0]), objective=objective)
    assert solution.left_out.tolist() == [[True, False, False, True], [False, False, False, True]]
    pair = channels[0].replace(direct=h[:1, :, 1:3], irs_ue=v[:1, 1:3], noise=channels.noise[1:3], weights=1)
    assert solution.objective[0].item() == pytest.approx(solve(pair, objective=objective).objective.item(), rel=1e-3)


def test_lossy_takes_bits_and_given_phases():
    channels = drawn(4, elements=4)
    few, random = solve(channels, surface="lossy", bits=2), solve(channels, surface="lossy", theta="random")
    assert_sound(channels, few, 2)
    assert_sound(channels, random)
    assert_close(solve(channels, surface="lossy", theta=few.theta).phi, few.phi)
    assert random.sum_rate.mean() < few.sum_rate.mean() < solve(channels, surface="lossy").sum_rate.mean()


class Plain(Surface):
    def start(self, phi):
        return phi.angle()

    def coefficients(self, free):
        return torch.exp(1j * free)


class Logarithms(Objective):
    def value(self, rates, weights):
        return (weights * rates.log()).sum(1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_users_own_surface_and_objective_match_the_built_in_ones(mode):
    channels = uneven()
    with mode():
        own = solve(channels, surface=Plain(), objective=Logarithms(), rounds=10)
        function = solve(channels, objective=lambda rates: (channels.weights * rates.log()).sum(1), rounds=10)
    expected = solve(channels, objective="proportional", rounds=10).objective
    assert_close((own.objective, function.objective), (expected, expected))
    assert (own.settings["surface"], own.settings["objective"]) == ({"kind": "Plain"}, "Logarithms")


class Misshapen(Plain):
    def coefficients(self, free):
        return super().coefficients(free)[:, 1:]


class Stepped(Plain):
    def coefficients(self, free):
        return super().coefficients(free.detach())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surface": "stra"}, "did you mean 'star'"),
        ({"surface": "star"}, "needs `side`"),
        ({"surface": "beyond-diagonal,group=2"}, "must divide"),
        ({"surface": {"kind": "lossy", "floor": 1.5}}, "floor is 1.5"),
        ({"surface": {"kind": "lossy", "flor": 0.5}}, "did you mean 'floor'"),
        ({"surface": {"kind": "active", "power": "1 mW"}}, "'noise' is missing"),
        ({"surface": {"kind": "active", "power": -1, "noise": 1}}, "such as '20 dBm'"),
        ({"surface": "active,power=1,noise=1", "bits": 2}, "not with active"),
        ({"surface": "lossy", "method": "admm"}, "use quasi-newton"),
        ({"objective": "min-rate", "method": "relay"}, "use quasi-newton"),
        ({"objective": "minrate"}, "did you mean 'min-rate'"),
        ({"objective": lambda rates: -rates.sum(1)}, "falls when a rate rises"),
        ({"objective": lambda rates: rates.sum()}, "one number a draw"),
        ({"surface": Misshapen()}, "with M = 5"),
        ({"surface": Stepped()}, "not differentiable"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        solve(uneven(), **options)
