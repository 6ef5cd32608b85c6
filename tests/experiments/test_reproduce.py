import csv
import json
import re

import numpy as np
import pytest
import torch

from tests.support import LAUNCHERS, drawn, scalars
from torchcf import solve
from torchcf.cli import main
from torchcf.experiments import sweep
from torchcf.experiments.paper.claims import judge
from torchcf.experiments.paper.figures import Results
from torchcf.experiments.paper.study import Study
from torchcf.files.config import write_config

TINY = {
    "presets": ["strong-irs"], "draws": 3, "seed": 4, "rounds": 3, "traced_rounds": 5, "powers": [0, 10],
    "antennas": [8], "elements": [16], "users": [4], "wide_powers": [0], "stations": [4],
    "wide_antennas": [8, 64],
}  # fmt: skip
FIGURES = "convergence power antennas elements users backhaul beyond-power beyond-backhaul learned beyond-symbols"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduce")
    write_config(folder / "tiny.yaml", TINY, "")
    assert main(["reproduce", "--config", f"{folder}/tiny.yaml", "--out", f"{folder}/run", "--jobs", "1"]) == 0
    return folder / "run"


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def tables(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.csv")}


@pytest.mark.slow
def test_figures_and_logs_hold_the_rates_of_the_solvers(run):
    for name in FIGURES.split():
        assert (run / f"strong-irs/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (run / f"strong-irs/{name}.pdf").read_bytes().startswith(b"%PDF")
    points = {(row["curve"], row["x"]): float(row["mean"]) for row in rows(run / "strong-irs/power.csv")}
    channels = drawn(3, 4, dtype=torch.complex64, power="10 dBm")
    for curve, options in (("ADMM, 2 bits", {"method": "admm", "bits": 2}), ("Local ZF", {"method": "zf"})):
        assert points[curve, "10"] == pytest.approx(
            solve(channels, rounds=3, **options).sum_rate.mean().item(), abs=1e-4
        )

    logged, channels = scalars(run / "tensorboard/strong-irs/admm"), drawn(3, 4, surfaces=1)
    for rounds in (1, 5):
        solution = solve(channels, "admm", rounds=rounds)
        assert logged["sum_rate"][rounds] == pytest.approx(solution.sum_rate.mean().item(), abs=1e-3)
        assert logged["residual"][rounds] == pytest.approx(solution.residual.mean().item(), abs=1e-3)


@pytest.mark.slow
def test_the_report_is_self_contained_and_gives_both_verdicts(run):
    report, claims = (run / "report.html").read_text("utf-8"), rows(run / "claims.csv")
    assert set(re.findall(r'(?:src|href)="(\w+):', report)) == {"data"}
    assert report.count("<img") == len(FIGURES.split())
    assert report.count("Does not hold") == sum(claim["holds"] == "False" for claim in claims) > 0
    assert report.count(">Holds<") == sum(claim["holds"] == "True" for claim in claims) > 0


def judged(zf=(1, 1, 1), residual=0.0):
    def outcome(job):
        options = json.loads(job.options)
        values, flat = np.array(zf if options["method"] == "zf" else (2.0,) * 3), np.ones((3, options["rounds"] + 1))
        traces = {"trace_sum_rate": 2 * flat, "trace_residual": residual * flat, "trace_symbols": flat.cumsum(1)}
        return {"sum_rate": values, "symbols": values} | traces

    return judge(Results(Study(**TINY | {"traced_rounds": 40}), "paper", outcome))


@pytest.mark.parametrize(("zf", "holds"), [((1, 1, 1), True), ((3, 3, 3), False), ((1, 2.5, 4), None)])
def test_a_verdict_follows_the_measurement_and_its_interval(zf, holds):
    assert [claim.holds for claim in judged(zf) if "local ZF" in claim.claim] == [holds] * 2


@pytest.mark.parametrize(("residual", "holds"), [(0.01, True), (1.35, False)])
def test_a_steady_rate_without_consensus_has_not_converged(residual, holds):
    (claim,) = (claim for claim in judged(residual=residual) if "decentralized method converges within" in claim.claim)
    assert (claim.holds, claim.setting[:5]) == (holds, "R = 1")


def test_our_findings_stand_apart_from_the_papers_claims():
    assert {claim.source for claim in judged() if "RZF" in claim.claim} == {"ours"}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_resumes_from_its_own_config_and_solves_only_what_is_missing(run, monkeypatch):
    before, solved, run_job = tables(run), [], sweep.run_job
    lost, damaged = sorted((run / "cache").iterdir())[:2]
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:100])
    monkeypatch.setattr(sweep, "run_job", lambda job, *rest: solved.append(job) or run_job(job, *rest))
    assert main(["reproduce", "--config", f"{run}/config.yaml", "--out", str(run), "--jobs", "1"]) == 0
    assert len(solved) == 2
    assert tables(run) == before


@pytest.mark.slow
@LAUNCHERS
@pytest.mark.exhaustive
def test_two_ranks_give_the_numbers_of_one_process(run, launch):
    launch(2, "-m", "eval.reproduce", "--config", "tiny.yaml", "--out", "ranks", cwd=run.parent)
    assert tables(run.parent / "ranks") == tables(run)
