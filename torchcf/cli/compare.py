"""`torchcf compare`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchcf.cli.console import shown
from torchcf.cli.options import (
    DROP_KEYS,
    check_no_reading,
    config,
    device,
    given,
    overridden,
    read,
    reading,
    solver_options,
)
from torchcf.errors import InputError
from torchcf.experiments.own.compare import run_comparison
from torchcf.experiments.own.results import Results
from torchcf.experiments.own.study import Comparison, inputs_from
from torchcf.files.designs import NAMES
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
    values = overridden(
        values, given(options, *names, "x_label", "y_label", "bands", *DROP_KEYS) | solver_options(options)
    )
    if options.vary:
        if len(dict(options.vary)) < len(options.vary):
            raise InputError("--vary is given twice: list the values once, with commas")
        values["vary"] = {key.replace("-", "_"): list(map(_value, text.split(","))) for key, text in options.vary}
    if not values.get("channels") and (
        set(reading(options)) - {"keys", "axes", *DROP_KEYS} or {*dict(options.key + options.axes)} - {*NAMES}
    ):
        check_no_reading(options, "name one, or use --vary or a scenario file for the power and the noise", DROP_KEYS)
    layout = {key: x for key, x in reading(options).items() if key not in DROP_KEYS}
    study = Comparison.of(values | ({"read": values.get("read", {}) | layout} if layout else {}))
    if study.channels:
        levels = {study.key: study.values[-1]} if study.key in ("power", "noise") else {}
        levels |= {key: getattr(study, key) for key in DROP_KEYS if getattr(study, key)}
        read(options, path=study.channels, memory_limit=study.memory_limit, **study.reading(designs=False) | levels)

    workers = checked("jobs", options.jobs, Count | None)
    if results := run_comparison(study, out, str(device(options)), workers, progress=True):
        notes = (
            note for outcomes in results.points.values() for outcome in outcomes for note in outcome.get("notes", ())
        )
        print(*dict.fromkeys(notes), *_lines(results), sep="\n")
        print(f"Wrote compare.pdf, .png, .csv and .tex to {out}")


def _lines(results: Results) -> list[str]:
    """The table, in columns."""
    key, unit, rows = results.study.key, results.study.measured.unit, []
    for row in results.table():
        mean = f"{Estimate(row['mean'], row['high'] - row['mean']):{'.5g' if unit else '.4f'}} {unit}".rstrip()
        remarks = [f"{row['mean_dbm']:.2f} dBm"] if "mean_dbm" in row else []
        draws = row["draws"] * row.get("realizations", 1)
        remarks += [f"95 %-likely {row['likely_rate']:.4f}"] if "likely_rate" in row else []
        remarks += ["power limits in the mean over a drop"] * (row.get("power_limit") == "mean")
        if row["infeasible"]:
            proved = "" if row["proved_infeasible"] is None else f" ({row['proved_infeasible']} proved)"
            remarks.append(f"without {row['infeasible']} of {draws} draws, which are infeasible{proved}")
        remarks += [f"{row['not_converged']} of {draws} draws did not converge"] * bool(row["not_converged"])
        remarks += [f"breaks a constraint: {row['broken']}"] * bool(row["broken"])
        rows.append(
            [
                shown(cell)
                for cell in (row["method"], *([f"{key} = {row[key]}"] if key else []), mean, "; ".join(remarks))
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    heading = [] if unit else [f"{results.metric_label}:"]  # A mean with a unit says what it is.
    return heading + ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _value(text: str) -> Any:
    """A number as a number, so that it is plotted as one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text.strip() == "none" else text.strip()
