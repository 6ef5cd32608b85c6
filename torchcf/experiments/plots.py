"""A figure as PNG, PDF and CSV. Nothing here touches pyplot's global state."""

import csv
import io
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from torchcf.experiments.figures import FULL_CSI, LEVEL, Figure, Panel
from torchcf.experiments.study import METHODS
from torchcf.files.paths import replacing, write_text
from torchcf.statistics import estimate

_LOOKS = METHODS | {
    "ADMM, whole run": METHODS["ADMM"],
    "ADMM, one round": METHODS["Learned ADMM"],
    FULL_CSI: METHODS["Centralized"],
    LEVEL: METHODS["Quasi-Newton"]._replace(line=":", marker=""),
}
_STYLE: Any = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 9, "pdf.fonttype": 42}
_COLUMN, _PAGE = 3.5, 7.16  # IEEE widths, in inches


def write_figure(figure: Figure, folder: Path) -> None:
    with matplotlib.rc_context(_STYLE):
        wide = len(figure.panels) > 1
        canvas = matplotlib.figure.Figure((_PAGE, 2.9) if wide else (_COLUMN, 3.2), layout="constrained")
        legend: dict[object, Line2D] = {}
        for panel, axes in zip(figure.panels, canvas.subplots(1, len(figure.panels), squeeze=False)[0], strict=True):
            _draw(panel, axes)
            legend |= {line.get_label(): line for line in axes.lines}
        canvas.legend(
            handles=list(legend.values()),
            loc="outside lower center",
            ncols=3 if not wide else len(legend) if len(legend) <= 5 else 4,
            frameon=False,
            fontsize=8 if wide else 7,
            columnspacing=1,
        )
        for kind, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with replacing(folder / f"{figure.name}.{kind}") as file:
                canvas.savefig(file, format=kind, dpi=300, metadata=metadata)
    write_text(folder / f"{figure.name}.csv", _table(figure))


def _draw(panel: Panel, axes: Axes) -> None:
    for label, (x, samples) in panel.curves.items():
        look, (mean, margin) = _LOOKS[label], np.array([estimate(point) for point in samples]).T
        marker = look.marker if len(x) <= 10 else ""
        axes.plot(
            x, mean, label=label, color=look.color, ls=look.line, lw=1.1, marker=marker, ms=4, mfc="none", mew=0.8
        )
        low = np.maximum(mean - margin, mean / 10) if "y" in panel.log else mean - margin
        axes.fill_between(x, low, mean + margin, color=look.color, alpha=0.12, lw=0)
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label, **{f"{a}scale": "log" for a in panel.log})
    points = np.unique(np.concatenate([curve.x for curve in panel.curves.values()]))
    if "x" in panel.log:
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=EngFormatter(sep=""))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif len(points) <= 8:
        axes.set_xticks(points)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.grid(alpha=0.3, lw=0.5)


def _table(figure: Figure) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["panel", "curve", "x_name", "x", "y_name", "mean", "low", "high", "draws"])
    for panel in figure.panels:
        x_name, y_name = (label.replace("$", "") for label in (panel.x_label, panel.y_label))
        for label, curve in panel.curves.items():
            for x, samples in zip(*curve, strict=True):
                mean, margin = estimate(samples)
                numbers = (f"{y:.7g}" for y in (mean, mean - margin, mean + margin))
                writer.writerow([panel.title, label, x_name, f"{x:.10g}", y_name, *numbers, len(samples)])
    return text.getvalue()
