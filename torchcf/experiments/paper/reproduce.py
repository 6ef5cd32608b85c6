"""The main job: solve every point, then write figures, tables, TensorBoard logs and the report."""

import base64
import dataclasses
import json
from pathlib import Path

import jinja2
import numpy as np

from torchcf.experiments.jobs import Job, Outcome
from torchcf.experiments.paper.claims import CONVERGED, Claim, judge
from torchcf.experiments.paper.figures import LOOKS, Results
from torchcf.experiments.paper.study import Study
from torchcf.experiments.plots import Figure, write_figure, write_points
from torchcf.experiments.sweep import sweep, write_run_config
from torchcf.experiments.tables import write_csv
from torchcf.files.events import write_curves
from torchcf.files.paths import PathLike, writable_folder, write_text


def reproduce(study: Study, out: PathLike, device: str = "cpu", workers: int | None = None) -> Path | None:
    """Run `study` into the folder `out`, and return the report. Ranks other than 0 return None."""
    out = writable_folder(out)
    outcomes = sweep(plan(study), out / "cache", device, workers)
    if outcomes is None:
        return None
    write_run_config(out, "reproduce", dataclasses.asdict(study), device)
    figures: dict[str, dict[str, list[Figure]]] = {}
    claims: dict[str, list[Claim]] = {}
    for preset in study.presets:
        results = Results(study, preset, outcomes.__getitem__)
        figures[preset], claims[preset] = results.figures(), judge(results)
        every = [figure for group in figures[preset].values() for figure in group]
        for figure in every:
            write_figure(figure, LOOKS, out / preset)
            write_points(figure, out / preset / f"{figure.name}.csv")
        _write_events(results, every[0], out / "tensorboard" / preset)
    rows = [(preset, *claim, claim.verdict) for preset, judged in claims.items() for claim in judged]
    write_csv(out / "claims.csv", [("preset", *Claim._fields, "verdict"), *rows])

    def picture(preset: str, name: str) -> str:
        return base64.b64encode((out / preset / f"{name}.png").read_bytes()).decode()

    template = jinja2.Template(Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True)
    config = (out / "config.yaml").read_text("utf-8")
    write_text(
        out / "report.html",
        template.render(
            study=study, figures=figures, claims=claims, picture=picture, config=config, converged=CONVERGED
        ),
    )
    return out / "report.html"


def plan(study: Study) -> list[Job]:
    """Every job that the figures and claims ask for, found by making them from placeholders."""
    jobs: dict[Job, None] = {}

    def note(job: Job) -> Outcome:
        jobs[job] = None
        names, columns = ("sum_rate", "residual", "symbols"), json.loads(job.options).get("rounds", 0) + 1
        return {name: np.ones(study.draws) for name in names} | {
            f"trace_{name}": np.ones((study.draws, columns)) for name in names
        }

    for preset in study.presets:
        results = Results(study, preset, note)
        results.figures()
        judge(results)
    return list(jobs)


def _write_events(results: Results, convergence: Figure, folder: Path) -> None:
    """One TensorBoard run a method."""
    for method in convergence.panels[0].curves:
        run = folder / method.lower().replace(", ", "-").replace(" ", "-")
        names = ("sum_rate", "residual", "rho") if method == "ADMM" else ("sum_rate",)
        write_curves(run, {name: results.convergence(method, name).samples.mean(1) for name in names})
