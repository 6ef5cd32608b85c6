from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats
import torch

from tests.experiments.test_reproduce import rows
from tests.pairs import exhaustive
from tests.support import LAUNCHERS, ROOT, drawn
from torchcf import RZF, InputError, Relay, compare, load_model, save_channels, solve
from torchcf.experiments import sweep
from torchcf.experiments.jobs import Job, Source
from torchcf.files.config import read_config, write_config

SMALL = "compare --scenario strong-irs --draws 3 --seed 2 --jobs 1 --out out"


@pytest.fixture
def solves(monkeypatch):
    """The jobs that were really run."""
    run, run_job = [], sweep.run_job
    monkeypatch.setattr(sweep, "run_job", lambda job, *rest: run.append(job) or run_job(job, *rest))
    return run


@pytest.mark.slow
def test_it_gives_the_numbers_of_solve_with_paired_differences(cli):
    curves = {
        "relay,rounds=3": lambda c: solve(c, "relay", rounds=3),
        "admm,model=general": load_model("general", "admm"),
        "random-phases": lambda c: solve(c, theta="random", seed=2),
        "no-irs": lambda c: solve(c, irs=False),
        "quasi-newton,surface=lossy,surface.floor=0.5,rounds=5": lambda c: solve(
            c, surface="lossy,floor=0.5", rounds=5
        ),
    }
    cli(f"{SMALL} --vary power=-10dBm,10dBm", *(word for curve in curves for word in ("--method", curve)))
    table = rows(Path("out/compare.csv"))
    assert [(row["method"], row["power"]) for row in table] == [(c, p) for c in curves for p in ("-10dBm", "10dBm")]
    for row in table:
        channels = drawn(3, 2, power=row["power"])
        own, base = (curves[name](channels).sum_rate.numpy() for name in (row["method"], "relay,rounds=3"))
        assert float(row["mean"]) == pytest.approx(own.mean(), rel=1e-9)
        assert float(row["high"]) == pytest.approx(scipy.stats.ttest_1samp(own, 0).confidence_interval().high)
        if row["method"] != "relay,rounds=3":
            assert float(row["difference_low"]) == pytest.approx(
                scipy.stats.ttest_rel(own, base).confidence_interval().low
            )
    assert b"/MediaBox [ 0 0 252 " in Path("out/compare.pdf").read_bytes()


def test_it_resumes_and_its_config_remakes_it_from_anywhere(cli, solves, monkeypatch):
    save_channels("c.npz", drawn(3))
    line = "compare c.npz --method zf --method relay --vary noise=-80dBm,-70dBm --rounds 2 --jobs 1 --out out"
    cli(line)
    cli(line)
    assert len(solves) == 4
    monkeypatch.chdir("out")
    cli("compare --config config.yaml --out again --jobs 1")
    assert Path("again/compare.csv").read_text() == Path("compare.csv").read_text()
    save_channels("../c.npz", drawn(3, seed=1))
    cli("compare --config config.yaml --out again --jobs 1")
    assert Path("again/compare.csv").read_text() != Path("compare.csv").read_text()


def test_the_cache_tells_devices_apart(tmp_path):
    job = Job(Source(None, 1, 0, "double"), "{}")
    assert job.path(tmp_path, "cpu") != job.path(tmp_path, "cuda:0") == job.path(tmp_path, "cuda:1")


@pytest.mark.slow
@LAUNCHERS
def test_two_ranks_give_the_numbers_of_one_process(cli, launch):
    line = "compare --scenario paper --draws 2 --method zf --method relay,rounds=2 --vary users=2,3 --jobs 1 --out"
    cli(f"{line} alone")
    assert launch(2, "-m", "torchcf", *line.split(), "ranks", cwd=Path.cwd()).count("Wrote") == 1
    assert Path("ranks/compare.csv").read_text() == Path("alone/compare.csv").read_text()


def test_options_and_surface_parameters_vary_where_they_apply():
    methods = {"groups": {"surface": {"kind": "beyond-diagonal"}}, "diagonal": "quasi-newton", "local": "rzf"}
    table, _ = compare(drawn(2), methods, vary={"surface.group": [2, 4]}, rounds=4)
    means = [row["mean"] for row in table]
    assert means[:2] == pytest.approx(
        [solve(drawn(2), surface=f"beyond-diagonal,group={g}", rounds=4).sum_rate.mean().item() for g in (2, 4)]
    )
    assert means[2] == means[3] and means[4] == means[5]
    table, _ = compare(drawn(2), ["quasi-newton"], objective="min-rate", vary={"rounds": [9]})
    assert table[0]["mean"] == pytest.approx(solve(drawn(2), objective="min-rate", rounds=9).objective.mean())


