"""Channels with known results. They are not part of the project; without them these tests skip."""

import math
import os
from pathlib import Path

import pytest

from tests.support import ROOT, assert_sound
from torchcf import load_channels, load_model, solve
from torchcf.defaults import METHODS

FOLDER = Path(os.environ.get("TORCHCF_CHANNELS", ROOT.parent / "shared" / "channels"))
NAT = 1 / math.log(2)

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="set TORCHCF_CHANNELS to the folder of channel files")


def solved(name, method, model=None, **options):
    channels = load_channels(FOLDER / f"{name}.npz")
    solution = load_model(model, method)(channels) if model else solve(channels, method, **options)
    assert_sound(channels, solution, options.get("bits"))
    return solution


@pytest.mark.parametrize(
    ("name", "method", "options", "least"),
    [
        ("paper", "admm", {"rounds": 30}, 16.09),
        ("strong_irs", "admm", {"rounds": 30}, 23.6),
        ("lai2026", "admm", {"rounds": 200}, 28.33),
        ("guo2020", "centralized", {}, 0.930 * NAT),
        ("guo2020", "centralized", {"irs": False}, 0.995 * 0.58132 * NAT),
        ("paper", "quasi-newton", {}, 16.10),
        ("strong_irs", "quasi-newton", {}, 25.24),
        ("guo2020", "quasi-newton", {}, 0.9351 * NAT),
        ("lai2026", "quasi-newton", {}, 29.8),
        ("street_canyon", "quasi-newton", {}, 59.9),
        ("strong_irs", "quasi-newton", {"starts": 8}, 25.29),
        ("guo2020", "quasi-newton", {"starts": 8}, 0.953 * NAT),
        ("lai2026", "quasi-newton", {"starts": 8}, 30.7),
        ("strong_irs", "quasi-newton", {"bits": 1}, 23.4),
        ("strong_irs", "quasi-newton", {"bits": 2}, 24.75),
        ("strong_irs", "quasi-newton", {"bits": 3}, 25.1),
        ("paper", "relay", {"rounds": 30}, 16.10),
        ("strong_irs", "relay", {"rounds": 30}, 24.4),
        ("lai2026", "relay", {"rounds": 30}, 28.33),
        ("strong_irs", "admm", {"model": "strong-irs"}, 23.75),
        ("strong_irs", "relay", {"model": "strong-irs"}, 24.3),
    ],
    ids=str,
)
def test_mean_rate(name, method, options, least):
    assert solved(name, method, **options).sum_rate.mean() >= least


def test_admm_agrees_with_centralized_on_the_papers_setting():
    admm, centralized = (solved("paper", method, rounds=30) for method in ("admm", "centralized"))
    assert admm.sum_rate.mean() == pytest.approx(centralized.sum_rate.mean().item(), rel=1e-3)
    assert admm.residual.max() < 0.02


@pytest.mark.parametrize("method", ["admm", "relay"])
def test_learning_beats_six_classical_rounds_on_the_papers_setting(method):
    assert solved("paper", method, "paper").sum_rate.mean() > solved("paper", method, rounds=6).sum_rate.mean()


@pytest.mark.parametrize("method", METHODS)
def test_ray_traced_channels_with_dead_links_give_every_draw_a_rate(method):
    assert (solved("street_canyon", method, rounds=30).sum_rate > 0).all()
