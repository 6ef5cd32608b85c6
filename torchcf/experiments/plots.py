"""A figure as PNG, PDF and CSV. Nothing here touches pyplot's global state."""

import itertools
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from torchcf.experiments.tables import write_csv
from torchcf.files.paths import replacing
from torchcf.statistics import estimate_of_known

RATE = "Sum-rate (bit/s/Hz)"
SYMBOLS = "Backhaul symbols"

_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_FONTS = ["STIXGeneral", "DejaVu Sans"]
_STYLE: Any = {"font.family": _FONTS, "mathtext.fontset": "stix", "font.size": 9, "text.usetex": False}
_STYLE |= {"pdf.fonttype": 42, "ps.fonttype": 42, "pdf.use14corefonts": False}  # IEEE refuses Type 3 fonts.
_COINCIDING = 0.012
"""Curves that are nowhere further apart than this share of the panel's height would hide each other."""
_LONGEST_LABEL = 58
"""Letters of a legend's line that fit a column."""
_COLUMN, _PAGE = 3.5, 7.16  # IEEE widths, in inches
_LETTERS_AN_INCH, _LETTERS_A_SAMPLE = 21, 9  # in a legend: of its text, and of the room that a line's sample takes


class Curve(NamedTuple):
    x: NDArray[Any]  # (points)
    samples: NDArray[Any]  # (points, draws); NaN is left out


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
    bands: bool = True  # show the confidence intervals
    in_dbm: bool = False  # the samples are watts
    marks: Mapping[str, float] = MappingProxyType({})  # upright lines at these x, each with its text


class Figure(NamedTuple):
    name: str
    caption: str
    panels: list[Panel]


