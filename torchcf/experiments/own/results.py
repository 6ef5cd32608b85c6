"""The outcomes of a comparison as a table and as figures."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcf.experiments.jobs import Outcome
from torchcf.experiments.own.study import DROP_METRICS, Comparison
from torchcf.experiments.plots import RATE, SYMBOLS, Curve, Figure, Look, Panel, cycled_looks, dbm
from torchcf.experiments.tables import latex, latex_table, write_csv
from torchcf.files.paths import write_text
from torchcf.statistics import by_drop, estimate_of_known, likely_rate

_METRICS = {
    "sum-rate": RATE,
    "min-rate": "Least rate over weight (bit/s/Hz)",
    "proportional": "Weighted sum of log-rates",
    "least-power": "Transmit power (dBm)",
    "energy-efficiency": "Energy efficiency (bit/s/Hz/W)",
    "ergodic": "Ergodic sum-rate (bit/s/Hz)",
    "hardening": "Sum of hardening bounds (bit/s/Hz)",
}
_KEYS = {
    "min_sinr": "Target SINR",
    "min_rates": "Target rate (bit/s/Hz)",
    "csi_error": "CSI error",
    "pilots.length": "Pilot symbols",
    "min_received": "Floor on received power",
    "max_received": "Cap on received power",
}
_LEFT_OUT = " (infeasible draws left out)"
_UNFAIR = " (not drawn where it breaks a constraint)"
_MEAN_POWER = " (mean power)"
_MEAN_POWER_TITLE = "Power limits hold in the mean over a drop"
_NO_BACKHAUL = " (no backhaul)"
_USER_RATES = {"ergodic": "Ergodic rate", "hardening": "Hardening bound"}
_WIDTHS = {
    (False, False): (0.42, 0.26, 0.26),
    (True, False): (0.26, 0.15, 0.26, 0.26),
    (False, True): (0.26, 0.26, 0.26, 0.15),
    (True, True): (0.17, 0.13, 0.25, 0.25, 0.12),
}
"""The table's columns as shares of a page's column, by whether it has a varied key and the 95 %-likely rate."""
_LETTERS = 54
"""About as many fit across the column of a two-column paper, in the table's small type."""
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
                fair, values = not own["broken"].item() and not other["broken"].item(), self.values(own)
                difference = _interval("difference", "difference_", values - self.values(other))
                row = (
                    {"method": label}
                    | ({study.key: _shown(value)} if study.key else {})
                    | _interval("mean", "", values)
                )
                row |= difference if fair else dict.fromkeys(difference)
                row |= {"metric": study.metric_name, "sum_rate": estimate_of_known(_counted(own, "sum_rate")).mean}
                row |= {"draws": len(values)}
                row |= {
                    f"mean_{name}": float(own[name].mean()) if name in own else None for name in ("rounds", "symbols")
                }
                row |= {"broken": own["broken"].item(), "infeasible": int((own["feasible"] == 0).sum())}
                row |= {
                    "proved_infeasible": int(own["proved_infeasible"].sum()) if "proved_infeasible" in own else None
                }
                row |= {"not_converged": int((own["converged"] == 0).sum()) if "converged" in own else None}
                if self._of_drops:
                    rates = "hardening" if study.metric == "hardening" or study.of_bounds else "ergodic"
                    row |= {
                        "realizations": _realizations(own),
                        "likely_rate": likely_rate(self._user_rates(own, rates)),
                    }
                    row |= {"power_limit": "mean" if own["mean_power"] else "each"}
                rows.append(row | ({"mean_dbm": float(dbm(row["mean"]))} if study.measured.minimised else {}))
        return rows

    def figure(self, plot: str) -> tuple[Figure, dict[str, Look]]:
        """All plots but the mean are at the last value of the varied key."""
        study = self.study
        title = f"{study.key} = {_shown(study.values[-1])}" if study.key else ""
        if plot == "mean":
            panel = self._means()
        elif plot == "cdf":
            rates = study.metric_name if study.metric in DROP_METRICS else "rates"
            curves = {
                label: Curve(np.quantile(self._user_rates(o[-1], rates), _QUANTILES), _QUANTILES[:, None])
                for label, o in self.points.items()
            }
            rate = _USER_RATES.get(study.metric_name, "Rate")
            panel = Panel(title, f"{rate} of a user (bit/s/Hz)", "Share of users below it", curves)
        else:
            panel = self._progress(plot, title)
        curves, in_the_mean = {}, [label for label, outcomes in self.points.items() if outcomes[-1]["mean_power"]]
        if all_alike := len(in_the_mean) == len(self.points):
            panel = panel._replace(
                title=f"{panel.title}; power limits in the mean" if panel.title else _MEAN_POWER_TITLE
            )
        for label, (x, samples) in panel.curves.items():
            broken = np.array([bool(outcome["broken"].item()) for outcome in self.points[label]])
            hidden = broken if plot == "mean" else broken[-1:]
            missing = any((outcome["feasible"] == 0).any() for outcome in self.points[label])
            note = _LEFT_OUT if plot == "mean" else " (with infeasible draws)"
            name = (
                label
                + _MEAN_POWER * (label in in_the_mean and not all_alike)
                + _NO_BACKHAUL * (plot == "symbols" and self._sends_nothing(label))
                + _UNFAIR * bool(hidden.any())
                + note * missing
            )
            curves[name] = Curve(x, np.where(hidden[:, None], np.nan, samples))
        name = "compare" if plot == study.plots[0] else f"compare-{plot}"
        own = {"x_label": study.x_label, "y_label": study.y_label} if plot == study.plots[0] else {}
        labels: dict[str, Any] = {axis: text for axis, text in own.items() if text is not None}
        return Figure(name, "", [panel._replace(curves=curves, bands=study.bands, **labels)]), cycled_looks(curves)

    def write_tables(self, folder: Path) -> None:
        rows, study = self.table(), self.study
        write_csv(folder / "compare.csv", [list(rows[0]), *(list(row.values()) for row in rows)])
        named, power = [study.key] if study.key else [], study.measured.minimised
        head = ["Method", *named, study.y_label or self.metric_label]
        head.append(f"Minus {study.baseline or rows[0]['method']}{' (mW)' * power}")
        head += ["95\xa0%-likely rate"] * self._of_drops
        widths = _WIDTHS[bool(named), self._of_drops]
        body, marks = [], {r"\dagger": "breaks a constraint", r"\ast": "without its infeasible draws"}
        marks[r"\circ"] = "with power limits in the mean over a drop"
        for row in rows:
            mean = map(dbm, (row["mean"], row["high"])) if power else (row["mean"], row["high"])
            difference = (x and x * (1e3 if power else 1) for x in (row["difference"], row["difference_high"]))
            flags = row["broken"], row["infeasible"], row.get("power_limit") == "mean"
            own = [mark for mark, flag in zip(marks, flags, strict=True) if flag]
            keys = [latex(row[key], int(_LETTERS * widths[1])) for key in named]
            label = latex(row["method"], int(_LETTERS * widths[0])) + "".join(f"$^{mark}$" for mark in own)
            likely = [_plus_minus(row["likely_rate"], np.nan)] if self._of_drops else []
            body.append([label, *keys, _plus_minus(*mean), _plus_minus(*difference), *likely])
        notes = [f"$^{mark}$ {text}" for mark, text in marks.items() if any(f"$^{mark}$" in line[0] for line in body)]
        cells = [latex(text, int(_LETTERS * width)) for text, width in zip(head, widths, strict=True)]
        unit = "drop" if self._of_drops else "draw"
        about = f"Means of {rows[0]['draws']} {unit}s with 95 % confidence intervals. Differences are paired by {unit}."
        if rows[0]["draws"] == 1:
            about = f"One {unit}, which gives no confidence intervals."
        table = latex_table(cells, body, widths, 1 + len(named), notes)
        write_text(folder / "compare.tex", f"% {about} It needs \\usepackage{{booktabs}}.\n{table}")

    @property
    def _of_drops(self) -> bool:
        """Whether the study is one of drops, by its metric or by its channels."""
        return self.study.metric in DROP_METRICS or any("hardening" in x for own in self.points.values() for x in own)

    @property
    def metric_label(self) -> str:
        label = _METRICS[self.study.metric_name]
        return label.replace("rate", "bound") if self.study.of_bounds else label

    def _sends_nothing(self, label: str) -> bool:
        last = self.points[label][-1]
        return "symbols" in last and not last["symbols"].any()

    def values(self, outcome: Outcome) -> Any:
        """The metric of each drop. The rates of a drop count only if all its draws meet their targets."""
        if self.study.metric not in DROP_METRICS:
            return _counted(outcome)
        feasible = by_drop(outcome["feasible"], _realizations(outcome)) == 1
        return np.where(feasible, self._rate(outcome), np.nan)

    def _user_rates(self, outcome: Outcome, kind: str) -> Any:
        """The "rates" of each draw, or the "ergodic" or "hardening" ones, less those of receivers who want no data."""
        rates = outcome[kind]
        users = outcome["users"][:: len(outcome["users"]) // len(rates)] > 0
        return rates[users] if users.any() else rates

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
            label: Curve(x + shift, np.stack(list(map(self.values, outcomes))))
            for (label, outcomes), shift in zip(self.points.items(), shifts, strict=True)
        }
        label = _KEYS.get(study.key, study.key.replace("_", " ").replace(".", " ").capitalize()) + unit
        doubling = numeric and len(x) > 3 and x.min() > 0 and x.max() >= 16 * x.min() and "dB" not in unit
        log, names = "x" * bool(doubling), () if numeric else texts
        return Panel("", label, self.metric_label, curves, log, names, in_dbm=study.measured.minimised)

    def _progress(self, plot: str, title: str) -> Panel:
        """The rate against what it costs. A curve that has no such cost is a level line."""
        counted = {label: curve for label in self.points if (curve := self._against(plot, label))}
        relayed = max(float(outcomes[-1]["relayed"]) for outcomes in self.points.values())
        marks = {"Relaying all channels": relayed} if plot == "symbols" and relayed else {}
        every = np.concatenate([*(curve.x for curve in counted.values()), list(marks.values())])
        low, high = (every.min(), every.max()) if len(every) else (1, 10)
        span = np.linspace(low, high, 11) if low < high else np.linspace(low / 2, high * 2, 11)
        level = {label: Curve(span, np.tile(self._rate(o[-1]), (len(span), 1))) for label, o in self.points.items()}
        name = {"rounds": "Round", "symbols": SYMBOLS, "time": "Time a draw (ms)"}[plot]
        rate = _METRICS[self.study.metric_name] if self.study.metric in DROP_METRICS else RATE
        return Panel(title, name, rate, level | counted, "" if plot == "rounds" else "x", marks=marks)

    def _rate(self, outcome: Outcome) -> Any:
        """What the plots against a cost show of each drop: the sum-rate, unless the metric is a rate of drops."""
        if self.study.metric in DROP_METRICS:
            return (outcome["weights"] * outcome[self.study.metric_name]).sum(1)
        return by_drop(outcome["sum_rate"], _realizations(outcome))

    def _against(self, plot: str, label: str) -> Curve | None:
        last, runs = self.points[label][-1], self.timed.get(label) or self.points[label][-1:]
        if plot == "time":
            times = np.array([1e3 * run.get("seconds", np.nan) for run in runs])
            return Curve(times, np.stack([self._rate(run) for run in runs])) if "seconds" in last else None
        if "trace_sum_rate" not in last:  # It is not one of our methods.
            return None
        rates = self._rates_by_round(last)
        if plot == "rounds":
            return Curve(np.arange(len(rates)), rates) if rates is not None and len(rates) > 1 else None
        symbols = last["trace_symbols"].mean(0) if "symbols" in last else last["relayed"][None]
        if not symbols.all():
            return None
        if rates is None or symbols[0] == symbols[-1]:  # A centralized method pays once, to relay all channels.
            return Curve(symbols[-1:], self._rate(last)[None])
        return Curve(symbols[: len(rates)], rates)

    def _rates_by_round(self, outcome: Outcome) -> Any:
        """`_rate` (rounds,drops) up to the last round in which it moves, or None if the method has no trace of it."""
        if self.study.metric == "hardening":
            if "trace_hardening" not in outcome:
                return None
            rates = outcome["trace_hardening"].T
        else:
            rates = by_drop(outcome["trace_sum_rate"].T, _realizations(outcome))
            rates = rates * outcome["prelog"] if self.study.metric == "ergodic" else rates
        return rates[: int(np.flatnonzero(np.diff(rates, axis=0).any(1)).max(initial=-1)) + 2]


