"""Time the solvers against their baselines and targets, in one run and on the same draws."""

import argparse
import os
import platform
import sys
from collections.abc import Sequence

import torch

from eval import cases, clusters, drops, layers, power, tunable, uplink
from eval.bench import Bench, Row, Verdict
from eval.markdown import table
from torchcf.errors import InputError
from torchcf.files.paths import writable, write_text
from torchcf.limits import find_device
from torchcf.settings import Count, Natural, checked

CASES = {
    "reference": cases.against_reference,
    "best-rate": cases.to_the_best_rate,
    "release": uplink.against_release,
    "calls": uplink.python_calls,
    "growth": cases.growth,
    "stations": cases.more_stations,
    "large": cases.one_large_network,
    "round": uplink.round_against_products,
    "wide": uplink.wide_networks,
    "surfaces": uplink.surfaces,
    "gradients": layers.gradients,
    "unrolled": layers.unrolled,
    "tunable": tunable.against_outer_loop,
    "least-power": power.against_cone_program,
    "cvxpylayers": power.against_cvxpylayers,
    "clusters": clusters.against_mmse,
    "access-points": clusters.more_access_points,
    "clusters-release": clusters.against_release,
    "drops": drops.against_each_realization,
    "drops-growth": drops.growth,
    "floor": clusters.one_floor,
    "priors": clusters.prior_growth,
    "commands": cases.commands,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m eval.benchmark", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument(
        "--against",
        metavar="COMMIT",
        help="for the cases `release`, `calls` and `clusters-release`: the commit to take turns with",
    )
    parser.add_argument("--repeats", default=5, help="default %(default)s; long works stop at 3")
    parser.add_argument("--seed", default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", default="runs/benchmark.md", help="default %(default)s")
    options = parser.parse_args(arguments)
    try:
        out, device = writable(options.out, [".md"]), find_device(options.device)
        repeats, seed = checked("repeats", options.repeats, Count), checked("seed", options.seed, Natural)
    except InputError as error:
        parser.error(str(error))

    rows, verdicts = [], []
    for name in options.only:
        for finding in CASES[name](Bench(device, repeats, seed, options.quick, options.against)):
            print(*finding, sep=": ", file=sys.stderr)
            if isinstance(finding, Row):
                rate = finding.timing.rate
                rows.append([*finding, "" if rate is None else f"{rate:.3f}"])
            else:
                verdicts.append(_judged(finding, options.quick))
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads"
    parts = [
        f"{machine}, torch {torch.__version__} on {device}; complex128 unless marked.\n",
        table(["Target", "Measured", "Met"], verdicts),
        table(["Work", "Median time (range)", "bit/s/Hz, unless marked"], rows),
    ]
    write_text(out, "\n".join(parts))
    print(*parts, f"Wrote {out}", sep="\n")


def _judged(verdict: Verdict, quick: bool) -> list[str]:
    return [verdict.target, verdict.measured, "–" if quick or verdict.met is None else "yes" if verdict.met else "no"]


if __name__ == "__main__":
    main()
