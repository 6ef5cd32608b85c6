"""A channel that the user tunes, against closed forms, the built-in surface, a literal scorer and differences."""

import math
import runpy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from eval import benchmark, maps
from tests import scorer
from tests.support import ROOT, gaussian, uneven
from torchcf import (
    InputError,
    QuasiNewton,
    Surface,
    Tunable,
    compare,
    load_solution,
    save_solution,
    solve,
    solve_station,
)
from torchcf.defaults import METHODS


def reflected(angles, h, g, v):
    """A passive surface, written by hand."""
    return h + torch.einsum("skm,sm,sbmn->sbkn", v, torch.exp(-1j * angles), g.conj())


def parts(channels):
    return channels.direct, channels.bs_irs, channels.irs_ue


def passive(channels=None, function=reflected, **terms):
    channels = uneven(stations=2) if channels is None else channels
    start = channels.direct.real.new_zeros(len(channels), channels.sizes.elements)
    levels = {name: getattr(channels, name) for name in ("power", "noise", "weights", "served")}
    return Tunable(function, start, parts(channels), **levels | terms)


def broad(angles, h, g, v):
    """Two subcarriers, on which the angles act differently, and users of two antennas."""
    rows = [[reflected(f * angles, h.roll(r, 3), g, v.roll(r, 2)) for r in (0, 1)] for f in (1, 1.3)]
    return torch.stack([torch.stack(own, 3) for own in rows], 1)


@pytest.mark.parametrize("real", [False, True])
def test_one_user_of_one_antenna_gets_all_its_paths_in_phase(real):
    paths = gaussian(4, 6).real if real else gaussian(4, 6)  # Real paths put the start at a saddle.
    network = Tunable(
        lambda angles, paths: (paths * torch.exp(1j * angles)).sum(1).view(-1, 1, 1, 1),
        torch.zeros(4, 6, dtype=torch.float64),
        paths,
        power=2,
        noise=0.5,
    )
    assert_close(solve(network).sum_rate, (1 + 4 * paths.abs().sum(1) ** 2).log2(), rtol=1e-6, atol=0)


def test_a_passive_surface_as_a_function_gets_the_rate_of_the_built_in_one_from_the_same_start():
    channels = uneven(16, stations=2, elements=12, seed=4)
    first = solve(channels, "rzf")
    network = Tunable(
        reflected,
        first.phi.angle(),
        parts(channels),
        power=channels.power,
        noise=channels.noise,
        weights=channels.weights,
    )
    ours = solve(network)
    assert ours.sum_rate.mean().item() == pytest.approx(solve(channels).sum_rate.mean().item(), rel=5e-3)
    np.testing.assert_allclose(ours.rates, scorer.rates(channels, ours.w, torch.exp(1j * ours.variables)), atol=1e-9)
    assert ours.phi is ours.theta is ours.symbols is None


CASES = {
    "masks, starts": (passive(uneven(2, masked=True)), {"starts": 2}),
    "wide, antenna limits": (passive(function=broad, power=None, antenna_power=0.5, streams=1), {}),
    "single precision": (passive(uneven(2).to(torch.complex64)), {}),
    "min-rate": (passive(), {"objective": "min-rate"}),
    "proportional": (passive(), {"objective": "proportional"}),
    "efficiency": (passive(), {"objective": "energy-efficiency,static_power=1"}),
    "least power": (passive(), {"objective": "least-power", "min_rates": 1}),
    "targets": (passive(), {"min_rates": 1.5}),
    "a cap": (passive(weights=[1, 2, 0]), {"max_received": 0.5}),
    "a floor": (passive(weights=[1, 2, 0])[0], {"min_received": 5}),
}


