"""Estimates whose error is known, against the literal rate in which that error is interference."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import scorer
from tests.pairs import each, exhaustive
from tests.solvers.test_layer import assert_gradients, narrow
from tests.support import assert_sound, doubted, drawn, gaussian, uneven, wide
from torchcf import MMSE, Channels, InputError, effective_channel, load_channels, load_model, save_channels, solve

BOTH_FORMS = pytest.mark.parametrize("covariances", [False, True])


def robust_rates(channels, w, phi, surface=scorer.PASSIVE):
    return scorer.rates(channels, w, phi, surface, channels.estimate_error)


@each(
    case=["sum-rate", "proportional", "targets", "least-power", "efficiency"],
    form=[(False, False, 0), (True, True, 1), (True, False, 2)],
)
@pytest.mark.slow
def test_slsqp_finds_no_better_design_nearby(case, form):
    covariances, masked, seed = form
    channels = doubted(narrow(masked=masked, seed=seed, elements=2), covariances, 0.03, seed)
    weights, targets = channels.weights.numpy(), np.array([0.5, 0.5, 1.5])
    options, value = {
        "sum-rate": ({}, lambda r, _: r @ weights),
        "proportional": ({"objective": "proportional"}, lambda r, _: np.log(r) @ weights),
        "targets": ({"min_rates": targets}, lambda r, _: r @ weights),
        "least-power": ({"objective": "least-power", "min_rates": targets}, lambda _, watts: -watts),
        "efficiency": ({"objective": "energy-efficiency,static_power=1"}, lambda r, watts: r @ weights / (1 + watts)),
    }[case]

    def merit(w, phi):
        return value(robust_rates(channels, w, phi)[0], w.abs().square().sum().item())

    def surplus(w, phi):
        return robust_rates(channels, w, phi)[0] - targets * ("min_rates" in options)

    solution = solve(channels, **options)
    assert solution.converged.all() and surplus(solution.w, solution.phi).min() > -1e-5
    assert merit(solution.w, solution.phi) == pytest.approx(
        scorer.local_optimum(channels, solution, merit, surplus), rel=2e-4
    )


CASES = {
    "masks": (uneven(masked=True), {}),
    "weight 0": (uneven().replace(weights=[1, 0, 2]), {}),
    "single precision": (uneven().to(torch.complex64), {"starts": 2}),
    "wide": (wide(masked=True, antenna_limits=True), {}),
    "star": (wide(), {"surface": "star"}),
    "active": (uneven(masked=True), {"surface": "active,power=3,noise=0.05"}),
    "bits": (uneven(), {"bits": 2, "rounds": 80}),
    "min-rate": (uneven(), {"objective": "min-rate"}),
    "uplink": (wide(masked=True), {"method": "uplink"}),
    "uplink, no mask": (uneven(), {"method": "uplink"}),
}
QUICK = {"masks": False, "weight 0": True, "single precision": False, "wide": True, "active": True, "uplink": False}


@pytest.mark.parametrize(
    ("case", "covariances"),
    [(case, full) if QUICK.get(case) is full else exhaustive(case, full) for case in CASES for full in (False, True)],
)
@pytest.mark.slow
def test_knowing_the_error_raises_the_robust_objective_and_a_warm_start_keeps_it(case, covariances):
    channels, options = doubted(CASES[case][0], covariances, level=0.5), CASES[case][1]
    aware, blind = (solve(channels, robust=robust, **options) for robust in (True, False))
    assert_sound(channels, aware, options.get("bits"))
    assert_close(blind.w, solve(channels.replace(estimate=None), **options).w)

    def merit(solution):
        rates = robust_rates(channels, solution.w, solution.phi, solution.settings["surface"])
        return (rates / channels.weights.numpy()).min(1) if case == "min-rate" else rates @ channels.weights.numpy()

    assert merit(aware).mean() > 1.005 * merit(blind).mean()
    assert merit(solve(channels, warm=aware, **options | {"rounds": 2})).mean() > 0.999 * merit(aware).mean()


@each(
    options=[{}, {"objective": "least-power", "min_rates": 1}, {"objective": "proportional"}, {"method": "uplink"}],
    moving=["error", "estimate"],
    covariances=[False, True],
)
@pytest.mark.slow
def test_the_gradient_reaches_the_estimate_and_its_error(options, moving, covariances):
    base = doubted(narrow(masked=covariances, seed=1), covariances, 0.05)
    way = gaussian(*base.estimate_error.shape[:3], *[1, 1] * covariances, seed=4).real

    def solved(t, **more):
        seen = base.estimate.replace(direct=base.direct + t * gaussian(*base.direct.shape, seed=5))
        change = (
            {"estimate": seen} if moving == "estimate" else {"estimate_error": base.estimate_error * (1 + 3 * t * way)}
        )
        return solve(base.replace(**change), **options, **more)

    def exactly(t):
        if options or not covariances:
            return solved(t, tolerance=1e-13, warm=None if "min_rates" in options else solved(0))
        return solved(t, tolerance=0, rounds=200, warm=solved(0))  # Its prices circle, so any tolerance ends it early.

    stepped = "method" in options
    assert_gradients(solved, solved if stepped else exactly, 1e-6 if stepped else 3e-3, 0.01)


@pytest.mark.parametrize("method", ["quasi-newton", "uplink", "mmse"])
def test_a_variance_is_that_times_the_identity_as_a_covariance(method):
    channels = doubted(uneven(masked=True))
    full = channels.replace(estimate_error=channels.estimate_error[..., None, None] * torch.eye(2))
    assert_close(solve(channels, method).sum_rate, solve(full, method).sum_rate, rtol=1e-6, atol=0)


def test_mmse_is_the_textbooks_formula():
    channels = doubted(uneven(1, masked=True, seed=1).replace(bs_irs=None, irs_ue=None, power=2, noise=0.3), True)
    h, error, columns = channels.direct[0].transpose(0, 1).flatten(1), channels.estimate_error[0], []
    heard = h.T @ h.conj() + sum(torch.block_diag(*error[:, k]) for k in range(3))
    for k, on in enumerate(channels.served[0].T.repeat_interleave(2, 1)):
        beam = torch.linalg.solve(heard * on * on[:, None] + 0.3 * torch.eye(6), h[k] * on)
        columns.append(beam / beam.norm())
    w = torch.stack(columns).view(3, 3, 2).transpose(0, 1)
    assert_close(MMSE()(channels).w[0], w * (2 / w.abs().square().sum((1, 2)).max()).sqrt())


@pytest.mark.parametrize(
    "changes", [{"surfaces": 0}, {}, {"subcarriers": 2, "user_antennas": 2, "irs_ue_per_station": True}]
)
def test_a_scenarios_stated_error_is_the_one_that_it_makes(changes):
    channels = drawn(2000, csi_error=0.2, csi_error_known=True, stations=2, users=2, **changes)
    phi = gaussian(2000, channels.sizes.elements).sgn() if channels.sizes.elements else None
    made = (effective_channel(channels, phi) - effective_channel(channels.estimate, phi)).abs().square()
    ratio = (made.mean((1, 4, 5)) if channels.wide else made.mean(3)) / channels.estimate_error
    assert ratio.mean().item() == pytest.approx(1, abs=0.04)
    assert drawn(csi_error=0.2).estimate_error is None


@BOTH_FORMS
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_error_goes_through_files_slices_and_stations(tmp_path, suffix, covariances):
    save_channels(path := tmp_path / f"c.{suffix}", channels := doubted(uneven(), covariances))
    assert_close(load_channels(path)[1:].station(2).estimate_error, channels.estimate_error[1:, 2:])
    assert channels.replace(estimate=None).estimate_error is channels.estimate.estimate_error is None


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (-torch.ones(3, 3), "not negative"),
        (torch.ones(2, 3), "must be"),
        (torch.ones(3, 3, 2, 2).triu(), "Hermitian"),
        (-torch.ones(3, 3, 2, 2), "negative eigen"),
    ],
)
def test_what_is_no_error_is_refused(error, message):
    with pytest.raises(InputError, match=message):
        uneven().replace(estimate=uneven(), estimate_error=error)
    with pytest.raises(InputError, match="give the estimate too"):
        Channels(torch.ones(1, 1, 1), power=1, noise=1, estimate_error=[[1]])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:this model has not been trained on large clusters")
def test_on_a_real_network_knowing_the_error_beats_mmse_and_the_estimate_taken_as_true():
    channels = drawn(2, preset="cell-free", csi_error=0.02, csi_error_known=True, dtype=torch.complex64)
    aware = solve(channels).sum_rate
    assert (aware > solve(channels, "mmse").sum_rate).all() and (aware > solve(channels, robust=False).sum_rate).all()
    assert (load_model("general", "uplink")(channels).sum_rate > 0.98 * aware).all()
