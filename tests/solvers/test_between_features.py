"""Places where two features of the solvers meet."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import scorer
from tests.support import ROOT, assert_sound, doubted, drawn, gaussian, uneven, wide
from tests.test_docs import BLOCK
from torchcf import MMSE, Channels, GradientWarning, InputError, QuasiNewton, load_model, solve
from torchcf.solvers.base import check_solve_size
from torchcf.solvers.uplink.constraints.received import ReceivedPower

ACTIVE = "active,power=1e-5,noise=1e-12"


def with_receiver(channels):
    """Its last user wants no data."""
    return channels.replace(weights=[*[1] * (channels.sizes.users - 1), 0])


@pytest.mark.parametrize("reachable", [True, False])
def test_a_floor_out_of_reach_spoils_neither_the_values_nor_the_gradient_of_the_other_draws(reachable):
    direct = gaussian(3, 2, 3, 2, seed=5)
    direct[1 if reachable else slice(None), :, 2] *= 0.05

    def solved(power):
        return solve(with_receiver(Channels(direct, power=power, noise=0.2)), min_received=1.0, rounds=60)

    power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    solution, plain = solved(power), solved(1.0)
    assert solution.feasible.tolist() == [reachable, False, reachable]
    assert_close((solution.w.detach(), solution.sum_rate.detach()), (plain.w, plain.sum_rate))
    if reachable:
        (slope,) = torch.autograd.grad(solution.sum_rate[::2].sum(), power, retain_graph=True)
        assert_close(slope, (solved(1.01).sum_rate - solved(0.99).sum_rate)[::2].sum() / 0.02, rtol=5e-3, atol=0)
    with pytest.warns(GradientWarning, match="feasible"):
        assert torch.autograd.grad(solution.rates[1].sum(), power)[0].isfinite()


@pytest.mark.parametrize("limit", [{"max_received": 1.0}, {"min_received": 1e-20}])
def test_least_power_beside_a_limit_stays_finite_on_faint_channels(limit):
    channels = with_receiver(Channels(2e-7 * gaussian(12, 1, 6, 4, seed=3), power=1, noise=1))
    solution = solve(channels, objective="least-power", min_rates=0.1, rounds=4, **limit)
    assert_sound(channels, solution)
    assert not solution.feasible.any()
    assert "min_received" in limit or (solution.transmit_power > 0.99).all()  # The closest design sends all it may.


@pytest.mark.parametrize(
    ("limit", "met"),
    [({"min_received": 1e305}, False), ({"max_received": 1e305}, True), ({"min_received": 1e-305}, True)],
)
def test_limits_at_the_ends_of_the_range_of_numbers(limit, met):
    channels = with_receiver(drawn(2, stations=2, elements=2))
    solution = solve(channels, rounds=4, **limit)
    assert_sound(channels, solution)
    assert (solution.feasible == met).all()


def test_a_cap_that_only_less_power_can_meet_is_met_exactly():
    """One antenna cannot steer a null, so the cap sets its power, and the strongest user gets all of it."""
    direct = 10 * gaussian(6, 1, 4, 1, seed=6)
    solution = solve(with_receiver(Channels(direct, power=100, noise=1)), max_received=1.0, rounds=40)
    gains = direct.abs().square()[:, 0, :, 0]
    assert solution.feasible.all()
    assert_close(solution.sum_rate, (1 + gains[:, :3].amax(1) / gains[:, 3]).log2(), rtol=2e-3, atol=0)
    loud = with_receiver(Channels(300 * direct, power=100, noise=1))  # Rounding now costs rate, but never the cap.
    assert solve(loud, max_received=1.0, rounds=4).feasible.all()


def test_a_chunk_whose_draws_have_no_limit_is_solved_too():
    channels = uneven(2, elements=0).replace(weights=[[1, 1, 0], [1, 1, 1]])
    apart = QuasiNewton(max_received=0.1)(channels, chunk=1)
    assert apart.feasible.all()
    assert_close(apart.sum_rate[1:], solve(channels[1]).sum_rate, rtol=1e-5, atol=0)


def test_a_floor_beside_a_surface_needs_no_further_starts():
    channels = drawn(6, 21, stations=2, antennas=4, surfaces=2, power="10 dBm")
    most = solve(channels.replace(weights=[0, 0, 0, 1]), tolerance=1e-4).received_power[:, 3]
    scale = torch.cat([torch.ones(6, 3), (most.mean() / most).sqrt()[:, None]], 1)
    channels = channels.replace(
        direct=channels.direct * scale[:, None, :, None], irs_ue=channels.irs_ue * scale[..., None]
    )
    options = {"min_received": most.mean().item() / 2, "tolerance": 1e-5}
    one, many = (solve(with_receiver(channels), starts=starts, seed=starts, **options) for starts in (1, 8))
    assert one.feasible.all() and one.sum_rate.mean() > 0.997 * many.sum_rate.mean()


def test_a_draw_that_circles_between_a_cap_and_a_floor_ends_where_slsqp_finds_nothing_better():
    source = np.random.default_rng(60)  # About one such draw in a hundred circles.
    shapes = (600, 2, 4, 2), (600, 2, 4, 2), (600, 4, 4)
    h, g, v = ((source.normal(size=n) + 1j * source.normal(size=n))[369] / 2**0.5 for n in shapes)
    direct = h + np.einsum("km,bmn->bkn", v, g.conj()) / 2
    channels = Channels(direct, power=[1, 2], noise=[0.1, 0.2, 0.3, 0.05], weights=[1, 2, 0, 0])
    solution = solve(channels, max_received=[None, None, 0.05, None], min_received=[None, None, None, 1.5])

    def surplus(w, phi):
        return (scorer.received(channels, w, phi)[0, 2:] / [0.05, 1.5] - 1) * [-1, 1]

    best = scorer.local_optimum(channels, solution, lambda *x: scorer.rates(channels, *x)[0, :2] @ [1, 2], surplus)
    assert solution.converged and solution.sum_rate.item() == pytest.approx(best, rel=2e-4)


def test_uplink_with_a_strong_surface_in_clusters_is_above_random_phases_and_a_model_says_that_it_falls_back():
    channels = drawn(2, 17, "cell-free", users=24, surfaces=2, elements=32, irs_ue_gain_db=5)
    turned = solve(channels, "uplink").sum_rate
    assert turned.mean() > 1.01 * solve(channels, "uplink", theta="random").sum_rate.mean()
    with pytest.warns(UserWarning, match="untrained steps"):
        assert_close(load_model("general", "uplink")(channels).sum_rate, turned)


def test_a_model_that_has_no_steps_for_the_precoder_alone_says_so():
    with pytest.warns(UserWarning, match="classical steps"):
        load_model("paper", "admm", irs=False)(drawn(1))


@pytest.mark.parametrize("solver", [load_model("general", "uplink"), QuasiNewton(rounds=6)], ids=lambda x: x.name)
def test_a_draw_with_a_mask_of_ones_gives_the_same_beside_masked_ones(solver):
    served = torch.ones(3, 8, 5, dtype=torch.bool)
    served[1, 2, :2] = False
    channels = uneven(3, stations=8, users=5, antennas=1).replace(served=served)
    warm = solve(channels, "mrt")
    together = solver(channels, trace=True, warm=warm)
    for draw in range(3):
        alone = solver(channels[draw], trace=True, warm=solve(channels[draw], "mrt"))
        assert_close(together.w[draw], alone.w[0])
        assert_close(
            (together.trace.sum_rate[draw], together.symbols[draw]), (alone.trace.sum_rate[0], alone.symbols[0])
        )


def test_an_active_surface_that_exceeds_its_power_on_the_truth_is_not_feasible():
    seen = drawn(2, stations=2, users=2, antennas=2, surfaces=1, elements=4)
    channels = seen.replace(bs_irs=seen.bs_irs * torch.tensor([0.9, 1.1]).view(2, 1, 1, 1), estimate=seen)
    solution = solve(channels, surface=ACTIVE, rounds=15)
    lit = torch.einsum("sbmn,sbjn->smj", channels.bs_irs, solution.w).abs().square().sum(2)
    within = (solution.phi.abs().square() * (lit + 1e-12)).sum(1) <= 1e-5 * (1 + 1e-5)
    assert within.any() and not within.all() and torch.equal(solution.feasible, within)


def test_an_error_that_an_active_surface_would_amplify_is_refused():
    channels = drawn(1, elements=2, csi_error=0.1, csi_error_known=True)
    with pytest.raises(InputError, match="robust=False"):
        solve(channels, surface=ACTIVE)
    assert solve(channels, surface=ACTIVE, robust=False, rounds=2).sum_rate > 0


@pytest.mark.parametrize("method", ["quasi-newton", "uplink", "mmse"])
def test_leaving_the_surface_out_keeps_the_robust_design(method):
    channels = uneven()
    without = doubted(channels.replace(bs_irs=None, irs_ue=None), level=0.5)
    found = solve(doubted(channels, level=0.5), method, irs=False, rounds=8)
    assert_close(found.w, solve(without, method, rounds=8).w)


def test_two_rows_of_phases_are_two_draws_of_a_star_surface_and_a_pair_of_sides_is_one_surface():
    channels = uneven(2).replace(side=[0, 1, 0])
    phases, sides = gaussian(2, 5).sgn(), gaussian(2, 5, seed=1).sgn() * torch.tensor([[0.6], [0.8]]).double()
    by_draw, shared = (solve(channels, surface="star", theta=x, rounds=2).phi for x in (phases, sides))
    assert_close(by_draw[:, 0], phases.conj() / 2**0.5)
    assert_close(shared, sides.conj().expand(2, 2, 5))
    assert solve(channels, surface="star", theta="random", rounds=2).phi.shape == (2, 2, 5)


@pytest.mark.parametrize("method", ["mrt", "zf", "rzf", "mmse"])
@pytest.mark.parametrize("broad", [False, True])
def test_receivers_of_weight_0_change_no_baseline(method, broad):
    whole = wide(users=6, antennas=5, masked=True) if broad else uneven(users=6, antennas=3, masked=True)
    whole, axis = whole.replace(weights=[1, 2, 0, 0, 0, 0]), 2 + broad
    links = whole.direct.narrow(axis, 0, 2), whole.bs_irs, whole.irs_ue.narrow(axis - 1, 0, 2)
    users = Channels(*links, power=whole.power, noise=whole.noise[:2], weights=[1, 2], served=whole.served[..., :2])
    assert_close(solve(whole, method).sum_rate, solve(users, method).sum_rate, rtol=1e-6, atol=0)


def test_mmse_for_400_users_is_refused_only_where_three_copies_of_their_grams_nearly_fill_the_memory():
    channels = Channels(torch.ones(1, 100, 400, 4), power=1, noise=1, served=torch.ones(100, 400))
    gigabytes = 3 * 16 * 400**3 / 1e9
    check_solve_size(MMSE(), channels, 2 * gigabytes)
    with pytest.raises(InputError, match="memory limit"):
        check_solve_size(MMSE(), channels, gigabytes)


def test_off_the_cpu_the_search_for_a_floors_multiplier_stops_as_early(monkeypatch):
    probes, probe = [], ReceivedPower._probe
    monkeypatch.setattr(ReceivedPower, "_probe", lambda *x: probes.append(1) or probe(*x))

    def solved():
        probes.clear()
        return solve(with_receiver(uneven(2, elements=0)), min_received=12, rounds=6).w, len(probes)

    expected = solved()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    assert_close(solved(), expected)


def test_a_run_of_fixed_length_with_a_cap_reads_no_value(monkeypatch):
    for limit in ("_STEPS", "_RETREATS"):  # Every step is alike, and each is slow on this device.
        monkeypatch.setattr(f"torchcf.numerics.complementarity.{limit}", 1)
    channels = with_receiver(uneven(1, stations=1, users=2, elements=0)).to("meta")
    assert solve(channels, max_received=[None, 1], rounds=1, tolerance=0).w.is_meta


@pytest.fixture(scope="module")
def recipe():
    blocks = BLOCK.findall((ROOT / "docs/architecture.md").read_text("utf-8"))
    exec(next(text for _, text in blocks if "Frugal" in text).split("solution =")[0], names := {})
    return names


@pytest.mark.parametrize(
    "options",
    [{"min_rates": 1}, {"objective": "least-power", "min_rates": 1}, {"objective": "energy-efficiency,static_power=1"}],
)
def test_the_manuals_joint_limit_is_refused_where_it_says_so(recipe, options):
    with pytest.raises(InputError, match="TotalPower does not go with"):
        recipe["Frugal"](**options)(uneven())


@pytest.mark.parametrize("options", [{"max_received": 0.1}, {"min_received": 4, "objective": "proportional"}], ids=str)
def test_the_manuals_joint_limit_goes_with_caps_and_floors(recipe, options):
    direct = 30 * uneven(1, seed=2).direct
    joined = Channels(direct.transpose(1, 2).flatten(2)[:, None], power=recipe["WATTS"], noise=1)
    apart = recipe["Frugal"](**options)(with_receiver(Channels(direct, power=[1, 2, 3], noise=1)))
    assert apart.feasible.all()
    assert_close(apart.objective, solve(with_receiver(joined), **options).objective, rtol=1e-3, atol=0)