@pytest.mark.parametrize("case", CASES)
def test_tuning_beats_the_start_within_every_limit_and_a_warm_start_keeps_the_design(case):
    network, options = CASES[case][0], CASES[case][1] | {"rounds": 24}
    solution, sign = solve(network, **options), -1 if case == "least power" else 1
    channels = network.at(solution.variables)
    assert solution.feasible.all() and solution.variables.dtype == solution.rates.dtype
    assert max(scorer.excesses(channels, solution.w, None, {"kind": "passive"}).values()) <= 1e-5
    np.testing.assert_allclose(solution.rates, scorer.rates(channels, solution.w, None), atol=1e-4)
    untuned = solve(network.at(0 * solution.variables), **options)
    assert ((sign * solution.objective > sign * untuned.objective) | ~untuned.feasible).all()
    again = solve(network, warm=solution, **options | {"rounds": 3})
    assert (sign * (again.objective - solution.objective) > -1e-4 * solution.objective.abs()).all()


@pytest.mark.parametrize("name", ["sliding antennas", "resonators"])
def test_the_unit_of_the_variables_changes_nothing(name):
    channel, start, data = maps.drawn(name, 2, seed=3)

    def solved(unit):
        network = Tunable(lambda x, *data: channel(x / unit, *data), start * unit, data)
        solution = solve(network, rounds=12, starts=2)
        return solution.sum_rate, solution.variables / unit

    expected = solved(1)
    for unit in (100, 0.01, 1e-12):
        assert_close(solved(unit), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1, 100])
@pytest.mark.parametrize(("gain", "best"), [(lambda x: 2j + (1j * x**2).exp(), 3), (lambda x: x.sin() ** 2, 1)])
def test_a_stationary_start_is_left_in_any_unit(gain, best, unit):
    network = Tunable(lambda x: gain(x / unit).view(-1, 1, 1, 1), torch.zeros(1, 1).double())
    assert solve(network).sum_rate.item() == pytest.approx(math.log2(1 + best**2))


def test_a_user_who_is_dark_at_the_start_is_neither_left_out_nor_proved_out_of_reach():
    def rotated(angle, h, azimuths):
        return (h * (azimuths - angle).cos().clamp_min(0).square()[..., None])[:, None]

    h = 3 * torch.eye(2, dtype=torch.complex128).repeat(2, 1, 1)
    h[1, 1] = 0  # In the second draw no angle reaches that user.
    network = Tunable(rotated, torch.zeros(2, 1).double(), (h, torch.tensor([[0.4, 1.8]] * 2).double()))
    fair = solve(network, objective="min-rate", starts=8, rounds=40)
    assert fair.left_out.tolist() == [[False, False], [False, True]] and (fair.objective > 1).all()
    frugal = solve(network, objective="least-power", min_rates=0.5, starts=8, rounds=40)
    assert frugal.feasible.tolist() == [True, False] and not frugal.proved_infeasible.any()


def test_a_function_that_is_flat_or_zero_at_the_start_is_tuned_all_the_same():
    def rate(gain):
        network = Tunable(
            lambda x, h: h * gain(x).view(-1, 1, 1, 1), torch.zeros(1, 1).double(), torch.ones(1, 1, 1, 1)
        )
        return solve(network, objective="min-rate", rounds=40).objective.item()

    assert rate(lambda x: 2 - x.cos()) == pytest.approx(math.log2(10))
    assert rate(torch.sin) == pytest.approx(1)


