"""The cases of the benchmark for solvers as layers: the cost of gradients, and of the unrolled uplink."""

import warnings
from functools import partial

import torchcf
from eval.bench import Bench, Findings, Row, Verdict, mean_rate
from eval.timing import differentiated, peak_memory, race

_OUTPUTS = ("objective", "rates", "w")


def gradients(bench: Bench) -> Findings:
    large = bench.draw(bench.scaled(16), surfaces=4, elements=bench.scaled(256))
    with warnings.catch_warnings():
        warnings.simplefilter("once", torchcf.GradientWarning)
        for channels in (bench.draw(bench.scaled(256)), bench.draw(1), large):
            name = f"S = {len(channels)}, M = {channels.sizes.elements:,}"
            works = (partial(differentiated, channels, output) for output in _OUTPUTS)
            forward, *others = race(bench.repeats, partial(mean_rate, channels), *works)
            yield Row(f"{name}: the solve", forward)
            for output, timing in zip(_OUTPUTS, others, strict=True):
                yield Row(f"{name}: with the gradient of `{output}`", timing)
                more = timing.median / forward.median - 1
                yield Verdict(f"{name}: the gradient of `{output}` at most 2× the solve", f"{more:.2f}×", more <= 2)
    if bench.quick:
        return
    short, long = (peak_memory(large, {"rounds": rounds, "tolerance": 0}, "rates") for rounds in (100, 1000))
    if short and long:
        measured = f"{short.added / 1e6:.0f} and {long.added / 1e6:.0f} MB"
        yield Verdict(
            "the memory of a gradient, after 100 and 1,000 rounds: alike", measured, long.added < 1.2 * short.added
        )


def unrolled(bench: Bench) -> Findings:
    def rate(solver: torchcf.UnrolledUplink | torchcf.QuasiNewton, parts: list[torchcf.Channels]) -> float:
        return sum(solver(part).sum_rate.mean().item() for part in parts) / len(parts)

    batch, uplink = bench.draw(bench.scaled(256)), torchcf.load_model("general", "uplink")
    singles = [batch[s] for s in range(min(16, len(batch)))]
    for name, parts, rival_name, rival, limit in (
        (f"{len(batch)} draws", [batch], "general `relay`", torchcf.load_model("general", "relay"), 0.4),
        ("one draw", singles, "the default solve", torchcf.QuasiNewton(), 0.25),
    ):
        timings = race(bench.repeats, partial(rate, uplink, parts), partial(rate, rival, parts))
        ours, other = (timing.per(len(parts)) for timing in timings)
        yield Row(f"{name}: general `uplink`", ours)
        yield Row(f"{name}: {rival_name}", other)
        share = ours.median / other.median
        yield Verdict(
            f"{name}: general `uplink` in {limit} of the time of {rival_name}", f"{share:.2f}", share <= limit
        )
