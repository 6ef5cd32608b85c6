"""Figures and tables that are fit for a paper."""

import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch

from tests.support import drawn, scalars
from torchcf import Channels, InputError, Scenario, beam_pattern, compare, load_solution, save_channels, solve

LABELS = ["Known θ", "ε² = 0.1", "50 % & more_{x}", "Σ über √N ≤ 3°", "quasi-newton,surface=beyond-diagonal,group=4"]


def test_a_curve_may_have_its_own_scenario_on_the_same_draws():
    curves = {"Perfect": "rzf", "Estimated": {"method": "rzf", "scenario": {"csi_error": 0.1}}}
    (perfect, estimated), _ = compare("strong-irs", curves, draws=4)
    truth, noisy = drawn(), drawn(csi_error=0.1)
    assert torch.equal(truth.direct, noisy.direct)
    assert perfect["mean"] == pytest.approx(solve(truth, "rzf").sum_rate.mean().item())
    assert estimated["mean"] == pytest.approx(solve(noisy, "rzf").sum_rate.mean().item())


def test_labels_and_bands_are_the_users_and_the_legend_covers_no_data():
    options = {"vary": {"users": [2, 3]}, "draws": 3, "x_label": "Users $K$", "y_label": "Rate"}
    plain, banded = (compare("paper", ["mrt", "zf"], bands=bands, **options)[1] for bands in (False, True))
    (axes,) = plain.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Users $K$", "Rate")
    assert (len(axes.collections), len(banded.axes[0].collections)) == (0, 2)
    plain.draw_without_rendering()
    assert not plain.legends[0].get_window_extent().overlaps(axes.get_window_extent())


def test_pdfs_have_no_type_3_fonts_whatever_the_users_settings(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "pdf.fonttype": 3}):
        _, figure = compare("paper", dict.fromkeys(LABELS, "zf"), draws=2, out=tmp_path)
        figure.savefig(tmp_path / "mine.pdf")
    for name in ("compare.pdf", "mine.pdf"):
        assert b"/Type3" not in (pdf := (tmp_path / name).read_bytes()) and b"/FontFile2" in pdf


@pytest.mark.parametrize("vary", [{}, {"power": ["1W", "0.0012345678W"]}])
@pytest.mark.parametrize("realizations", [1, 2])
def test_the_table_is_plain_latex_that_fits_a_column(tmp_path, vary, realizations):
    compare("paper", dict.fromkeys(LABELS, "zf"), vary=vary, draws=2, realizations=realizations, out=tmp_path)
    assert r"Known $\theta$" in (tmp_path / "compare.tex").read_text("ascii")
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    preamble = r"\documentclass{article}\usepackage{booktabs}\setlength{\textwidth}{252pt}"  # An IEEE column.
    (tmp_path / "paper.tex").write_text(preamble + r"\begin{document}\noindent\input{compare}\end{document}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "Overfull" in done.stdout) == (0, False), done.stdout


def test_printed_columns_stay_apart_and_in_line(cli):
    printed = cli("compare --scenario paper --draws 2 --jobs 1 --method zf --vary power=1W,0.0012345678W").out
    assert len({line.index("±") for line in printed.splitlines() if "power = " in line}) == 1
    assert "0.0012345678W " in printed


def test_least_power_is_plotted_in_dbm_and_infeasible_draws_are_counted():
    options = {"objective": "least-power", "vary": {"min_sinr": ["0 dB", "60 dB"]}, "draws": 3}
    (easy, hard), figure = compare({"surfaces": 0}, ["quasi-newton"], **options)
    watts = solve(
        Scenario(surfaces=0).draw(3, 0, dtype=torch.complex128), objective="least-power", min_sinr=1
    ).objective
    assert figure.axes[0].lines[0].get_ydata()[0] == pytest.approx(10 * np.log10(1e3 * watts.mean().item()))
    assert (easy["infeasible"], hard["infeasible"], hard["proved_infeasible"], np.isnan(hard["mean"])) == (
        0,
        3,
        3,
        True,
    )


def test_a_network_in_single_precision_is_scored():
    class Mixer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.eye(8))

        def forward(self, channels):
            w = solve(channels, "zf", irs=False).w
            return torch.complex(w.real @ self.weight, w.imag @ self.weight), None

    (mine, zf), _ = compare({"surfaces": 0}, {"Mine": Mixer(), "ZF": "zf"}, draws=2)
    assert mine["mean"] == pytest.approx(zf["mean"], rel=1e-4)


@pytest.mark.parametrize("degrees", [-35, 20])
@pytest.mark.slow
def test_a_beam_points_at_a_user_in_line_of_sight(degrees):
    angle = np.radians(degrees)
    sites = {"station_sites": [[0, 0]], "surface_sites": [[30 * np.cos(angle), 30 * np.sin(angle)]]}
    sites["user_sites"] = [np.add(sites["surface_sites"][0], [20 * np.cos(0.7), 20 * np.sin(0.7)]).tolist()]
    scenario = Scenario(stations=1, users=1, surfaces=1, rician_factor=1e9, direct_gain_db=-300, **sites)
    channels = scenario.draw(1, 0, dtype=torch.complex128)
    station, surface = (axes.lines[0].get_xydata() for axes in beam_pattern(solve(channels), scenario, channels).axes)
    assert station[station[:, 1].argmax(), 0] == pytest.approx(degrees, abs=0.3)
    assert surface[surface[:, 1].argmax(), 0] == pytest.approx(np.degrees(0.7), abs=0.3)
    with pytest.raises(InputError, match="4 antennas"):
        beam_pattern(solve(Channels(channels.direct, power=1, noise=1)), scenario.replace(antennas=4))


@pytest.mark.parametrize("method", ["quasi-newton", "admm", "uplink", "zf"])
def test_solve_logs_any_method_to_tensorboard(cli, method):
    save_channels("c.npz", drawn())
    cli(f"solve c.npz --method {method} --rounds 4 --tensorboard logs --out o.npz")
    (run,) = {path.parent for path in Path("logs").rglob("events.*")}
    curves, solution = scalars(run), load_solution("o.npz")
    assert run != Path("logs")
    assert curves["sum_rate"][-1] == pytest.approx(solution.sum_rate.mean().item())
    assert method != "admm" or curves["residual"][-1] == pytest.approx(solution.residual.mean().item())