def test_the_data_follows_its_draws_through_chunks_starts_masks_and_early_stopping():
    served = torch.ones(4, 2, 3)
    served[2, 0, 1] = 0
    network = passive(uneven(4, stations=2, elements=3), power=torch.linspace(1, 4, 4), served=served)
    solver = QuasiNewton(starts=2, tolerance=1e-3, rounds=30)
    together = solver(network, chunk=2, trace=True)
    alone = [solver(network[draw]) for draw in range(4)]
    assert len(set(together.rounds.tolist())) > 1
    assert_close(together.variables, torch.cat([x.variables for x in alone]))
    assert_close(together.trace.sum_rate[:, -1], torch.cat([x.sum_rate for x in alone]))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [(torch.complex128, {}), (torch.complex64, {}), (torch.complex128, {"min_rates": 2.2})],
    ids=str,
)
def test_every_output_has_its_gradient_in_the_data_and_in_what_the_function_holds(dtype, options):
    channels = uneven(1, stations=2, users=2, elements=3)

    def solved(t, dtype, **more):
        h, g, v = parts(channels.to(dtype))
        data = h + t[0] * gaussian(*h.shape, seed=8).to(dtype), g, v
        start = torch.zeros(1, 3, dtype=dtype.to_real())
        network = Tunable(lambda x, h, g, v: reflected(x, h, g, v * (1 + t[1])), start, data, power=1 + t[2])
        solution = solve(network, **options, **more)
        outputs = solution.objective, solution.rates[:, 0], solution.variables[:, 1], solution.w[:, 0, 0, 0].real
        return solution, torch.cat(outputs)

    t, way = torch.zeros(3, dtype=dtype.to_real(), requires_grad=True), torch.tensor([1, -0.7, 0.5]).double()
    first, outputs = solved(t, dtype)
    found = torch.stack([torch.autograd.grad(x, t, retain_graph=True)[0].double() @ way for x in outputs])
    up, down = (solved(step * way, torch.complex128, tolerance=1e-13, warm=first)[1] for step in (3e-3, -3e-3))
    assert_close(found, (up - down) / 6e-3, rtol=0.01, atol=1e-3)


def test_it_is_solved_in_any_grad_mode_and_reads_no_value_in_a_run_of_fixed_length():
    expected = solve(passive(), rounds=3).variables
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(solve(passive(), rounds=3).variables, expected)
    assert solve(passive(uneven(stations=2).to("meta")), rounds=1, tolerance=0).variables.is_meta


