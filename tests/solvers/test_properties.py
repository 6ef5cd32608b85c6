"""What every method promises, on awkward input too."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.pairs import each
from tests.support import assert_sound, drawn, uneven
from torchcf import MRT, ZF, load_model, solve
from torchcf.defaults import METHODS
from torchcf.solvers.registry import make_solver

SOLVERS = [*METHODS, "strong-irs admm", "strong-irs relay", "general admm", "general relay"]
EVERY_METHOD = pytest.mark.parametrize("method", SOLVERS)


def solver(method, **options):
    if " " in method:
        return load_model(*method.split(), **options)
    return make_solver(method, **options)


@st.composite
def awkward(draw):
    sizes = {name: draw(st.integers(1, most)) for name, most in (("stations", 3), ("users", 5), ("antennas", 3))}
    seed, dtype = draw(st.integers(0, 99)), draw(st.sampled_from([torch.complex64, torch.complex128]))
    power, surfaces = draw(st.sampled_from([-40, 0, 30, 60])), draw(st.sampled_from([2, 1, 0]))
    serving, elements = draw(st.sampled_from([None, 1])), draw(st.integers(1, 4))
    channels = drawn(
        2, seed, dtype=dtype, power=f"{power} dBm", surfaces=surfaces, elements=elements, serving=serving, **sizes
    )
    h, G, v, weights = (x.clone() for x in (channels.direct, channels.bs_irs, channels.irs_ue, channels.weights))
    traits = draw(st.sets(st.sampled_from(["dead user", "dead BS", "no direct", "zero weight", "twins", "own v"])))
    if "twins" in traits:
        h[:, :, 0], v[:, 0] = h[:, :, -1], v[:, -1]
    if "dead user" in traits:
        h[:, :, 0] = v[:, 0] = 0
    if "dead BS" in traits:
        h[:, -1] = G[:, -1] = 0
    if "no direct" in traits:
        h[0] = 0
    if "zero weight" in traits:
        weights[-1] = 0
    if "own v" in traits:
        v = v[:, None] * torch.linspace(0.5, 1, sizes["stations"]).view(-1, 1, 1)
    return channels.replace(direct=h, bs_irs=G, irs_ue=v, weights=weights)


@EVERY_METHOD
@given(channels=awkward(), bits=st.sampled_from([None, None, 1, 3]), irs=st.sampled_from([True, True, False]))
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:with no phases to find")
def test_awkward_input_gives_a_sound_result(method, channels, bits, irs):
    solution = solver(method, rounds=8, bits=bits, irs=irs)(channels)
    assert_sound(channels, solution, bits)
    assert (solution.theta is None) == (not irs or not channels.sizes.elements)
    assert solution.rounds.max() <= 8


@each(method=SOLVERS, bits=[None, 2])
@pytest.mark.slow
def test_a_draw_does_not_depend_on_its_batch(method, bits):
    channels = uneven(5, masked=True)
    options = {} if method in ("mrt", "zf", "rzf", "mmse") else {"tolerance": 1e-3}
    run = solver(method, rounds=40, bits=bits, **options, **({"starts": 2} if method == "quasi-newton" else {}))
    together, apart = run(channels, trace=True), run(channels, trace=True, chunk=2)
    assert torch.equal(together.rounds, apart.rounds)
    assert_close(together.w, apart.w, atol=1e-7, rtol=0)
    assert_close(together.trace.sum_rate, apart.trace.sum_rate)
    assert_close(together.trace.sum_rate[:, -1], together.sum_rate)


@each(method=SOLVERS, dtype=[torch.complex128, torch.complex64])
@pytest.mark.slow
def test_units_do_not_matter(method, dtype):
    watts, tolerance = drawn(dtype=dtype), 1e-8 if dtype == torch.complex128 else 1e-3
    gain, run = (watts.power[0] / watts.noise[0]).sqrt(), solver(method, rounds=6)
    normalised = watts.replace(
        direct=watts.direct * gain, bs_irs=watts.bs_irs * gain * 1e3, irs_ue=watts.irs_ue / 1e3, power=1, noise=1
    )
    assert_close(run(watts).sum_rate, run(normalised).sum_rate, rtol=tolerance, atol=0)


@pytest.mark.parametrize("method", METHODS[:4])
def test_one_user_and_one_antenna_meet_the_closed_form(method):
    channels = uneven(stations=1, users=1, antennas=1)
    amplitude = channels.direct.abs().flatten() + (channels.bs_irs.flatten(1) * channels.irs_ue.flatten(1)).abs().sum(1)
    rate = channels.weights * (1 + channels.power * amplitude**2 / channels.noise).log2()
    assert_close(solve(channels, method).sum_rate, rate, rtol=1e-6, atol=0)


@EVERY_METHOD
def test_solvers_see_the_estimate_and_are_scored_on_the_truth(method):
    channels, run = drawn(csi_error=0.1), solver(method, rounds=4)
    solution, believed = run(channels), run(channels.estimate)
    assert_sound(channels, solution)
    assert_close(solution.w, believed.w)
    assert not torch.allclose(solution.sum_rate, believed.sum_rate)


@EVERY_METHOD
@pytest.mark.filterwarnings("ignore:with no phases to find")
def test_no_irs_is_the_network_without_one(method):
    without = solver(method, rounds=5)(drawn(surfaces=0))
    assert_close(solver(method, rounds=5, irs=False)(drawn()).w, without.w)


def test_local_zf_nulls_and_mrt_matches():
    channels = uneven(antennas=4, elements=0)
    streams = channels.direct.conj() @ ZF()(channels).w.mT
    assert (streams * (1 - torch.eye(3))).abs().max() < 1e-9 * streams.abs().max()
    assert_close((MRT()(channels).w / channels.direct).sgn(), torch.ones_like(channels.direct))


def test_zf_is_the_pseudo_inverse_where_it_cannot_null():
    channels = uneven(users=5, elements=0).replace(noise=1)
    expected = torch.linalg.pinv(channels.direct.conj()).mT
    assert_close(*(torch.nn.functional.normalize(w, dim=3) for w in (ZF()(channels).w, expected)))