def test_anyones_design_is_scored_by_us_and_an_unfair_one_is_not_drawn(tmp_path):
    channels = drawn(3, csi_error=0.1)
    honest = RZF()(channels)
    scipy.io.savemat(tmp_path / "lab.mat", {"W": honest.w.numpy().T, "phi": honest.phi.numpy(), "sum_rate": 99})

    class Mine(torch.nn.Module):
        def forward(self, seen):
            design = RZF()(seen)
            seen.direct.mul_(100)
            return design.w, design.theta

    methods = {
        "module": Mine(),
        "file": {"results": tmp_path / "lab.mat", "axes": {"w": "Nt,K,B,S"}},
        "solver": RZF(),
        "loud": lambda seen: {"w": 2 * honest.w, "phi": honest.phi},
    }
    table, figure = compare(channels, methods, out=tmp_path)
    assert [row["mean"] for row in table[:3]] == pytest.approx([honest.sum_rate.mean().item()] * 3)
    assert [bool(row["broken"]) for row in table] == [False, False, False, True]
    assert table[3]["difference"] is None
    assert [bool(np.isnan(line.get_ydata()).all()) for line in figure.axes[0].lines] == [False, False, False, True]
    assert "breaks a constraint" in figure.legends[0].get_texts()[3].get_text()
    assert r"loud$^\dagger$" in (tmp_path / "compare.tex").read_text()


def test_labels_stay_text(tmp_path):
    labels = ["=cmd|' /C calc'!A0", r"_a $\frac$ 5% & \input{x}"]
    _, figure = compare(
        "paper", dict(zip(labels, ("zf", "mrt"), strict=True)), draws=2, plots=["cdf", "mean"], out=tmp_path
    )
    assert [text.get_text() for text in figure.legends[0].get_texts()] == labels
    assert [row["method"] for row in rows(tmp_path / "compare.csv")] == [f"'{labels[0]}", labels[1]]
    assert rows(tmp_path / "compare-cdf.csv")[0]["curve"] == f"'{labels[0]}"
    assert r"\_a \$\textbackslash{}frac\$ 5\% \& \textbackslash{}input\{x\}" in (tmp_path / "compare.tex").read_text()


def test_the_cdf_and_the_plots_of_progress_hold_the_solvers_numbers(cli):
    plots = "--plot cdf --plot rounds --plot symbols --plot time"
    cli(f"{SMALL} --method relay,rounds=4 --method centralized,rounds=2 {plots}")
    solution = Relay(rounds=4)(drawn(3, 2), trace=True)
    cdf, by_round, by_symbols, by_time = (
        np.array(
            [(row["x"], row["mean"]) for row in rows(Path(f"out/compare-{plot}.csv")) if "relay" in row["curve"]], float
        ).T
        for plot in ("cdf", "rounds", "symbols", "time")
    )
    rates = solution.trace.sum_rate.mean(0).numpy()
    np.testing.assert_allclose(cdf[0, [0, 100, 200]], np.quantile(solution.rates, [0, 0.5, 1]), rtol=1e-6)
    np.testing.assert_allclose(by_round, [range(5), rates], rtol=1e-6)
    np.testing.assert_allclose(by_symbols, [solution.trace.symbols[0], rates], rtol=1e-6)
    np.testing.assert_allclose(by_time[1], rates[[1, 2, 4]], rtol=1e-6)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method zf --method amdm", "did you mean 'admm'"),
        ("--method zf --vary powr=1,2", "did you mean 'power'"),
        ("--method zf --vary users=2,0", "users is 0"),
        ("--method zf --vary rho=1,2", "no curve takes 'rho'"),
        ("--method zf --method relay,round=3", "did you mean 'rounds'"),
        ("--method zf --method admm --vary subcarriers=1,4", "use quasi-newton"),
        ("--method zf --method admm,graph=nonsense", "graph is"),
        ("--method quasi-newton --surface beyond-diagonal --vary surface.group=4,5", "must divide"),
        ("--method zf --method absent.mat", "does not exist"),
        ("--method zf --method mine.mat --vary users=2,3", "a result file for each users"),
        ("--method zf --method zf", "two curves"),
        ("--method zf --baseline rzf", "unknown baseline"),
        ("--method zf --plot pie", "plots is"),
        ("", "--method"),
    ],
)
def test_what_will_be_refused_fails_before_any_solving(cli, solves, flags, message):
    assert message in cli(f"{SMALL} {flags}", status=2).err
    assert not solves and not Path("out").exists()


def test_a_users_own_config_is_never_overwritten_and_a_bad_function_is_named(cli):
    Path("out").mkdir()
    Path("out/config.yaml").write_text("methods: [zf]")
    assert "would be overwritten" in cli(f"{SMALL} --config out/config.yaml", status=2).err
    with pytest.raises(InputError, match="the curve 'mine': w has shape"):
        compare("paper", {"mine": lambda seen: (seen.direct.mT, None)}, draws=2)


@pytest.mark.parametrize(
    "path",
    [exhaustive(x) if x.stem in ("pilots", "methods", "drops") else x for x in sorted(ROOT.glob("examples/*.yaml"))],
    ids=lambda path: path.stem,
)
@pytest.mark.slow
def test_the_example_studies_run(cli, path):
    study = read_config(path)
    if study["scenario"] == "jiang":  # Its own prior and patterns take a minute.
        study["scenario"] = {"preset": "jiang", "elements": 1, "element_rows": 1, "antennas": 1}
    write_config("small.yaml", study | {"vary": {key: x[:1] for key, x in study.get("vary", {}).items()}}, "")
    cli("compare --config small.yaml --draws 2 --rounds 4 --jobs 1 --out out")
    assert [row["broken"] for row in rows(Path("out/compare.csv"))] == [""] * len(study["methods"])
