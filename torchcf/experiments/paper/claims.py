"""Every claim of the paper's Numerical Results, and our own findings beside them, judged on the draws of this run."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchcf.experiments.paper.figures import PAPER_METHODS, Results
from torchcf.experiments.plots import Curve
from torchcf.statistics import Estimate, estimate

_SETTLED, _AGREED, _SAME, _ACCEPTABLE = 0.01, 0.05, 0.5, 10.0
"""The paper gives no thresholds. The first and third are about what an eye can tell apart in its figures. The second
is the RMS distance of neighbours' copies of θ: about 3°."""

CONVERGED = (
    f"A method has converged from the round after which its mean rate stays within {_SETTLED:.0%} of its last value "
    f"and, for ADMM with an IRS, its mean consensus residual stays below {_AGREED}."
).replace("%", " %")
_DEFAULT = "R = 3"


class Claim(NamedTuple):
    claim: str
    test: str
    measured: str
    holds: bool | None  # None: the interval holds both answers
    setting: str = _DEFAULT
    source: str = "paper"  # or "ours"

    @property
    def verdict(self) -> str:
        return {True: "Holds", False: "Does not hold", None: "Inconclusive"}[self.holds]


def judge(results: Results) -> list[Claim]:
    groups = (_convergence, _comparisons, _quantization, _trends, _backhaul, _findings)
    return [claim for group in groups for claim in group(results)]


def above(difference: Estimate, threshold: float = 0) -> bool | None:
    """Whether its whole 95 % interval is above the threshold, or none of it is."""
    low, high = difference.mean - difference.margin, difference.mean + difference.margin
    return True if low > threshold else False if high <= threshold else None


def all_of(verdicts: Iterable[bool | None]) -> bool | None:
    found = set(verdicts)
    return False if False in found else None if None in found else True


def converged_round(results: Results, method: str, surfaces: int) -> int | None:
    """See `CONVERGED`. None is not within the traced rounds."""
    rate = results.convergence(method, surfaces=surfaces).samples.mean(1)
    moving = np.abs(rate - rate[-1]) > _SETTLED * rate[-1]
    if method == "ADMM":
        moving |= results.convergence(method, "residual", surfaces).samples.mean(1) >= _AGREED
    return None if moving[-1] else int(np.flatnonzero(moving).max(initial=-1)) + 1


def _from_round(rounds: int | None, results: Results) -> str:
    return f"not by round {results.study.traced_rounds}" if rounds is None else f"from round {rounds}"


def _within(results: Results, method: str, limit: int, surfaces: int) -> tuple[str, str, bool | None]:
    rounds = converged_round(results, method, surfaces)
    too_short = results.study.traced_rounds <= limit and rounds is None
    holds = None if too_short else rounds is not None and rounds <= limit
    return f"It has converged by round {limit}.", _from_round(rounds, results), holds


def _reaches(results: Results, suffix: str, surfaces: int) -> tuple[str, str, bool | None]:
    own, other = (results.convergence(name + suffix, surfaces=surfaces).samples[-1] for name in ("ADMM", "Centralized"))
    gap = estimate((own - other) / other.mean() * 100)
    return f"At round {results.study.traced_rounds} it is at most {_SAME} % below.", f"{gap:+.2f} %", above(gap, -_SAME)


def _convergence(results: Results) -> Iterator[Claim]:
    one = "R = 1, as in the paper's convergence figure"
    plain = [_within(results, f"{name}, no IRS", 10, 1) for name in ("ADMM", "Centralized")]
    measured, holds = f"ADMM {plain[0][1]}, centralized {plain[1][1]}", all_of(part[2] for part in plain)
    yield Claim("Without an IRS, both methods converge within 10 iterations.", plain[0][0], measured, holds, "no IRS")
    for name, method, limit in (("centralized", "Centralized", 20), ("decentralized", "ADMM", 30)):
        claim = f"With an IRS, the {name} method converges within {limit} iterations."
        yield Claim(claim, *_within(results, method, limit, 1), one)

    slow, fast = (converged_round(results, method, 1) for method in ("ADMM", "Centralized"))
    claim = "With an IRS, the decentralized method converges more slowly than the centralized one."
    measured = f"ADMM {_from_round(slow, results)}, centralized {_from_round(fast, results)}"
    yield Claim(claim, "It converges in a later round.", measured, slow is None or slow > (fast or 0), one)
    for case, suffix, setting in (("With", "", one), ("Without", ", no IRS", "no IRS")):
        claim = f"{case} an IRS, the decentralized method reaches the centralized sum-rate."
        yield Claim(claim, *_reaches(results, suffix, 1), setting)


def _leads(results: Results, own: str, rival: str, name: str) -> tuple[str, str, bool | None, str]:
    values, point = (results.study.powers, "{:g} dBm") if name == "power" else (results.study.antennas, "Nt = {}")
    leads = list(
        map(estimate, results.against(name, values, own).samples - results.against(name, values, rival).samples)
    )
    worst = int(np.argmin([lead.mean for lead in leads]))
    measured = f"least lead {leads[worst]:+.2f} bit/s/Hz, at {point.format(values[worst])}"
    setting = f"{_DEFAULT}, {_span(values, point)}, {results.study.rounds} rounds"
    return "Its mean is higher at every point.", measured, all_of(map(above, leads)), setting


