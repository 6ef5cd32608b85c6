"""`torchcf score`."""

from argparse import Namespace

from torchcf.cli.options import config, given, load, memory_limit, objective_lines, remarks, split_off
from torchcf.errors import InputError, unknown
from torchcf.files.arrays import ArrayFile
from torchcf.files.designs import NAMES, read_coefficients, read_precoders
from torchcf.model.audit import broken_constraints
from torchcf.model.objectives import OBJECTIVES, find_objective
from torchcf.model.scores import score_design
from torchcf.model.surfaces import find_surface
from torchcf.settings import Bits, checked
from torchcf.solvers.registry import option_names
from torchcf.statistics import estimate

_SUSPICIOUS = 1.01
"""Phases that were optimised lose when they are conjugated. If they gain this much, the convention is the other."""


def run(options: Namespace) -> int:
    *files, result = options.files
    if not files:
        raise InputError("name the channels, and then the result: see `torchcf score --help`")
    (keys, own_keys), (axes, own_axes) = (split_off(pairs, NAMES) for pairs in (options.key, options.axes))
    channels, note = load(options, path=files, keys=keys, axes=axes)
    file, values = ArrayFile(result, memory_limit(options)), config(options)
    for key in values.keys() - {"method", "model", *option_names()}:
        raise unknown("key", key, option_names())
    stored = file.settings()  # A result of torchcf says what it was solved for.
    if stored.get("objective") not in OBJECTIVES:
        stored.pop("objective", None)
    values = stored | {"bits": None} | values | given(options, "surface", "objective", "bits")
    surface, objective = (
        find_surface(values.get("surface", "passive")),
        find_objective(values.get("objective", "sum-rate")),
    )
    bits = checked("bits", values["bits"], Bits | None)

    w = read_precoders(file, channels, own_keys, own_axes)
    phi, source, key = read_coefficients(file, channels, surface, own_keys, own_axes)
    scores = score_design(channels, w, phi, surface, objective)
    print(f"mean sum-rate {estimate(scores.sum_rate.numpy(force=True)):.4f} bit/s/Hz over {len(channels)} draws")
    lines = objective_lines(objective.name, scores.objective, scores.left_out)
    broken = broken_constraints(channels, w, phi, surface, bits)
    lines += [f"broken constraint: {line}" for line in broken] or ["All constraints hold."]
    if phi is None and channels.sizes.elements:
        lines.append("The result has no theta or phi, so it is scored without the IRS.")
    elif phi is not None and not file.version:
        conjugated = score_design(channels, w, phi.conj(), surface, objective).sum_rate.mean()
        if conjugated > _SUSPICIOUS * scores.sum_rate.mean():
            other, meaning = (
                ("phi", "the reflection coefficients") if source == "theta" else ("theta", "their conjugates")
            )
            lines.append(f"hint: conj({key}) gives {conjugated:.4f}. If {key} holds {meaning}, add --key {other}={key}")
    print(*lines, *remarks(channels, note), sep="\n")
    return 1 if broken else 0
