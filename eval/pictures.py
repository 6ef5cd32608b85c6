"""The manual's pictures: the paper's method by round, plans of the presets, and charts of its own tables."""

import re
from pathlib import Path

from matplotlib.figure import Figure

import torchcf
from torchcf.model.layout import sites_of
from torchcf.tensors import generator

DOCS = Path(__file__).parents[1] / "docs"


def rows_after(page: str, heading: str) -> list[list[str]]:
    """The cells of the first table after a heading, without its header."""
    section = (DOCS / page).read_text("utf-8").partition(f"## {heading}\n")[2]
    table = re.findall(r"(?:^\|.*\n)+", section, re.M)[0]
    return [[cell.strip().replace("`", "") for cell in row.split("|")[1:-1]] for row in table.splitlines()[2:]]


def presets() -> Figure:
    figure = Figure((8, 3.1), layout="constrained")
    kinds = [("station", "Access points", "^", ()), ("user", "Users", ".", (0,)), ("surface", "Surfaces", "s", (1,))]
    for axes, name in zip(figure.subplots(1, 3), ("paper", "cell-free", "jiang"), strict=True):
        scenario = torchcf.Scenario.preset(name)
        for kind, label, marker, stream in kinds:
            sites = sites_of(scenario, kind, None, 1, generator(0, *stream)).reshape(-1, 3)
            axes.plot(sites[:, 0], sites[:, 1], marker, markersize=4, label=label if name == "paper" else None)
        axes.set(title=name, xlabel="x (m)", ylabel="y (m)")
        axes.set_aspect(1, adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def paper() -> Figure:
    """The classical ADMM, with the start and the MM steps of the shipped model, beside that model."""
    channels, learned = (
        torchcf.Scenario.preset("strong-irs").draw(256, seed=0),
        torchcf.load_model("strong-irs", "admm"),
    )
    classical = torchcf.ADMM(rounds=30, tolerance=0, start=learned.start, mm_steps=learned.mm_steps)
    figure = Figure((8.4, 2.6), layout="constrained")
    labels = {"sum_rate": "Sum-rate (bit/s/Hz)", "residual": "Consensus residual", "rho": "Penalty ρ"}
    traces = {"Classical ADMM": classical(channels, trace=True).trace, "Learned": learned(channels, trace=True).trace}
    for axes, (name, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        first = int(name != "sum_rate")  # At the start all copies of θ agree, and no ρ has been used.
        for solver, trace in traces.items():
            means = getattr(trace, name).mean(0)
            axes.plot(range(first, len(means)), means[first:], ".-", label=solver)
        axes.set(xlabel="Round", ylabel=label, yscale="log" if first else "linear")
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    return figure


def peers() -> Figure:
    rows = rows_after("results.md", "Beside other people's solvers")
    figure = Figure((7, 4.6), layout="constrained")
    axes = figure.subplots()
    gains = [100 * (float(row[4]) / float(row[3]) - 1) for row in rows]
    axes.bar_label(axes.barh([row[0] for row in rows], gains), fmt="%+.1f", padding=2)
    axes.set(xlabel="Our objective over the peer's, with one start (%)")
    axes.margins(x=0.16, y=0.01)
    axes.invert_yaxis()
    return figure


def times() -> Figure:
    rows = rows_after("benchmarks.md", "Time to 99 % of the best rate")
    figure = Figure((7, 2.3), layout="constrained")
    axes = figure.subplots()
    names = [row[0] + " (still short)" * row[1].startswith("short") for row in rows]
    milliseconds = [float(value) * {"ms": 1, "s": 1000}[unit] for value, unit, _ in (row[2].split() for row in rows)]
    axes.bar_label(axes.barh(names, milliseconds, log=True), fmt="%g", padding=2)
    axes.set(xlabel="Milliseconds a draw, to 99 % of the best rate")
    axes.margins(x=0.16)
    axes.invert_yaxis()
    return figure


if __name__ == "__main__":
    for picture in (paper, presets, peers, times):
        picture().savefig(DOCS / f"{picture.__name__}.png", dpi=110)