def _span(values: Sequence[Any], point: str) -> str:
    return " to ".join(dict.fromkeys(point.format(x) for x in (values[0], values[-1])))


def _comparisons(results: Results) -> Iterator[Claim]:
    for name, where in (("power", "at every power"), ("antennas", "for every Nt")):
        for rival in ("ZF", "MRT"):
            claim = f"The decentralized method outperforms local {rival} {where}."
            yield Claim(claim, *_leads(results, "ADMM", f"Local {rival}", name))
    yield Claim("The IRS raises the sum-rate.", *_leads(results, "ADMM", "ADMM, no IRS", "power"))


def _quantization(results: Results) -> Iterator[Claim]:
    def loss(method: str) -> Estimate:
        full = results.solved("ADMM")["sum_rate"]
        return estimate(100 * (full - results.solved(method)["sum_rate"]) / full.mean())

    def below(loss: Estimate, limit: float) -> bool | None:
        return above(Estimate(-loss.mean, loss.margin), -limit)

    losses, setting = [loss(f"ADMM, {bits}") for bits in ("1 bit", "2 bits", "3 bits")], f"{_DEFAULT}, 0 dBm"
    measured, holds = (
        "1, 2 and 3 bits lose {:.1f}, {:.1f} and {:.1f} %".format(*losses),
        all_of(below(x, _ACCEPTABLE) for x in losses),
    )
    yield Claim("Low-resolution phases lose an acceptable amount.", "At most 10 %.", measured, holds, setting)
    projected = loss("ADMM, 3 bits, projected")
    measured, holds = (
        f"{projected:.2f} % ({losses[2].mean:.2f} % with W refitted)",
        all_of([above(projected, 3), below(projected, 5)]),
    )
    yield Claim(
        "3-bit phases lose 4 % of the sum-rate.", "3 to 5 %, with the paper's projection.", measured, holds, setting
    )

    for name, symbol in (("elements", "N"), ("users", "K")):
        values = getattr(results.study, name)
        gaps = results.against(name, values, "ADMM").samples - results.against(name, values, "ADMM, 1 bit").samples
        claim = f"The gap between low-resolution and continuous phases grows with {symbol}."
        yield _rises(claim, "The 1-bit gap", symbol, [Curve(np.array(values), gaps)])


def _trends(results: Results) -> Iterator[Claim]:
    study = results.study
    for name, symbol, values in (
        ("power", "Pt", study.powers),
        ("users", "K", study.users),
        ("elements", "N", study.elements),
    ):
        curves = [results.against(name, values, "ADMM")]
        yield _rises(f"The sum-rate rises with {symbol}.", "The mean of ADMM", symbol, curves)
    curves = [results.against("antennas", study.antennas, method) for method in PAPER_METHODS]
    yield _rises("The sum-rate of every method rises with Nt.", "Each mean", "Nt", curves)


def _rises(claim: str, subject: str, symbol: str, curves: Sequence[Curve]) -> Claim:
    steps = [estimate(step) for curve in curves for step in np.diff(curve.samples, axis=0)]
    setting = f"{_DEFAULT}, {symbol} = {_span(curves[0].x.tolist(), '{:g}')}{' dBm' * (symbol == 'Pt')}"
    if not steps:
        return Claim(claim, "It needs two points.", "one point", None, setting)
    measured = f"least step {min(steps):+.2f} bit/s/Hz"
    return Claim(claim, f"{subject} rises at every step.", measured, all_of(map(above, steps)), setting)


def _backhaul(results: Results) -> Iterator[Claim]:
    rounds, full = converged_round(results, "ADMM", 3), results.full_csi()
    sent = results.convergence("ADMM", "symbols", 3).samples.mean(1)[-1 if rounds is None else rounds]
    claim = "The scheme needs much less backhaul than full CSI exchange (the paper's section on signaling)."
    measured = f"{sent:,.0f} against {full:,} symbols; converged {_from_round(rounds, results)}"
    holds = bool(sent <= full / 2) if rounds is not None or sent > full / 2 else None
    yield Claim(claim, "Until it has converged, it sends at most half as much.", measured, holds, f"{_DEFAULT}, Nt = 8")


def _findings(results: Results) -> Iterator[Claim]:
    """What the paper does not claim."""
    three = "R = 3, as in the paper's other figures"
    yield Claim(
        "With three surfaces, ADMM converges within 30 rounds.", *_within(results, "ADMM", 30, 3), three, "ours"
    )
    yield Claim("With three surfaces, ADMM reaches the centralized sum-rate.", *_reaches(results, "", 3), three, "ours")
    claim = "From an RZF start, ADMM beats ZF at every power. The paper names no start, and ours is MRT."
    yield Claim(claim, *_leads(results, "ADMM, RZF start", "Local ZF", "power"), "ours")
