"""The main job: solve every point, then write figures, tables, TensorBoard logs and the report."""

import base64
import csv
import dataclasses
import io
from pathlib import Path

import jinja2
import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from torchcf.experiments.claims import Claim, judge
from torchcf.experiments.figures import Figure, Results
from torchcf.experiments.jobs import Job, Outcome
from torchcf.experiments.plots import write_figure
from torchcf.experiments.study import Study
from torchcf.experiments.sweep import sweep
from torchcf.files.config import write_config
from torchcf.files.paths import PathLike, writable_folder, write_text
from torchcf.version import VERSION


def reproduce(study: Study, out: PathLike, device: str = "cpu", workers: int | None = None) -> Path | None:
    """Run `study` into the folder `out`, and return the report. Ranks other than 0 return None."""
    out = writable_folder(out)
    outcomes = sweep(plan(study), out / "cache", device, workers)
    if outcomes is None:
        return None
    made = f"torchcf {VERSION}, torch {torch.__version__}, {device}"
    write_config(out / "config.yaml", dataclasses.asdict(study), f"For `torchcf reproduce --config`. Made with {made}.")
    figures: dict[str, list[Figure]] = {}
    claims: dict[str, list[Claim]] = {}
    for preset in study.presets:
        results = Results(study, preset, outcomes.__getitem__)
        figures[preset], claims[preset] = results.figures(), judge(results)
        for figure in figures[preset]:
            write_figure(figure, out / preset)
        _write_events(results, figures[preset][0], out / "tensorboard" / preset)
    _write_claims(claims, out / "claims.csv")

    def picture(preset: str, name: str) -> str:
        return base64.b64encode((out / preset / f"{name}.png").read_bytes()).decode()

    template = jinja2.Template(Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True)
    config = (out / "config.yaml").read_text("utf-8")
    write_text(
        out / "report.html",
        template.render(study=study, figures=figures, claims=claims, picture=picture, config=config),
    )
    return out / "report.html"


def plan(study: Study) -> list[Job]:
    """Every job that the figures and claims ask for, found by making them from placeholders."""
    jobs: dict[Job, None] = {}

    def note(job: Job) -> Outcome:
        jobs[job] = None
        shape = (job.draws, job.rounds + 1) if job.traced else (job.draws,)
        return dict.fromkeys(("sum_rate", "residual", "symbols"), np.ones(shape))

    for preset in study.presets:
        results = Results(study, preset, note)
        results.figures()
        judge(results)
    return list(jobs)


def _write_events(results: Results, convergence: Figure, folder: Path) -> None:
    """One TensorBoard run a method."""
    for method in convergence.panels[0].curves:
        run = folder / method.lower().replace(", ", "-").replace(" ", "-")
        stale = list(run.glob("events.out.tfevents.*"))
        with SummaryWriter(str(run)) as writer:
            for name in ("sum_rate", "residual") if method == "ADMM" else ("sum_rate",):
                for index, samples in zip(*results.convergence(method, name), strict=True):
                    writer.add_scalar(name, samples.mean(), index)
        for path in stale:
            path.unlink()


def _write_claims(claims: dict[str, list[Claim]], path: Path) -> None:
    text = io.StringIO()
    rows = [(preset, *claim) for preset, judged in claims.items() for claim in judged]
    csv.writer(text, lineterminator="\n").writerows([("preset", *Claim._fields), *rows])
    write_text(path, text.getvalue())
