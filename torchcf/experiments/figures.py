"""What each figure shows. Every curve of a point is solved on the same draws."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchcf.experiments.jobs import Job, Outcome
from torchcf.experiments.study import Study
from torchcf.model.scenario import Scenario

RATE = "Sum-rate (bit/s/Hz)"
POWER = "Power per BS $P_t$ (dBm)"
SYMBOLS = "Backhaul symbols"
FULL_CSI = "Full CSI exchange"
LEVEL = "Quasi-Newton, final"

PAPER_METHODS = (
    "ADMM", "ADMM, 3 bits", "ADMM, 2 bits", "ADMM, 1 bit", "ADMM, no IRS", "Centralized", "Local ZF", "Local MRT",
)  # fmt: skip
_TRACED = ("ADMM", "Centralized", "ADMM, no IRS", "Centralized, no IRS")
_DECENTRALIZED = ("Relay", "ADMM", "Learned relay", "Learned ADMM")


class Curve(NamedTuple):
    x: NDArray[Any]  # (points)
    samples: NDArray[Any]  # (points, draws)


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    curves: dict[str, Curve]
    log: str = ""  # the axes that are logarithmic


class Figure(NamedTuple):
    name: str
    beyond: bool  # not one of the paper's
    caption: str
    panels: list[Panel]


class Results:
    """The curves of one preset. `outcome` gives the result of a job."""

    def __init__(self, study: Study, preset: str, outcome: Callable[[Job], Outcome]) -> None:
        self.study, self.preset, self.outcome = study, preset, outcome

    def solved(self, method: str, traced: int = 0, **changes: Any) -> Outcome:
        """One point; with `traced`, that many rounds of it."""
        if "power" in changes:
            changes["power"] = f"{changes['power']} dBm"
        scenario, study = Scenario.preset(self.preset, **{"power": "0 dBm"} | changes), self.study
        return self.outcome(
            Job(self.preset, scenario, method, study.draws, study.seed, traced or study.rounds, traced > 0)
        )

    def against(self, name: str, values: Sequence[float], method: str, y: str = "sum_rate", **fixed: Any) -> Curve:
        points: list[dict[str, Any]] = [fixed | {name: x} for x in values]
        return Curve(np.array(values), np.stack([self.solved(method, **point)[y] for point in points]))

    def by_round(self, method: str, rounds: int, y: str = "sum_rate", **changes: Any) -> Curve:
        samples = self.solved(method, rounds, **changes)[y].T
        return Curve(np.arange(len(samples)), samples)

    def convergence(self, method: str, y: str = "sum_rate") -> Curve:
        return self.by_round(method, self.study.traced_rounds, y, surfaces=1)

    def full_csi(self, **changes: Any) -> int:
        """Symbols for every BS to send its h and G to every other."""
        s = Scenario.preset(self.preset, **changes)
        return s.stations * (s.stations - 1) * s.antennas * (s.users + s.surfaces * s.elements)

    def figures(self) -> list[Figure]:
        return [*self._of_the_paper(), self._backhaul(), *self._beyond()]

    def _of_the_paper(self) -> list[Figure]:
        def sweep(title: str, label: str, name: str, values: Sequence[float], **fixed: Any) -> Panel:
            return Panel(title, label, RATE, {m: self.against(name, values, m, **fixed) for m in PAPER_METHODS})

        study, residual = self.study, self.convergence("ADMM", "residual")
        convergence = [
            Panel("", "Round", RATE, {method: self.convergence(method) for method in _TRACED}),
            Panel("", "Round", "Consensus residual", {"ADMM": Curve(residual.x[1:], residual.samples[1:])}, "y"),
        ]
        elements = [sweep(f"K = {k}", "Elements per IRS $N$", "elements", study.elements, users=k) for k in study.users]
        antennas = sweep("", "Antennas per BS $N_t$", "antennas", study.antennas)
        return [
            Figure("convergence", False, "Sum-rate and consensus residual by round, with one IRS.", convergence),
            Figure("power", False, "Sum-rate against power.", [sweep("", POWER, "power", study.powers)]),
            Figure("antennas", False, "Sum-rate against antennas.", [antennas]),
            Figure("elements", False, "Sum-rate against the size of each IRS, for several numbers of users.", elements),
            Figure("users", False, "Sum-rate against users.", [sweep("", "Users $K$", "users", study.users)]),
        ]

    def _backhaul(self) -> Figure:
        panels = []
        for name, label in (("antennas", "Antennas per BS $N_t$"), ("elements", "Elements per IRS $N$")):
            values = getattr(self.study, name)
            run = self.against(name, values, "ADMM", "symbols")
            one = np.stack([np.diff(self.solved("ADMM", 1, **{name: x})["symbols"])[:, 0] for x in values])
            full = np.array([[self.full_csi(**{name: x})] * self.study.draws for x in values])
            curves = {"ADMM, whole run": run, "ADMM, one round": Curve(run.x, one), FULL_CSI: Curve(run.x, full)}
            panels.append(Panel("", label, SYMBOLS, curves, "y"))
        caption = "Backhaul of ADMM, start-up included, against every BS sending its channels to every other, once."
        return Figure("backhaul", False, caption, panels)

    def _beyond(self) -> list[Figure]:
        def best(x: NDArray[Any], **changes: int) -> dict[str, Curve]:
            rates = self.solved("Quasi-Newton", **changes)["sum_rate"]
            return {LEVEL: Curve(np.array([x.min(), x.max()]), np.stack([rates, rates]))}

        study, methods = self.study, ("Quasi-Newton", *_DECENTRALIZED, "Centralized", "Local RZF")
        power = {method: self.against("power", study.wide_powers, method) for method in methods}
        top = power["Quasi-Newton"].samples
        differences = {m: Curve(x, 100 * (y - top) / top.mean(1, keepdims=True)) for m, (x, y) in power.items()}
        by_power = [Panel("", POWER, RATE, power), Panel("", POWER, "Against quasi-Newton (%)", differences)]

        by_symbols = []
        for count in study.stations:
            curves = {}
            for method in _DECENTRALIZED:
                rates, symbols = (
                    self.by_round(method, study.rounds, y, stations=count) for y in ("sum_rate", "symbols")
                )
                curves[method] = Curve(symbols.samples.mean(1), rates.samples)
            curves |= best(np.concatenate([curve.x for curve in curves.values()]), stations=count)
            by_symbols.append(Panel(f"B = {count}", SYMBOLS, RATE, curves, "x"))

        learned = {method: self.by_round(method, study.rounds) for method in _DECENTRALIZED}
        by_round = [Panel("", "Round", RATE, learned | best(learned["ADMM"].x))]
        level = "The centralized quasi-Newton result is the level line."
        return [
            Figure("beyond-power", True, "Sum-rate against power. The learned solvers run six rounds.", by_power),
            Figure("beyond-backhaul", True, f"Sum-rate against symbols sent, start-up included. {level}", by_symbols),
            Figure("learned", True, f"The shipped models against their classical solvers. {level}", by_round),
        ]