def _realizations(outcome: Outcome) -> int:
    return len(outcome["rates"]) // len(outcome["ergodic"])


def _counted(outcome: Outcome, name: str = "value") -> Any:
    """The mean of each drop, without the draws that miss their targets."""
    return by_drop(np.where(outcome["feasible"] > 0, outcome[name], np.nan), _realizations(outcome))


def _shown(value: Any) -> Any:
    if isinstance(value, dict):
        return ",".join(f"{key}={x}" for key, x in value.items())
    if isinstance(value, list) and None in value:  # Limits on some receivers.
        given = list(dict.fromkeys(x for x in value if x is not None))
        return given[0] if len(given) == 1 else ",".join(map(str, map(_shown, value)))
    return "none" if value is None else value


def _interval(name: str, prefix: str, samples: Any) -> dict[str, float]:
    mean, margin = estimate_of_known(samples)
    return {name: mean, f"{prefix}low": mean - margin, f"{prefix}high": mean + margin}


def _plus_minus(mean: float | None, high: float | None) -> str:
    if mean is None or high is None or np.isnan(mean):
        return "--"
    digits = 3 if abs(mean) < 100 else 1
    return f"${mean:.{digits}f}$" if np.isnan(high) else rf"${mean:.{digits}f} \pm {high - mean:.{digits}f}$"