class _Canvas(matplotlib.figure.Figure):
    """A figure that keeps its style when a user draws or saves it under settings of their own."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_STYLE):
            super().savefig(*arguments, **options)

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(_STYLE):
            super().draw(renderer)


def cycled_looks(labels: Iterable[str]) -> dict[str, Look]:
    styles = zip(itertools.cycle(_COLORS), itertools.cycle(("-", "--", "-.", ":")), itertools.cycle("os^dvx*+"))
    return {label: Look(*style) for label, style in zip(labels, styles, strict=False)}


def dbm(watts: Any) -> Any:
    """NaN for what is not above 0."""
    return 10 * np.log10(np.where(np.asarray(watts) > 0, watts, np.nan)) + 30


def draw_figure(figure: Figure, looks: Mapping[str, Look]) -> matplotlib.figure.Figure:
    """One panel takes a column's width, and several a page's. Only axis labels may hold $mathematics$."""
    with matplotlib.rc_context(_STYLE):
        labels = list(dict.fromkeys(label for panel in figure.panels for label in panel.curves))
        width = _PAGE if len(figure.panels) > 1 else _COLUMN
        fitting = int(width * _LETTERS_AN_INCH // (max(map(len, labels)) + _LETTERS_A_SAMPLE))
        rows = -(-len(labels) // max(fitting, 1))
        letters = _LONGEST_LABEL * round(width / _COLUMN)
        extra = sum(len(label) // letters for label in labels)
        canvas = _Canvas((width, 2.6 + 0.16 * (rows + extra)), layout="constrained")
        lines: dict[str, Line2D] = {}
        for panel, axes in zip(figure.panels, canvas.subplots(1, len(figure.panels), squeeze=False)[0], strict=True):
            lines |= _draw(panel, axes, looks)
        style: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 7.5, "columnspacing": 1}
        # Matplotlib would drop a label that starts with an underscore, so the texts are set afterwards.
        legend = canvas.legend(list(lines.values()), ["label"] * len(lines), ncols=-(-len(lines) // rows), **style)
        for text, label in zip(legend.get_texts(), lines, strict=True):
            text.set(text=label if len(label) <= letters else textwrap.fill(label, letters), parse_math=False)
    return canvas


def write_figure(figure: Figure, looks: Mapping[str, Look], folder: Path) -> None:
    canvas = draw_figure(figure, looks)
    for kind in ("png", "pdf"):
        save_canvas(canvas, folder / f"{figure.name}.{kind}")


def save_canvas(canvas: matplotlib.figure.Figure, path: Path) -> None:
    kind = path.suffix[1:].lower()
    with replacing(path) as file:
        canvas.savefig(file, format=kind, dpi=300, metadata={"CreationDate": None} if kind == "pdf" else None)


def _band(panel: Panel, samples: NDArray[Any]) -> NDArray[Any]:
    """The means, and the lower and upper ends of their intervals, as they are drawn."""
    mean, margin = np.array([estimate_of_known(point) for point in samples]).T
    low = np.maximum(mean - margin, mean / 10) if "y" in panel.log or panel.in_dbm else mean - margin
    band = np.stack([mean, low, mean + margin])
    return dbm(band) if panel.in_dbm else band


def _covering(panel: Panel, means: list[NDArray[Any]]) -> list[int]:
    """For each curve, how many of those drawn after it would hide it."""
    heights = [np.log(np.where(mean > 0, mean, np.nan)) if "y" in panel.log else mean for mean in means]
    known = np.concatenate(heights)[np.isfinite(np.concatenate(heights))]
    near, xs = _COINCIDING * np.ptp(known) if len(known) else 0, [curve.x for curve in panel.curves.values()]

    def hides(later: int, earlier: int) -> bool:
        there = np.interp(xs[earlier], xs[later], heights[later], np.nan, np.nan)
        return bool((abs(there - heights[earlier]) <= near).mean() > 0.7)

    return [sum(hides(later, index) for later in range(index + 1, len(means))) for index in range(len(means))]


def _is_mathematics(text: str) -> bool:
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def _draw(panel: Panel, axes: Axes, looks: Mapping[str, Look]) -> dict[str, Line2D]:
    lines, bands = {}, [_band(panel, curve.samples) for curve in panel.curves.values()]
    covering = _covering(panel, [band[0] for band in bands])
    for (label, (x, _)), (mean, low, high), covered in zip(panel.curves.items(), bands, covering, strict=True):
        # A curve under others is wider and has larger marks, so that it shows on both sides of them.
        look, joined, wider = looks[label], len(x) > 1 and not panel.names, min(covered, 4)
        style: dict[str, Any] = {"marker": look.marker if len(x) <= 10 else "", "mfc": "none", "mew": 0.8}
        style |= {
            "ms": 4 + 1.8 * wider,
            "lw": 1.1 + (1.1 if len(x) > 10 else 0.5) * wider,
            "alpha": 0.65 if wider else 1,
        }
        (lines[label],) = axes.plot(x, mean, label=label, color=look.color, ls=look.line * joined, **style)
        if panel.bands and joined:
            axes.fill_between(x, low, high, color=look.color, alpha=0.12, lw=0)
        elif panel.bands:
            axes.vlines(x, low, high, color=look.color, lw=0.8)
    for text, place in panel.marks.items():  # It is no `Line2D`, so that the lines of the axes stay its curves.
        upright = axes.get_xaxis_transform()
        axes.vlines(place, 0, 1, transform=upright, color="0.4", lw=0.8, ls=":", label=text)
        axes.text(place, 0.03, text, transform=upright, rotation=90, ha="right", va="bottom", color="0.4", size=7)
    axes.set(**{f"{axis}scale": "log" for axis in panel.log})
    axes.set_xlabel(panel.x_label, parse_math=_is_mathematics(panel.x_label))
    axes.set_ylabel(panel.y_label, parse_math=_is_mathematics(panel.y_label))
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
                mean, margin = estimate_of_known(samples)
                numbers = (f"{y:.7g}" for y in (mean, mean - margin, mean + margin))
                rows.append(
                    [panel.title, label, x_name, f"{x:.10g}", y_name, *numbers, int((~np.isnan(samples)).sum())]
                )
    write_csv(path, rows)
