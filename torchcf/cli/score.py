"""`torchcf score`."""

import sys
from argparse import Namespace

from torchcf.cli.estimate_only import ESTIMATE_ONLY, robust_drop_rates, robust_scores
from torchcf.cli.options import config, design_file, given, load, overridden, remarks, streams_of
from torchcf.cli.summary import drop_lines, mean_of, objective_lines, what_was_read
from torchcf.errors import InputError, unknown
from torchcf.files.advice.designs import hints
from torchcf.model.audit import broken_constraints, has_mean_power
from torchcf.model.drops import ergodic_rates, hardening_rates, objective_of_bounds
from torchcf.model.objectives import OBJECTIVES, find_objective
from torchcf.model.scores import score_design
from torchcf.model.surfaces import find_surface
from torchcf.model.targets import TARGET_KEYS, Targets
from torchcf.no_effect import warn_of_no_effect
from torchcf.settings import Bits, checked
from torchcf.solvers.drops.team import Team
from torchcf.solvers.registry import option_names


def run(options: Namespace) -> int:
    *files, result = options.files
    if not files:
        raise InputError("name the channels, and then the result: see `torchcf score --help`")
    streams = streams_of(options, values := config(options))
    channels = (loaded := load(options, designs=True, path=files, **streams)).channels
    design = design_file(options, result, loaded)
    for key in values.keys() - {"method", "model", "power_limit", *option_names()}:
        raise unknown("key", key, option_names())
    stored = design.file.settings()  # A result of torchcf says what it was solved for.
    if isinstance(stored.get("objective"), str) and stored["objective"] not in OBJECTIVES:
        del stored["objective"]
    flags = given(options, "surface", "objective", "bits", "power_limit", *TARGET_KEYS)
    values = overridden(overridden(stored | {"bits": None}, values), flags)
    surface, objective = (
        find_surface(values.get("surface", "passive")),
        find_objective(values.get("objective", "sum-rate")),
    )
    bits, targets = checked("bits", values["bits"], Bits | None), Targets.among(values)

    w, coefficients = design.precoders(), design.coefficients(surface)
    if coefficients.phi is None:
        warn_of_no_effect({f"--{name}": "the design has no IRS" for name in given(options, "surface", "bits")})
    scores = score_design(channels, w, coefficients.phi, surface, objective, targets)
    ergodic, hardening = ergodic_rates(channels, scores.rates), hardening_rates(channels, w, coefficients.phi, surface)
    if loaded.estimate_only:
        scores = scores._replace(**robust_scores(channels, w, coefficients.phi, surface, objective))
        ergodic, hardening = robust_drop_rates(channels, w, coefficients.phi, surface).values()
    if values.get("method") == Team.name and hardening is not None and not objective.counts_power:
        scores = scores._replace(objective=objective_of_bounds(channels, objective, hardening, scores.left_out))
    # Scripts read the first line of standard output, which stays the rate.
    print(*what_was_read(loaded), f"and the design from {', '.join(design.sources)}", sep="\n", file=sys.stderr)
    draws = int(scores.feasible.sum()) or len(channels)
    rate, mean_power = mean_of(scores.sum_rate, scores.feasible, channels.realizations), has_mean_power(values)
    lines = [f"mean sum-rate {rate:.4f} bit/s/Hz over {draws} draws"]
    lines += objective_lines(objective, targets, scores, channels.realizations)
    lines += drop_lines(channels, ergodic, hardening, mean_power)
    lines += [ESTIMATE_ONLY] * loaded.estimate_only
    broken = broken_constraints(channels, w, coefficients.phi, surface, bits, mean_power)
    held = "All constraints hold." if scores.feasible.all() else "All constraints but those targets hold."
    lines += [f"broken constraint: {line}" for line in broken] or [held]
    if broken and not mean_power and not broken_constraints(channels, w, coefficients.phi, surface, bits, True):
        lines.append("hint: the power limits hold in the mean over a drop: if that is meant, add --power-limit mean")
    if mean_power and channels.realizations == 1:
        lines.append("warning: the power limit is a mean over a drop, but each draw is its own: add --realizations")
    if coefficients.phi is None and channels.sizes.elements:
        lines.append("The result has no theta or phi, so it is scored without the IRS. --key phi=NAME names another.")
    lines += [f"hint: {hint}" for hint in hints(design, w, coefficients, surface)]
    print(*lines, *remarks(loaded), sep="\n")
    return 1 if broken else 0
