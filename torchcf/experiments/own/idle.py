"""Warnings for the keys of a comparison that change nothing in it."""

import warnings
from collections.abc import Mapping

import numpy as np

from torchcf.experiments.own.results import Results
from torchcf.experiments.own.study import DROP_METRICS, Comparison
from torchcf.no_effect import Reasons, warn_of_no_effect


def warn_of_idle_keys(study: Comparison, idle: Mapping[str, list[Reasons]]) -> None:
    """`idle` has, for each curve, what has no effect on it at each value of the varied key.

    A key that the curves share is idle only if it is so for all that take it. `bits` is not, beside a curve `no-irs`.
    """
    always = {
        label: {key: reason for key, reason in first.items() if all(key in point for point in others)}
        for label, (first, *others) in idle.items()
    }
    found: Reasons = {}
    if study.prelog and study.metric not in DROP_METRICS:
        found["prelog"] = "it scales the rates of drops, and not this metric"
    if study.key in study.options or study.key in study.read:
        found[study.key] = "the values of vary take its place"
    for entry in study.methods:
        for key, reason in always[entry.label].items():
            sharing = [x for x in study.methods if key not in study.options or x.takes(key, study.options)]
            if key in entry.keys or key in entry.keys.get("scenario", {}):
                found[f"{key} of the curve {entry.label!r}"] = reason
            elif key != study.key and all(key in always[x.label] for x in sharing):
                found[key] = reason
    warn_of_no_effect(found)


def warn_if_unmoved(results: Results) -> None:
    """Say so if the varied key has changed the metric of no curve."""
    study = results.study
    if len({repr(value) for value in study.values}) < 2:
        return
    curves = [list(map(results.values, outcomes)) for outcomes in results.points.values()]
    same = all(np.array_equal(first, other, equal_nan=True) for first, *others in curves for other in others)
    if same and not all(np.isnan(first).all() for first, *_ in curves):  # With no feasible draw, nothing can be told.
        told = f"{study.key} has no effect here: every curve has the same {study.metric_name} at all its values"
        warnings.warn(told, stacklevel=4)
