"""Means over draws, with their uncertainty."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Estimate(NamedTuple):
    """A mean, and the half-width of its 95 % confidence interval (Student's t); NaN for one draw."""

    mean: float
    margin: float

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}}" + ("" if math.isnan(self.margin) else f" ± {self.margin:{spec.lstrip('+')}}")


def estimate(samples: ArrayLike) -> Estimate:
    x = np.asarray(samples, dtype=float)
    margin = stdtrit(len(x) - 1, 0.975) * x.std(ddof=1) / math.sqrt(len(x)) if len(x) > 1 else math.nan
    return Estimate(float(x.mean()), float(margin))


def estimate_of_known(samples: ArrayLike) -> Estimate:
    """Of the samples that are not NaN. With none, it is NaN."""
    x = np.asarray(samples, dtype=float)
    return estimate(known) if len(known := x[~np.isnan(x)]) else Estimate(math.nan, math.nan)
