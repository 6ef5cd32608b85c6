"""`Tunable` beside what a user would do without it: an outer loop of Adam round the solver."""

import argparse
from collections.abc import Sequence
from functools import partial
from statistics import geometric_mean

import torch

import torchcf
from eval import maps
from eval.bench import Bench, Findings, Row, Verdict
from eval.markdown import table
from eval.timing import race

_STEPS, _LEARNING_RATE = 100, 0.3
"""Of the outer loop. Of the rates 0.03, 0.1 and 0.3, this one ends highest on most of the maps."""
_INNER_ROUNDS = 5
"""Each solve of the outer loop goes on from the last, and so needs few rounds."""


def outer_loop(network: torchcf.Tunable, start: torch.Tensor, steps: int) -> list[float]:
    """The mean sum-rate after each step. At an optimal W, the gradient of the rate needs no gradient of W."""
    variables, rates, solution = start.clone().requires_grad_(), [], None
    optimizer = torch.optim.Adam([variables], _LEARNING_RATE, maximize=True)
    for _ in range(steps):
        channels = network.at(variables)
        with torch.no_grad():
            solution = torchcf.solve(channels, warm=solution, rounds=_INNER_ROUNDS if solution else 500)
        optimizer.zero_grad()
        torchcf.WeightedSumRate()(channels, solution.w).sum().backward()
        optimizer.step()
        rates.append(solution.sum_rate.mean().item())
    return rates


def _last(network: torchcf.Tunable, start: torch.Tensor, steps: int) -> float:
    return outer_loop(network, start, steps)[-1]


def _tuned(network: torchcf.Tunable, **options: int) -> float:
    return torchcf.QuasiNewton(**options)(network).sum_rate.mean().item()  # type: ignore[arg-type]


def against_outer_loop(bench: Bench) -> Findings:
    """Each is timed to the lower of their two final rates, less a thousandth."""
    gains = []
    for name in list(maps.MAPS)[: 1 if bench.quick else None]:
        channel, start, data = maps.drawn(name, 2 if bench.quick else 8, bench.seed)
        start = start.to(bench.device)
        network = torchcf.Tunable(channel, start, [x.to(bench.device) for x in data])
        theirs = outer_loop(network, start, bench.scaled(_STEPS))
        ours = torchcf.QuasiNewton(rounds=bench.scaled(500))(network, trace=True).trace.sum_rate.mean(0).tolist()
        goal = 0.999 * min(max(theirs), ours[-1])
        steps, rounds = (next(n for n, rate in enumerate(rates) if rate >= goal) for rates in (theirs, ours))
        works = partial(_last, network, start, steps + 1), partial(_tuned, network, rounds=max(rounds, 1))
        slow, quick = race(min(bench.repeats, 3), *works)
        yield Row(f"{name}, {len(network)} draws: the outer loop, {steps + 1} steps", slow)
        yield Row(f"{name}: `Tunable`, {rounds} rounds", quick)
        gains.append(slow.median / quick.median)
    measured = f"{geometric_mean(gains):.1f}×, from {min(gains):.1f}× to {max(gains):.1f}×"
    yield Verdict(
        "`Tunable`: ≥ 5× sooner than an outer loop, in the geometric mean", measured, geometric_mean(gains) >= 5
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m eval.tunable", description=__doc__)
    parser.add_argument("--draws", type=int, default=8, help="default %(default)s")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(arguments), []
    for name in maps.MAPS:
        channel, start, data = maps.drawn(name, options.draws, options.seed)
        network = torchcf.Tunable(channel, start, data)
        loop = outer_loop(network, start, _STEPS)
        rows.append([name, *(f"{x:.2f}" for x in (loop[0], max(loop), _tuned(network), _tuned(network, starts=4)))])
    print(table(["Network", "Untuned", "Outer loop", "`Tunable`", "With 4 starts"], rows))


if __name__ == "__main__":
    main()
