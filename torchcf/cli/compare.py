"""`torchcf compare`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchcf.cli.options import check_no_reading, config, device, given, read, reading, solver_options
from torchcf.errors import InputError
from torchcf.experiments.own.compare import run_comparison
from torchcf.experiments.own.study import Comparison, inputs_from
from torchcf.files.paths import writable_folder
from torchcf.settings import Count, checked
from torchcf.statistics import Estimate


def run(options: Namespace) -> None:
    out, values = writable_folder(options.out), config(options)
    if options.config:
        values = inputs_from(Path(options.config).parent, values)
    if options.files or options.scenario:
        values |= {"channels": options.files, "scenario": options.scenario}
    names = ("draws", "seed", "methods", "plots", "metric", "baseline", "precision", "memory_limit", "rounds")
    values |= given(options, *names) | solver_options(options)
    if options.vary:
        if len(dict(options.vary)) < len(options.vary):
            raise InputError("--vary is given twice: list the values once, with commas")
        values["vary"] = {key.replace("-", "_"): list(map(_value, text.split(","))) for key, text in options.vary}
    if not values.get("channels"):
        check_no_reading(options, "name one, or use --vary or a scenario file for the power and the noise")
    study = Comparison.of(values | ({"read": values.get("read", {}) | reading(options)} if reading(options) else {}))
    if study.channels:
        levels = {study.key: study.values[-1]} if study.key in ("power", "noise") else {}
        read(options, path=study.channels, memory_limit=study.memory_limit, **study.read | levels)

    workers = checked("jobs", options.jobs, Count | None)
    if results := run_comparison(study, out, str(device(options)), workers, progress=True):
        width = max(len(entry.label) for entry in study.methods)
        for row in results.table():
            point = f"{study.key} = {row[study.key]!s:<10}" if study.key else ""
            unfair = f"  breaks a constraint: {row['broken']}" if row["broken"] else ""
            print(f"{row['method']:<{width}}  {point}{Estimate(row['mean'], row['high'] - row['mean']):.4f}{unfair}")
        print(f"Wrote compare.pdf, .png, .csv and .tex of the {study.measured} to {out}")


def _value(text: str) -> Any:
    """A number as a number, so that it is plotted as one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text.strip() == "none" else text.strip()
