"""Programs written against a release keep working: its names, signatures, flags and numbers stay."""

import json
import runpy

import pytest
import torch

from tests import released
from tests.support import ROOT, drawn
from torchcf import ADMM, Relay, Scenario, __version__, load_model

STORED = ROOT / "tests" / "stored"
SURFACES = {path.parent.name: json.loads(path.read_text()) for path in sorted(STORED.glob("*/surface.json"))}
RATES = {name: x for path in sorted(STORED.glob("*/rates.json")) for name, x in json.loads(path.read_text()).items()}
EVERY_RELEASE = pytest.mark.parametrize("surface", SURFACES.values(), ids=SURFACES)


@EVERY_RELEASE
def test_released_calls_keep_their_parameters_and_gain_only_optional_ones(surface):
    calls = released.calls()
    for name, then in surface["calls"].items():
        for parameter, (kind, place, default) in then.items():
            if name in ("SINR", "WeightedSumRate", "Surrogate"):
                continue  # They showed the *args and **kwargs of nn.Module, which refuses any.
            now = calls[name][parameter]
            assert now[:2] == [kind, place], (name, parameter)
            assert default in ("required", now[2]), (name, parameter)
        added = [now for parameter, now in calls[name].items() if parameter not in then]
        assert all(kind.startswith("VAR") or default != "required" for kind, _, default in added), name


@EVERY_RELEASE
def test_released_flags_stay_and_none_becomes_required(surface):
    flags = released.flags()
    for command, then in surface["flags"].items():
        assert then.keys() <= flags[command].keys()
        assert all(then.get(flag) for flag, required in flags[command].items() if required)


@pytest.mark.filterwarnings("ignore:with no phases to find")
@pytest.mark.parametrize("name", RATES)
def test_admm_and_the_released_models_give_their_released_rates(name):
    solver, channels = ADMM(rounds=30) if name == "admm" else load_model(*name.rsplit("-", 1)), drawn(2, seed=7)
    assert solver(channels).sum_rate.tolist() == pytest.approx(RATES[name]["irs"], rel=1e-8)
    without = channels.replace(bs_irs=None, irs_ue=None)
    assert solver(without).sum_rate.tolist() == pytest.approx(RATES[name]["none"], rel=1e-8)


def test_the_citation_and_the_changelog_know_this_release():
    assert f"version: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_imports_of_the_released_manual_work():
    from torchcf.solvers.base import Solver
    from torchcf.solvers.solution import Design
    from torchcf.steps.local import matched

    class Mirror(Solver):
        name = "mirror"

        def _design(self, problem, run):
            return Design.of(matched(problem, problem.ones()), problem.ones())

    solution = Mirror()(drawn())
    assert (solution.theta == 1).all() and (solution.sum_rate > 0).all()


def test_the_released_manuals_ascent_moves_a_surface_to_a_higher_rate():
    scenario = Scenario.preset("strong-irs", surfaces=1, users=2, user_sites=[[50, 50], [56, 50]])
    site = torch.tensor([[20.0, 45.0]], requires_grad=True)
    optimizer = torch.optim.Adam([site], lr=2.0, maximize=True)

    def rate(seed):
        return Relay(rounds=3)(scenario.draw(16, seed, surface_sites=site)).sum_rate.mean()

    before = rate(seed=100).item()
    for step in range(12):
        optimizer.zero_grad()
        rate(seed=step).backward()
        optimizer.step()
    assert rate(seed=100).item() > before + 0.5


@pytest.mark.slow
def test_the_released_example_network_learns_and_is_compared(tmp_path):
    main = runpy.run_path(STORED / "v2" / "own_network.py")["main"]
    means = {row["method"]: row["mean"] for row in main(steps=25, draws=16, out=tmp_path)}
    assert means["Random phases"] < means["My network"] < means["Quasi-Newton"]
