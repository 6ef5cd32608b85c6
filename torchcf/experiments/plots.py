"""A figure as PNG, PDF and CSV. Nothing here touches pyplot's global state."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from torchcf.experiments.tables import write_csv
from torchcf.files.paths import replacing
from torchcf.statistics import estimate

RATE = "Sum-rate (bit/s/Hz)"
SYMBOLS = "Backhaul symbols"

_FONTS = ["STIXGeneral", "DejaVu Sans"]
_STYLE: Any = {"font.family": _FONTS, "mathtext.fontset": "stix", "font.size": 9, "pdf.fonttype": 42}
_COLUMN, _PAGE = 3.5, 7.16  # IEEE widths, in inches
_LETTERS_AN_INCH, _LETTERS_A_SAMPLE = 21, 9  # in a legend: of its text, and of the room that a line's sample takes


class Curve(NamedTuple):
    x: NDArray[Any]  # (points)
    samples: NDArray[Any]  # (points, draws); a row of NaN is not drawn


class Look(NamedTuple):
    """Colours are from the Okabe-Ito palette."""

    color: str
    line: str = "-"
    marker: str = "o"


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    curves: dict[str, Curve]
    log: str = ""  # the axes that are logarithmic
    names: Sequence[str] = ()  # of x = 0, 1, …, where x is not a number


class Figure(NamedTuple):
    name: str
    caption: str
    panels: list[Panel]


def draw_figure(figure: Figure, looks: Mapping[str, Look]) -> matplotlib.figure.Figure:
    """One panel takes a column's width, and several a page's. Labels, titles and names are never read as TeX."""
    with matplotlib.rc_context(_STYLE):
        labels = list(dict.fromkeys(label for panel in figure.panels for label in panel.curves))
        width = _PAGE if len(figure.panels) > 1 else _COLUMN
        fitting = int(width * _LETTERS_AN_INCH // (max(map(len, labels)) + _LETTERS_A_SAMPLE))
        rows = -(-len(labels) // max(fitting, 1))
        canvas = matplotlib.figure.Figure((width, 2.6 + 0.16 * rows), layout="constrained")
        lines: dict[str, Line2D] = {}
        for panel, axes in zip(figure.panels, canvas.subplots(1, len(figure.panels), squeeze=False)[0], strict=True):
            lines |= _draw(panel, axes, looks)
        style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 7.5, "columnspacing": 1}
        # Matplotlib would drop a label that starts with an underscore, so the texts are set afterwards.
        legend = canvas.legend(list(lines.values()), ["label"] * len(lines), ncols=-(-len(lines) // rows), **style)
        for text, label in zip(legend.get_texts(), lines, strict=True):
            text.set(text=label, parse_math=False)
    return canvas


def write_figure(figure: Figure, looks: Mapping[str, Look], folder: Path) -> None:
    canvas = draw_figure(figure, looks)
    with matplotlib.rc_context(_STYLE):
        for kind, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with replacing(folder / f"{figure.name}.{kind}") as file:
                canvas.savefig(file, format=kind, dpi=300, metadata=metadata)


def _draw(panel: Panel, axes: Axes, looks: Mapping[str, Look]) -> dict[str, Line2D]:
    lines = {}
    for label, (x, samples) in panel.curves.items():
        look, (mean, margin) = looks[label], np.array([estimate(point) for point in samples]).T
        joined = len(x) > 1 and not panel.names
        marks: dict[str, Any] = {"marker": look.marker if len(x) <= 10 else "", "ms": 4, "mfc": "none", "mew": 0.8}
        (lines[label],) = axes.plot(x, mean, label=label, color=look.color, ls=look.line * joined, lw=1.1, **marks)
        low = np.maximum(mean - margin, mean / 10) if "y" in panel.log else mean - margin
        if joined:
            axes.fill_between(x, low, mean + margin, color=look.color, alpha=0.12, lw=0)
        else:
            axes.vlines(x, low, mean + margin, color=look.color, lw=0.8)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label, **{f"{a}scale": "log" for a in panel.log})
    axes.set_title(panel.title, fontsize=9, parse_math=False)
    points = np.unique(np.concatenate([curve.x for curve in panel.curves.values()]))
    if panel.names:
        axes.set_xticks(range(len(panel.names)), panel.names, parse_math=False)
        axes.set_xlim(-0.5, len(panel.names) - 0.5)
    elif len(points) <= 8 and np.all(points == points.round(1)):
        axes.set_xticks(
            points, [EngFormatter(sep="")(x) if abs(x) >= 1e4 else f"{x:g}".replace("-", "−") for x in points]
        )
        axes.set_xticks([], minor=True)
    elif "x" in panel.log:
        subs = (1, 2, 5) if points[-1] < 300 * points[0] else (1,)
        plain = EngFormatter(sep="") if points[0] >= 1 else "{x:g}"
        axes.xaxis.set(major_locator=LogLocator(subs=subs), major_formatter=plain)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3, lw=0.5)
    return lines


def write_points(figure: Figure, path: Path) -> None:
    rows: list[list[object]] = [["panel", "curve", "x_name", "x", "y_name", "mean", "low", "high", "draws"]]
    for panel in figure.panels:
        x_name, y_name = (label.replace("$", "") for label in (panel.x_label, panel.y_label))
        for label, curve in panel.curves.items():
            for x, samples in zip(*curve, strict=True):
                mean, margin = estimate(samples)
                numbers = (f"{y:.7g}" for y in (mean, mean - margin, mean + margin))
                rows.append([panel.title, label, x_name, f"{x:.10g}", y_name, *numbers, len(samples)])
    write_csv(path, rows)
