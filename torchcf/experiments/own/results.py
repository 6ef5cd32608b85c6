"""The outcomes of a comparison as a table and as figures."""

import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcf.experiments.jobs import Outcome
from torchcf.experiments.own.study import Comparison
from torchcf.experiments.plots import RATE, SYMBOLS, Curve, Figure, Look, Panel
from torchcf.experiments.tables import latex, write_csv
from torchcf.files.paths import write_text
from torchcf.statistics import estimate

_METRICS = {
    "sum-rate": RATE,
    "min-rate": "Least rate over weight (bit/s/Hz)",
    "proportional": "Weighted sum of log-rates",
}
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_UNFAIR = " (not drawn where it breaks a constraint)"
_QUANTILES = np.linspace(0, 1, 201)


class Results(NamedTuple):
    study: Comparison
    points: dict[str, list[Outcome]]  # by label, one for each value of the varied key
    timed: dict[str, list[Outcome]]  # at the last value, with rising limits on the rounds

    def table(self) -> list[dict[str, Any]]:
        """A row for each curve and value. The difference is that from the baseline, draw by draw."""
        study, rows = self.study, []
        base = self.points[study.baseline or next(iter(self.points))]
        for label, outcomes in self.points.items():
            for value, own, other in zip(study.values, outcomes, base, strict=True):
                fair = not own["broken"].item() and not other["broken"].item()
                difference = _interval("difference", "difference_", own["value"] - other["value"])
                row = (
                    {"method": label}
                    | ({study.key: _shown(value)} if study.key else {})
                    | _interval("mean", "", own["value"])
                )
                row |= difference if fair else dict.fromkeys(difference)
                row |= {"metric": study.measured, "sum_rate": float(own["sum_rate"].mean()), "draws": len(own["value"])}
                row |= {
                    f"mean_{name}": float(own[name].mean()) if name in own else None for name in ("rounds", "symbols")
                }
                rows.append(row | {"broken": own["broken"].item()})
        return rows

    def figure(self, plot: str) -> tuple[Figure, dict[str, Look]]:
        """All plots but the mean are at the last value of the varied key."""
        study = self.study
        title = f"{study.key} = {_shown(study.values[-1])}" if study.key else ""
        if plot == "mean":
            panel = self._means()
        elif plot == "cdf":
            curves = {
                label: Curve(np.quantile(o[-1]["rates"], _QUANTILES), _QUANTILES[:, None])
                for label, o in self.points.items()
            }
            panel = Panel(title, "Rate of a user (bit/s/Hz)", "Share of users below it", curves)
        else:
            panel = self._progress(plot, title)
        styles = zip(itertools.cycle(_COLORS), itertools.cycle(("-", "--", "-.", ":")), itertools.cycle("os^dvx*+"))
        curves, looks = {}, {}
        for (label, (x, samples)), style in zip(panel.curves.items(), styles, strict=False):
            broken = np.array([bool(outcome["broken"].item()) for outcome in self.points[label]])
            hidden = broken if plot == "mean" else broken[-1:]
            name = label + _UNFAIR * bool(hidden.any())
            curves[name], looks[name] = Curve(x, np.where(hidden[:, None], np.nan, samples)), Look(*style)
        name = "compare" if plot == study.plots[0] else f"compare-{plot}"
        return Figure(name, "", [panel._replace(curves=curves)]), looks

    def write_tables(self, folder: Path) -> None:
        rows, study = self.table(), self.study
        write_csv(folder / "compare.csv", [list(rows[0]), *(list(row.values()) for row in rows)])
        baseline, named = latex(study.baseline or rows[0]["method"]), [study.key] if study.key else []
        lines = [["Method", *map(latex, named), _METRICS[study.measured], f"Less {baseline}"]]
        for row in rows:
            numbers = [_plus_minus(row["mean"], row["high"]), _plus_minus(row["difference"], row["difference_high"])]
            lines.append(
                [
                    latex(row["method"]) + r"$^\dagger$" * bool(row["broken"]),
                    *(latex(row[key]) for key in named),
                    *numbers,
                ]
            )
        head, *body = (" & ".join(line) + r" \\" for line in lines)
        note = [rf"\multicolumn{{{len(lines[0])}}}{{l}}{{$^\dagger$ breaks a constraint}} \\"] * any(
            row["broken"] for row in rows
        )
        about = f"% Means of {rows[0]['draws']} draws with 95 % confidence intervals. Differences are paired by draw."
        table = [rf"\begin{{tabular}}{{l{'l' * len(named)}rr}}", r"\hline", head, r"\hline", *body, r"\hline", *note]
        write_text(folder / "compare.tex", "\n".join([about, *table, r"\end{tabular}", ""]))

    def _means(self) -> Panel:
        study = self.study
        texts = [str(_shown(value)) if study.key else "" for value in study.values]
        parts = [re.fullmatch(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(\w*)", text.replace("−", "-").strip()) for text in texts]
        numeric = all(parts) and len({part[2] for part in parts if part}) == 1
        x = np.array([float(part[1]) for part in parts if part]) if numeric else np.arange(len(texts))
        unit = f" ({parts[0][2]})" if numeric and parts[0] and parts[0][2] else ""
        # Values that are not numbers are not joined by lines, so the curves stand side by side.
        shifts = np.zeros(len(self.points)) if numeric else np.linspace(-0.4, 0.4, len(self.points) + 2)[1:-1]
        curves = {
            label: Curve(x + shift, np.stack([outcome["value"] for outcome in outcomes]))
            for (label, outcomes), shift in zip(self.points.items(), shifts, strict=True)
        }
        label = study.key.replace("_", " ").replace(".", " ").capitalize() + unit
        doubling = numeric and len(x) > 3 and x.min() > 0 and x.max() >= 16 * x.min() and "dB" not in unit
        return Panel("", label, _METRICS[study.measured], curves, "x" * bool(doubling), () if numeric else texts)

    def _progress(self, plot: str, title: str) -> Panel:
        """A curve that has no such count is a level line."""
        counted = {}
        for label, outcomes in self.points.items():
            last, runs = outcomes[-1], self.timed.get(label) or outcomes[-1:]
            if plot == "time" and "seconds" in last:
                counted[label] = Curve(
                    np.array([1e3 * run["seconds"] for run in runs]), np.stack([run["sum_rate"] for run in runs])
                )
            elif plot != "time" and "trace_sum_rate" in last:
                rates, symbols = (last[f"trace_{name}"].T for name in ("sum_rate", "symbols"))
                count = int(np.flatnonzero(np.diff(rates, axis=0).any(1)).max(initial=-1)) + 2
                if plot == "rounds" and count > 1:
                    counted[label] = Curve(np.arange(count), rates[:count])
                elif plot == "symbols" and "symbols" in last and symbols.all():
                    counted[label] = Curve(symbols[:count].mean(1), rates[:count])
        every = np.concatenate([curve.x for curve in counted.values()] or [np.array([1, 10])])
        span = np.linspace(every.min(), every.max(), 11)
        level = {label: Curve(span, np.tile(o[-1]["sum_rate"], (len(span), 1))) for label, o in self.points.items()}
        name = {"rounds": "Round", "symbols": SYMBOLS, "time": "Time a draw (ms)"}[plot]
        return Panel(title, name, RATE, level | counted, "" if plot == "rounds" else "x")


def _shown(value: Any) -> Any:
    return (
        ",".join(f"{key}={x}" for key, x in value.items())
        if isinstance(value, dict)
        else "none"
        if value is None
        else value
    )


def _interval(name: str, prefix: str, samples: Any) -> dict[str, float]:
    mean, margin = estimate(samples)
    return {name: mean, f"{prefix}low": mean - margin, f"{prefix}high": mean + margin}


def _plus_minus(mean: float | None, high: float | None) -> str:
    if mean is None or high is None:
        return "--"
    return f"${mean:.3f}$" if np.isnan(high) else rf"${mean:.3f} \pm {high - mean:.3f}$"