HELD = gaussian(3, 1, 1, 1)
FAULTS = {
    "must return \\(S,B,K,Nt\\)": lambda *x: reflected(*x)[:, 0],
    "returns tuple": lambda *x: (reflected(*x),),
    "NaN or Inf": lambda angles, *x: reflected(1 / angles, *x),
    "not differentiable": lambda angles, *x: reflected(angles.detach(), *x),
    "not differentiable by torch": lambda angles, *x: reflected(torch.tensor(np.sin(angles.numpy())), *x),
    "no gradient": lambda angles, *x: reflected(angles.round(), *x),
    "one that is not finite": lambda angles, *x: reflected(angles.abs().sqrt(), *x),
    "mixes draws": lambda angles, *x: reflected(angles - angles.mean(0), *x),
    "mixes draws, or": lambda angles, h, *x: reflected(angles, h / h.abs().max(), *x),
    "returns the shape \\(3, 2, 3, 2\\) for 1 draws": lambda *x: reflected(*x) * HELD,
    "fails on 1 draws": lambda *x: reflected(*x).view(3, 2, 3, 2),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_function_is_refused_when_the_network_is_made(message):
    with pytest.raises(InputError, match=message):
        passive(function=FAULTS[message])


def test_bad_arguments_are_named():
    data, start = parts(uneven(stations=2)), torch.zeros(3, 5)
    with pytest.raises(InputError, match="start must be real"):
        Tunable(reflected, start + 0j, data)
    with pytest.raises(InputError, match=r"data\[1\] has shape"):
        Tunable(reflected, start, [data[0], data[1][0], data[2]])
    with pytest.raises(InputError, match="just beside the start"):
        Tunable(lambda x, *data: reflected(x.where(x >= 0, torch.nan), *data), start.double(), data)
    with pytest.raises(InputError, match="shaped as start"):
        passive().at(start[:2])
    with pytest.raises(InputError, match="warm variables"):
        solve(passive(), warm=solve(passive(uneven(stations=2, elements=4)), rounds=1))
    with pytest.raises(InputError, match="one process"):
        solve_station(QuasiNewton(), passive())


@pytest.mark.parametrize("option", [{"bits": 2}, {"irs": False}, {"surface": "lossy"}, {"theta": "random"}], ids=str)
def test_the_options_of_a_surface_are_refused(option):
    with pytest.raises(InputError, match=f"does not go with {next(iter(option))}"):
        solve(passive(), **option)


@pytest.mark.parametrize("method", METHODS[1:])
def test_any_other_method_says_to_take_the_channels_at_some_variables(method):
    with pytest.raises(InputError, match=r"network\.at"):
        solve(passive(), method)


@pytest.mark.parametrize("apply", [torch.mul, lambda phi, gains: phi.view(gains.shape) * gains])
def test_a_surface_with_a_tensor_for_each_draw_is_told_to_use_a_tunable(apply):
    class Worn(Surface):
        def __init__(self):
            self.gains = gaussian(3, 5).abs()

        def start(self, phi):
            return phi.angle()

        def coefficients(self, free):
            return apply(torch.exp(1j * free), self.gains)

    with pytest.raises(InputError, match="Tunable"):
        solve(uneven(), surface=Worn())


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_saved_result_keeps_its_variables_and_goes_on(tmp_path, suffix):
    network = Tunable(lambda x, *data: reflected(x[..., 0], *data), torch.zeros(3, 5, 1).double(), parts(uneven()))
    solution = solve(network, rounds=5)
    save_solution(path := tmp_path / f"r{suffix}", solution)
    assert_close(load_solution(path).variables, solution.variables)
    assert_close(*(solve(network, warm=x, rounds=2).sum_rate for x in (load_solution(path), solution)))


def test_compare_tunes_the_network_beside_its_untuned_start(tmp_path):
    table, _ = compare(passive(), ["quasi-newton", "rzf"], vary={"power": [1, 3]}, draws=2, rounds=6, out=tmp_path)
    means = {row["method"]: row["mean"] for row in table if row["power"] == 3}
    network = passive(power=3)[:2]
    start = network.at(torch.zeros(2, 5))
    expected = solve(network, rounds=6), solve(start, "rzf"), solve(start, rounds=6)
    assert list(means) == ["quasi-newton", "rzf", "untuned"]
    assert list(means.values()) == pytest.approx([x.sum_rate.mean().item() for x in expected])
    assert "python: Tunable" in (tmp_path / "config.yaml").read_text()  # So no command remakes it without the function.
    with pytest.raises(InputError, match="does not go with irs"):
        compare(passive(), ["no-irs"])


@pytest.mark.exhaustive
def test_the_tutorial_gains_by_moving_and_keeps_the_power_behind_its_analog_precoder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples/12_tunable.py"))
    (moved, fixed), (digital, hybrid, untuned) = (np.array(list(names[x].values())) for x in ("moving", "precoding"))
    assert (moved > 1.2 * fixed).all() and (names["found"] - names["centres"]).abs().max() <= 0.5
    assert (digital >= hybrid).all() and (hybrid > 1.02 * untuned).all()
    assert (names["radiated"] - 1).abs().max() < 1e-5 and names["excess"] > 1.1


@pytest.mark.slow
def test_the_benchmark_counts_calls_and_races_the_outer_loop(tmp_path):
    benchmark.main(["--quick", "--repeats", "1", "--out", str(out := tmp_path / "b.md"), "--only", "tunable", "calls"])
    rows = [line.split("|")[1:-1] for line in out.read_text("utf-8").splitlines()]
    loop, ours, calls = (
        next(x for x in rows if x and key in x[0]) for key in ("the outer loop", ": `Tunable`", "S = 1")
    )
    assert float(ours[2]) >= 0.999 * float(loop[2]) > 0
    assert int(calls[1].split(";")[0]) <= 1.25 * 153  # Commit 5117f82 made so many.
