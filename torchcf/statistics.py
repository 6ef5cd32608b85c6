"""Means over draws, with their uncertainty."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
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


def by_drop(values: ArrayLike, realizations: int) -> NDArray[Any]:
    """The means (…,drops) of values (…,S) over each drop. Only these are independent. NaN is left out."""
    x = np.asarray(values, dtype=float)
    x = x.reshape(*x.shape[:-1], -1, realizations)
    counts = (~np.isnan(x)).sum(-1)
    return np.nansum(x, -1) / np.where(counts, counts, np.nan)


def likely_rate(rates: ArrayLike) -> float:
    """The 95 %-likely rate: that which all but 5 % of the users reach."""
    x = np.asarray(rates, dtype=float)
    return float(np.quantile(x, 0.05)) if x.size else math.nan
