"""Drops in files, in the commands and in `compare`."""

import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch
from torch.testing import assert_close

from tests.model.test_drops import DOUBLE, SMALL
from tests.support import scalars
from torchcf import InputError, Recipe, compare, load_channels, load_solution, save_channels, solve
from torchcf.learning.data import Draws

pytestmark = pytest.mark.filterwarnings("ignore:team is scored on")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_drops_come_back_whole_from_one_file_or_from_one_each(tmp_path, suffix):
    channels = SMALL.draw(2, seed=0, **DOUBLE)
    for name, part in {"all": channels, "drop1": channels[:20], "drop2": channels[20:]}.items():
        save_channels(tmp_path / f"{name}{suffix}", part)
    assert torch.equal(load_channels(tmp_path / f"all{suffix}", realizations=10).covariance[1:3], channels.covariance)
    for loaded in (load_channels(tmp_path / f"all{suffix}"), load_channels(str(tmp_path / f"drop*{suffix}"))):
        assert (loaded.realizations, loaded.prelog) == (20, 0.99)
        for name in ("direct", "covariance", "estimate_error", "served"):
            assert torch.equal(getattr(loaded, name), getattr(channels, name))


def test_the_layout_of_the_cell_free_book_is_estimated_solved_and_scored(cli):
    channels = SMALL.replace(realizations=400).draw(1, seed=0, **DOUBLE)
    gain = 1e-3 / channels.noise[0].item()  # The book divides by the noise, and counts in mW.
    stacked = gain**0.5 * channels.direct.permute(1, 3, 0, 2).flatten(0, 1)
    covariance = gain * channels.covariance[0].permute(2, 3, 0, 1)
    scipy.io.savemat("book.mat", {"H": stacked.numpy(), "R": covariance.numpy(), "D": 1.0 * channels.served[0].numpy()})
    layout = "--key direct=H --axes direct=B*Nt,S,K --key served=D --key covariance=R --axes covariance=Nt,Nt,B,K"
    levels = "--realizations 400 --prelog 0.99 --power 200mW --noise 1mW"
    cli(f"estimate book.mat {layout} {levels} --pilots length=2 --estimator known --out drop.npz")
    assert_close(load_channels("drop.npz").estimate_error[0], gain * channels.estimate_error[0])

    solved = cli("solve drop.npz --method team --sharing none --objective min-rate --tensorboard logs --out r.mat").out
    bounds = load_solution("r.mat").hardening_rates
    assert scalars("logs/team-r")["hardening"][-1] == pytest.approx(bounds.sum().item())
    scored = cli("score drop.npz r.mat").out
    for text in (f"hardening bounds: mean sum {bounds.sum():.4f}", f"{bounds.min() / 0.99:.4f}", "hold in the mean"):
        assert text in solved and text in scored
    np.savez("bare.npz", w=load_solution("r.mat").w.numpy())
    assert "--power-limit mean" in cli("score drop.npz bare.npz", status=1).out
    assert "All constraints hold" in cli("score drop.npz bare.npz --power-limit mean").out


def test_compare_has_its_intervals_over_drops_and_labels_the_power_limits():
    def loud(channels):
        return 1.01 * solve(channels, "textbook", precoder="mr").w, None

    curves = {
        "team": "team,sharing=none",
        "mmse": "mmse",
        "own": lambda channels: solve(channels, "textbook", precoder="mr"),
        "loud": {"method": loud, "power_limit": "mean"},
    }
    table, figure = compare(SMALL, curves, draws=3, seed=4, metric="hardening", plots=["cdf"])
    bounds = solve(SMALL.draw(3, seed=4, **DOUBLE), "team", sharing="none").hardening_rates.numpy()
    interval = scipy.stats.t.interval(0.95, 2, bounds.sum(1).mean(), scipy.stats.sem(bounds.sum(1)))
    assert (table[0]["low"], table[0]["high"]) == pytest.approx(interval)
    assert table[0]["likely_rate"] == pytest.approx(np.quantile(bounds, 0.05))
    assert figure.axes[0].lines[0].get_xdata()[[0, -1]] == pytest.approx([bounds.min(), bounds.max()])
    assert [row["power_limit"] for row in table] == ["mean", "each", "mean", "mean"]
    assert [bool(row["broken"]) for row in table] == [False, False, False, True]
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == ["team (mean power)", "mmse"]
    with pytest.raises(InputError, match="needs realizations"):
        compare("paper", ["mmse"], metric="hardening")


def test_the_plot_against_symbols_has_the_cost_of_relaying(cli):
    Path("small.yaml").write_text(json.dumps(dataclasses.asdict(SMALL)))
    curves = "--method team --method mmse --method textbook --method uplink --metric ergodic --plot mean --plot symbols"
    curves += " --method textbook,precoder=mr,label=MR"
    printed = cli(f"compare --scenario small.yaml --realizations 25 --draws 2 {curves} --jobs 1 --out o").out
    assert "Ergodic sum-rate (bit/s/Hz):" in printed
    rows = list(csv.DictReader(Path("o/compare-symbols.csv").read_text("utf-8").splitlines()))
    costs = {row["curve"].split()[0]: float(row["x"]) for row in rows}
    assert costs["mmse"] == costs["textbook"] == 5 * 3 * 36 > costs["team"]
    assert {row["curve"].split()[0] for row in rows if "(no backhaul)" in row["curve"]} == {"MR"}
    cli("draw --scenario small.yaml --realizations 25 --draws 2 --out c.npz")
    mean = next(csv.DictReader(Path("o/compare.csv").read_text("utf-8").splitlines()))["mean"]
    assert f"ergodic rates: mean sum {float(mean):.4f}" in cli("solve c.npz --method team --out r.npz").out


def test_training_holds_out_whole_drops(tmp_path):
    save_channels(tmp_path / "c.npz", SMALL.draw(4, seed=0))
    draws = Draws(Recipe(channels=str(tmp_path / "c.npz"), validation_draws=3, test_draws=3))
    masks = [part.served.flatten(1).unique(dim=0) for part in (*draws.validation, *draws.test, draws.pool)]
    assert list(map(len, masks)) == [1, 1, 2] and len(torch.cat(masks).unique(dim=0)) == 4


def test_beside_team_a_fair_metric_is_that_of_the_hardening_bounds_for_every_curve():
    table, _ = compare(SMALL, ["team,objective=min-rate", "textbook"], draws=1, metric="min-rate")
    channels = SMALL.draw(1, seed=0, **DOUBLE)
    least = (
        solve(channels, "team", objective="min-rate").objective[0],
        solve(channels, "textbook").hardening_rates.min() / 0.99,
    )
    assert [row["mean"] for row in table] == pytest.approx([x.item() for x in least])
    table, _ = compare(SMALL, ["textbook"], draws=1, metric="hardening", vary={"coherence": [4, 8]})
    assert table[1]["mean"] == pytest.approx(1.5 * table[0]["mean"])


def test_the_likely_rate_of_a_comparison_is_a_rate_of_drops_under_any_metric():
    table, _ = compare(SMALL, ["mmse"], draws=3, seed=4)
    rates = solve(SMALL.draw(3, seed=4, **DOUBLE), "mmse").ergodic_rates.numpy()
    assert table[0]["likely_rate"] == pytest.approx(np.quantile(rates, 0.05))
