"""What each figure shows. Every curve of a point is solved on the same draws."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchcf.experiments.jobs import Job, Outcome, Source
from torchcf.experiments.paper.study import METHODS, Study
from torchcf.experiments.plots import RATE, SYMBOLS, Curve, Figure, Look, Panel
from torchcf.model.scenario import Scenario

POWER = "Power per BS $P_t$ (dBm)"
FULL_CSI = "Full CSI exchange"
LEVEL = "Quasi-Newton, final"
_COLD, _WARM = "Quasi-Newton, cold", "Quasi-Newton, warm"
_GATHERED, _REGATHERED = "All channels to one BS", "Only h to one BS"
_DEPTHS = "The learned uplink is shown at each of its depths."
_CORRELATION = 0.99

PAPER_METHODS = (
    "ADMM", "ADMM, 3 bits", "ADMM, 2 bits", "ADMM, 1 bit", "ADMM, no IRS", "Centralized", "Local ZF", "Local MRT",
)  # fmt: skip
_TRACED = ("ADMM", "Centralized", "ADMM, no IRS", "Centralized, no IRS")
_DECENTRALIZED = ("Relay", "ADMM", "Learned relay", "Learned ADMM")


LOOKS = {label: method.look for label, method in METHODS.items()} | {
    "ADMM, whole run": METHODS["ADMM"].look,
    "ADMM, one round": METHODS["Learned ADMM"].look,
    "Quasi-Newton, whole run": METHODS["Quasi-Newton"].look,
    "Quasi-Newton, one round": Look("#555555", "--", "*"),
    _COLD: METHODS["Quasi-Newton"].look,
    _WARM: Look("#009E73", "-", "*"),
    FULL_CSI: METHODS["Centralized"].look,
    _GATHERED: Look("#0072B2", ":", "s"),
    _REGATHERED: Look("#56B4E9", ":", "d"),
    LEVEL: METHODS["Quasi-Newton"].look._replace(line=":", marker=""),
}


class Results:
    """The curves of one preset. `outcome` gives the result of a job."""

    def __init__(self, study: Study, preset: str, outcome: Callable[[Job], Outcome]) -> None:
        self.study, self.preset, self.outcome = study, preset, outcome

    def solved(self, method: str, traced: int = 0, drift: float | None = None, **changes: Any) -> Outcome:
        """One point; with `traced`, exactly that many rounds of it. Quasi-Newton otherwise runs until it converges."""
        if "power" in changes:
            changes["power"] = f"{changes['power']} dBm"
        scenario, study = Scenario.preset(self.preset, **{"power": "0 dBm"} | changes), self.study
        options = dict(METHODS[method].options)
        if options.pop("learned", False):
            options["model"] = self.preset
        if traced:
            options |= {"rounds": traced, "tolerance": 0}
        elif method != "Quasi-Newton":
            options["rounds"] = study.rounds
        source = Source(scenario, study.draws, study.seed, "single")
        return self.outcome(Job(source, json.dumps(options), traced > 0, drift=drift))

    def against(self, name: str, values: Sequence[float], method: str, y: str = "sum_rate", **fixed: Any) -> Curve:
        points: list[dict[str, Any]] = [fixed | {name: x} for x in values]
        return Curve(np.array(values), np.stack([self.solved(method, **point)[y] for point in points]))

    def by_round(self, method: str, rounds: int, y: str = "sum_rate", **changes: Any) -> Curve:
        samples = self.solved(method, rounds, **changes)[f"trace_{y}"].T
        return Curve(np.arange(len(samples)), samples)

    def convergence(self, method: str, y: str = "sum_rate", surfaces: int = 1) -> Curve:
        return self.by_round(method, self.study.traced_rounds, y, surfaces=surfaces)

    def full_csi(self, **changes: Any) -> int:
        """Symbols for every BS to send its h and G to every other."""
        s = Scenario.preset(self.preset, **changes)
        return s.stations * (s.stations - 1) * s.antennas * (s.users + s.surfaces * s.elements)

    def figures(self) -> dict[str, list[Figure]]:
        """By their heading in the report."""
        return {
            "The paper's figures": [*self._of_the_paper(), self._backhaul()],
            "Beyond the paper": [self._symbols_needed(), *self._beyond()],
        }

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
            Figure(
                "convergence", "Sum-rate and consensus residual by round, with one IRS, as in the paper.", convergence
            ),
            Figure("power", "Sum-rate against power.", [sweep("", POWER, "power", study.powers)]),
            Figure("antennas", "Sum-rate against antennas.", [antennas]),
            Figure("elements", "Sum-rate against the size of each IRS, for several numbers of users.", elements),
            Figure("users", "Sum-rate against users.", [sweep("", "Users $K$", "users", study.users)]),
        ]

    def _backhaul(self) -> Figure:
        panels = []
        for name, label in (("antennas", "Antennas per BS $N_t$"), ("elements", "Elements per IRS $N$")):
            values = getattr(self.study, name)
            x, curves = np.array(values), {}
            for method in ("ADMM", "Quasi-Newton"):
                one = [np.diff(self.solved(method, 1, **{name: n})["trace_symbols"])[:, 0] for n in values]
                curves[f"{method}, whole run"] = self.against(name, values, method, "symbols")
                curves[f"{method}, one round"] = Curve(x, np.stack(one))
            curves[FULL_CSI] = self._fixed(x, [self.full_csi(**{name: n}) for n in values])
            panels.append(Panel("", label, SYMBOLS, curves, "y"))
        caption = "Backhaul, start-up included, against every BS sending its channels to every other, once."
        return Figure("backhaul", caption, panels)

    def _fixed(self, x: NDArray[Any], counts: Sequence[float]) -> Curve:
        """Counts that are the same for every draw."""
        return Curve(x, np.repeat(np.array(counts)[:, None], self.study.draws, 1))

    def _symbols_needed(self) -> Figure:
        def needed(antennas: int, drift: float | None) -> float:
            """NaN if the traced rounds do not get there."""
            goal = 0.99 * self.solved("Quasi-Newton", antennas=antennas)["sum_rate"].mean()
            run = self.solved("Quasi-Newton", self.study.rounds, drift, antennas=antennas)
            enough = run["trace_symbols"].mean(0)[run["trace_sum_rate"].mean(0) >= goal]
            return enough[0] if len(enough) else np.nan

        x, s = np.array(self.study.wide_antennas), Scenario.preset(self.preset)
        counts = {
            _COLD: [needed(int(n), None) for n in x],
            _WARM: [needed(int(n), _CORRELATION) for n in x],
            FULL_CSI: [self.full_csi(antennas=int(n)) for n in x],
            _GATHERED: (s.stations - 1) * x * (2 * s.users + s.surfaces * s.elements),
            _REGATHERED: (s.stations - 1) * x * 2 * s.users,
        }

        def cheaper(rival: str, own: str) -> str:
            where = x[~(np.array(counts[rival]) >= np.array(counts[own]))]
            return f"at Nt = {', '.join(map(str, where))}" if len(where) else "at none of these Nt"

        caption = (
            "Symbols until the mean rate is 99 % of the converged one. A warm run starts from the result for h and v "
            f"at a correlation of {_CORRELATION}. Gathering has its best case: one hop from each BS, and one back for "
            f"W. It is cheaper than a cold run {cheaper(_GATHERED, _COLD)}, and than a warm run "
            f"{cheaper(_GATHERED, _WARM)}. If G is known already and only h is sent, it is cheaper than a warm run "
            f"{cheaper(_REGATHERED, _WARM)}."
        )
        curves = {label: self._fixed(x, list(values)) for label, values in counts.items()}
        return Figure("beyond-symbols", caption, [Panel("", "Antennas per BS $N_t$", SYMBOLS, curves, "xy")])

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
            for method in ("Quasi-Newton", *_DECENTRALIZED, "Learned uplink"):
                rates, symbols = (
                    self.by_round(method, study.rounds, y, stations=count) for y in ("sum_rate", "symbols")
                )
                curves[method] = Curve(symbols.samples.mean(1), rates.samples)
            curves |= best(np.concatenate([curve.x for curve in curves.values()]), stations=count)
            by_symbols.append(Panel(f"B = {count}", SYMBOLS, RATE, curves, "x"))

        learned = {method: self.by_round(method, study.rounds) for method in _DECENTRALIZED}
        by_round = [Panel("", "Round", RATE, learned | best(learned["ADMM"].x))]
        level = "The converged quasi-Newton result is the level line."
        return [
            Figure("beyond-power", "Sum-rate against power. The learned solvers run six rounds.", by_power),
            Figure(
                "beyond-backhaul", f"Sum-rate against symbols sent, start-up included. {_DEPTHS} {level}", by_symbols
            ),
            Figure("learned", f"The shipped models against their classical solvers. {level}", by_round),
        ]
