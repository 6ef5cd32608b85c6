"""Every claim of the paper's Numerical Results, judged on the means of this run."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchcf.experiments.paper.figures import PAPER_METHODS, Results
from torchcf.experiments.plots import Curve
from torchcf.statistics import estimate

_SETTLED, _SAME, _ACCEPTABLE = 0.01, 0.005, 10.0
"""The paper gives no thresholds. The first two are about what an eye can tell apart in its figures."""


class Claim(NamedTuple):
    claim: str
    test: str
    measured: str
    holds: bool


def judge(results: Results) -> list[Claim]:
    groups = (_convergence, _comparisons, _quantization, _trends, _backhaul)
    return [claim._replace(holds=bool(claim.holds)) for group in groups for claim in group(results)]


def settling_round(curve: Curve, level: float | None = None) -> int:
    """The first round from which the mean stays within 1 % of `level`, by default its own last value."""
    mean = curve.samples.mean(1)
    level = mean[-1] if level is None else level
    return int(np.flatnonzero(np.abs(mean - level) > _SETTLED * level).max(initial=-1)) + 1


def _convergence(results: Results) -> Iterator[Claim]:
    last = results.study.traced_rounds
    test = f"The mean rate stays within 1 % of its value at round {last}."
    plain = [settling_round(results.convergence(f"{name}, no IRS")) for name in ("ADMM", "Centralized")]
    measured = "ADMM from round {}, centralized from round {}".format(*plain)
    yield Claim("Without an IRS, both methods converge within 10 iterations.", test, measured, max(plain) <= 10)

    admm, central = results.convergence("ADMM"), results.convergence("Centralized")
    for name, curve, limit in (("centralized", central, 20), ("decentralized", admm, 30)):
        claim, rounds = (f"With an IRS, the {name} method converges within {limit} iterations.", settling_round(curve))
        yield Claim(claim, test, f"from round {rounds}", rounds <= limit)
    level = min(admm.samples[-1].mean(), central.samples[-1].mean())
    slow, fast = (int(np.argmax(curve.samples.mean(1) >= (1 - _SETTLED) * level)) for curve in (admm, central))
    claim = "With an IRS, the decentralized method converges more slowly than the centralized one."
    yield Claim(
        claim, "It needs more rounds to reach 99 % of the lower final rate.", f"{slow} against {fast}", slow > fast
    )

    for case, suffix in (("With", ""), ("Without", ", no IRS")):
        own, other = (results.convergence(name + suffix).samples[-1] for name in ("ADMM", "Centralized"))
        gap = estimate((own - other) / other.mean() * 100)
        claim = f"{case} an IRS, the decentralized method reaches the centralized sum-rate."
        yield Claim(claim, f"At round {last} it is at most 0.5 % below.", f"{gap:+.2f} %", gap.mean >= -100 * _SAME)


def _comparisons(results: Results) -> Iterator[Claim]:
    study = results.study
    powers, antennas = ("power", study.powers, "{:g} dBm"), ("antennas", study.antennas, "Nt = {}")
    for claim, own, rival, (name, values, point) in (
        ("It outperforms local ZF at every power.", "ADMM", "Local ZF", powers),
        ("The same from an RZF start: the paper names none, and ours is MRT.", "ADMM, RZF start", "Local ZF", powers),
        ("It outperforms local MRT at every power.", "ADMM", "Local MRT", powers),
        ("It outperforms local ZF for every Nt.", "ADMM", "Local ZF", antennas),
        ("It outperforms local MRT for every Nt.", "ADMM", "Local MRT", antennas),
        ("The IRS raises the sum-rate.", "ADMM", "ADMM, no IRS", powers),
    ):
        lead = results.against(name, values, own).samples - results.against(name, values, rival).samples
        worst = int(lead.mean(1).argmin())
        measured = f"least lead {estimate(lead[worst]):+.2f} bit/s/Hz, at {point.format(values[worst])}"
        claim = claim.replace("It ", "The decentralized method ")
        yield Claim(claim, "Its mean is higher at every point.", measured, lead[worst].mean() > 0)


def _quantization(results: Results) -> Iterator[Claim]:
    def loss(method: str) -> float:
        return 100 * (1 - results.solved(method)["sum_rate"].mean() / results.solved("ADMM")["sum_rate"].mean())

    losses = [loss(f"ADMM, {bits}") for bits in ("1 bit", "2 bits", "3 bits")]
    measured = "1, 2 and 3 bits lose {:.1f}, {:.1f} and {:.1f} %".format(*losses)
    yield Claim(
        "Low-resolution phases lose an acceptable amount.",
        "At most 10 % at 0 dBm.",
        measured,
        max(losses) <= _ACCEPTABLE,
    )
    projected = loss("ADMM, 3 bits, projected")
    measured = f"{projected:.2f} % ({losses[2]:.2f} % with W refitted instead)"
    test = "Between 3 and 5 % at 0 dBm, with the paper's projection."
    yield Claim("3-bit phases lose 4 % of the sum-rate.", test, measured, 3 <= projected <= 5)

    for name, symbol in (("elements", "N"), ("users", "K")):
        values = getattr(results.study, name)
        gaps = results.against(name, values, "ADMM").samples - results.against(name, values, "ADMM, 1 bit").samples
        claim = f"The gap between low-resolution and continuous phases grows with {symbol}."
        yield _rises(claim, "The 1-bit gap", [Curve(np.array(values), gaps)])


def _trends(results: Results) -> Iterator[Claim]:
    study = results.study
    for name, symbol, values in (
        ("power", "Pt", study.powers),
        ("users", "K", study.users),
        ("elements", "N", study.elements),
    ):
        yield _rises(f"The sum-rate rises with {symbol}.", "The mean of ADMM", [results.against(name, values, "ADMM")])
    curves = [results.against("antennas", study.antennas, method) for method in PAPER_METHODS]
    yield _rises("The sum-rate of every method rises with Nt.", "Each mean", curves)


def _rises(claim: str, subject: str, curves: Sequence[Curve]) -> Claim:
    means = np.stack([curve.samples.mean(1) for curve in curves])
    steps = np.diff(means)
    if not steps.size:
        return Claim(claim, "It needs two points.", "one point", False)
    measured = ", ".join(f"{x:.2f}" for x in means[0]) if len(curves) == 1 else f"least step {steps.min():+.2f}"
    return Claim(claim, f"{subject} rises at every step.", f"{measured} bit/s/Hz", steps.min() > 0)


def _backhaul(results: Results) -> Iterator[Claim]:
    sent, full = results.solved("ADMM")["symbols"].mean(), results.full_csi()
    claim = "The scheme needs much less backhaul than full CSI exchange (the paper's section on signaling)."
    yield Claim(
        claim, "A whole run sends at most half as much.", f"{sent:,.0f} against {full:,} symbols", sent <= full / 2
    )
