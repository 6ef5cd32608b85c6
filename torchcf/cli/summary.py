"""What the commands print of a design."""

from typing import Any

import torch
from torch import Tensor

from torchcf.files.channels import Loaded
from torchcf.model.channels import LEVELS, Channels
from torchcf.model.objectives import Objective
from torchcf.model.targets import Targets
from torchcf.statistics import Estimate, by_drop, estimate, estimate_of_known, likely_rate
from torchcf.tensors import over_drops


def mean_of(values: Tensor, feasible: Tensor, realizations: int = 1) -> Estimate:
    """The mean over the draws that meet their targets or, if none does, over all. Its interval is over the drops."""
    counted = values.where(feasible | ~feasible.any(), torch.nan)
    return estimate_of_known(by_drop(counted.numpy(force=True), realizations))


def drop_lines(channels: Channels, ergodic: Tensor | None, hardening: Tensor | None, mean_power: bool) -> list[str]:
    """The rates of the drops, where they differ from those of the draws."""
    if channels.realizations == 1 and channels.prelog == 1:
        return []
    weights, lines = over_drops(channels.weights.expand(len(channels), -1), channels.realizations), []
    for name, rates in {"ergodic rates": ergodic, "hardening bounds": hardening}.items():
        if rates is not None:
            total = estimate((weights * rates).sum(1).numpy(force=True))
            likely = likely_rate(rates[weights > 0].numpy(force=True))
            lines.append(f"{name}: mean sum {total:.4f} bit/s/Hz, and 95 %-likely rate {likely:.4f}")
    drops = f"{channels.drops} drop{'s' * (channels.drops > 1)} of {channels.realizations} realizations"
    limits = "; the power limits hold in the mean over a drop" * mean_power
    return [*lines, f"over {drops}, with the pre-log factor {channels.prelog:g}{limits}"]


def levels(watts: Tensor) -> str:
    """One power, or a range of them, in W and dBm."""
    low, high = watts.min(), watts.max()
    if low == high or bool(torch.isclose(low, high, atol=0)):
        return f"{low:.6g} W ({10 * (1e3 * low).log10():.1f} dBm)"
    return f"{low:.4g} to {high:.4g} W ({10 * (1e3 * low).log10():.1f} to {10 * (1e3 * high).log10():.1f} dBm)"


def level_source(loaded: Loaded, name: str) -> str:
    """A power or the noise, and where it came from."""
    watts = getattr(loaded.channels, name)
    return f"{levels(watts)}{', by draw,' * (watts.ndim > len(LEVELS[name]))} from {loaded.sources[name]}"


def what_was_read(loaded: Loaded) -> list[str]:
    """Two lines: the sizes and the variables of the links, and the levels and theirs."""
    links = ", ".join(source for name, source in loaded.sources.items() if name not in LEVELS)
    parts = [f"{name} {level_source(loaded, name)}" for name in LEVELS if name in loaded.sources and name != "weights"]
    parts += [f"weights from {source}" for name, source in loaded.sources.items() if name == "weights"]
    return [f"Read {loaded.channels.describe()}, from {links}", f"with {'; '.join(parts)}"]


def objective_lines(
    objective: Objective, targets: Targets, scores: Any, realizations: int, proved: Tensor | None = None
) -> list[str]:
    """Beside the sum-rate: any other objective, the power where it counts, and the draws that miss their targets."""
    lines, feasible, left_out = [], scores.feasible, scores.left_out
    if objective.name != "sum-rate":
        mean = f"{mean_of(scores.objective, feasible, realizations):{'.5g' if objective.unit else '.4f'}}"
        lines.append(f"mean objective ({objective.name}) {mean} {objective.unit}".rstrip())
    if objective.counts_power:
        lines.append(f"mean transmit power {levels(torch.tensor(mean_of(scores.transmit_power, feasible).mean))}")
    if left_out is not None and left_out.any():
        users, draws = left_out.any(0).nonzero()[:, 0].tolist(), int(left_out.any(1).sum())
        lines.append(
            f"warning: users {users} are left out of it in {draws} draws: they have weight 0, or cannot be reached"
        )
    if targets.present:
        lines.append(_feasibility(targets, feasible, proved))
    elif missing := int((~feasible).sum()):
        counted = "left out of the means" if feasible.any() else "in the means"
        lines.append(f"warning: in {missing} draws, which are {counted}, the surface exceeds its power on the truth")
    return lines


def _feasibility(targets: Targets, feasible: Tensor, proved: Tensor | None) -> str:
    draws, missing = len(feasible), int((~feasible).sum())
    if not missing:
        return f"all {draws} draws meet the targets ({targets})"
    line = f"{missing} of {draws} draws are infeasible, and miss the targets ({targets})"
    if proved is not None:
        certain = int((proved & ~feasible).sum())
        line += f": {certain} proved impossible, {missing - certain} only not found. They hold the closest design"
    return line + (
        f"; the means are over the other {draws - missing}" if missing < draws else "; the means are of those"
    )
