"""The cases of the benchmark for least power. With no surface it is convex, so cvxpy and cvxpylayers solve it too."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchcf
from eval.bench import Bench, Findings, Row, Verdict, tenfold
from eval.timing import Timing, race

_SINR = 10.0
_LEAST_POWER: dict[str, Any] = {"objective": "least-power", "min_sinr": _SINR}
_MISSING = "needs `pip install '.[benchmark]'`"


def _convex(bench: Bench, draws: int) -> torchcf.Channels:
    return bench.draw(bench.scaled(draws), surfaces=0, power="10 dBm")


def _milliwatts(parts: list[torchcf.Channels]) -> float:
    w = torch.cat([torchcf.solve(part, **_LEAST_POWER).w for part in parts])
    return 1e3 * w.abs().square().sum().item() / len(w)


def against_cone_program(bench: Bench) -> Findings:
    count = bench.scaled(256)
    pair = [bench.draw(bench.scaled(32), surfaces=4, elements=n) for n in (count, 10 * count)]
    yield from tenfold(bench, f"least power, M from {4 * count:,} to {40 * count:,}", pair, **_LEAST_POWER)
    if not importlib.util.find_spec("cvxpy"):
        yield Verdict("least power against a cone program", _MISSING, None)
        return
    from eval.cone import ConeProgram

    batch = _convex(bench, 256)
    singles, program = [batch[s] for s in range(min(16, len(batch)))], ConeProgram(batch.to("cpu"), _SINR)

    def cone() -> float:
        return 1e3 * float(np.mean([program.watts(s) for s in range(len(singles))]))

    timings = race(bench.repeats, cone, partial(_milliwatts, singles), partial(_milliwatts, [batch]))
    rival, one, many = (x.per(n) for x, n in zip(timings, (len(singles), len(singles), len(batch)), strict=True))
    yield Row(f"the cone program, compiled once: a draw of the first {len(singles)}, in mW", rival)
    yield Row("`least-power`, the same draws one at a time", one)
    yield Row(f"`least-power`, a draw of {len(batch)}", many)
    for name, timing, factor in (("in a batch", many, 100), ("on one draw", one, 1)):
        gain = rival.median / timing.median
        yield Verdict(f"least power {name}: ≥ {factor}× the cone program", f"{gain:.3g}×", gain >= factor)


def against_cvxpylayers(bench: Bench) -> Findings:
    """The gradient of the first BS's watts in the channels."""
    if not importlib.util.find_spec("cvxpylayers"):
        yield Verdict("the gradient of least power against cvxpylayers", _MISSING, None)
        return
    from cvxpylayers.torch import CvxpyLayer

    from eval.cone import ConeProgram

    channels = _convex(bench, 32).to("cpu")
    program, antennas, gradients = ConeProgram(channels, _SINR), channels.sizes.antennas, {}
    layer = CvxpyLayer(program.problem, program.rows, program.w)

    def theirs(direct: Tensor) -> Tensor:
        parts = layer(*program.parameters(direct), solver_args={"eps": 1e-8})
        return program.unit * sum(part[:, :antennas].square().sum() for part in parts)

    def ours(direct: Tensor) -> Tensor:
        return torchcf.solve(channels.replace(direct=direct), **_LEAST_POWER).w[:, 0].abs().square().sum()

    def work(watts: Callable[[Tensor], Tensor]) -> None:
        direct = channels.direct.clone().requires_grad_()
        (gradients[watts],) = torch.autograd.grad(watts(direct), direct)

    slow, fast = map(Timing.per, race(bench.repeats, partial(work, theirs), partial(work, ours)), [len(channels)] * 2)
    yield Row(f"cvxpylayers: the solve and a gradient, a draw of {len(channels)}", slow)
    yield Row("`least-power`: the same", fast)
    gain, gap = slow.median / fast.median, (gradients[ours] - gradients[theirs]).norm() / gradients[theirs].norm()
    measured = f"{gain:.3g}× as fast; they differ by {gap:.0e}"
    yield Verdict(
        "the gradient of least power: that of cvxpylayers, and sooner", measured, gain >= 1 and bool(gap < 0.01)
    )
