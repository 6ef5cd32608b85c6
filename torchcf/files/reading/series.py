"""A file for each draw: names that differ only in a number, such as draw2.mat and draw10.mat."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile, Paths

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def unnumbered(stem: str) -> str:
    """The name of the bare array in a file of a series: H for H_12."""
    return re.sub(rf"[_ ]?{_NUMBER.pattern}", "", stem).strip("-_ ") or "direct"


def by_draw(paths: Paths, memory_limit: float, named: Any) -> list[list[Path]] | None:
    """The files of each draw, in the order of their numbers; or None if the files are to be pooled.

    Files with no number go with every draw. Files are pooled if they hold different variables, or if `named`, which
    holds the user's formula and keys, mentions one of them.
    """
    files = [] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    series = defaultdict(list)
    for path in dict.fromkeys(files):
        series[tuple(_NUMBER.split(str(path.with_suffix("")))), path.suffix].append(path)
    numbered = [_in_order(paths) for paths in series.values() if len(paths) > 1]
    words = set(re.findall(r"\w+", str(named)))
    if not numbered or any(
        path.stem in words and path.stem != unnumbered(path.stem) for paths in numbered for path in paths
    ):
        return None
    for first, second, *_ in numbered:
        with warnings.catch_warnings(action="ignore"):  # They are given when the files are read in earnest.
            one, other = (ArrayFile(path, memory_limit, unnumbered) for path in (first, second))
        if one.variables.keys() != other.variables.keys():
            return None
    if len({tuple(abs(float(_numbers(path)[-1])) for path in paths) for paths in numbered}) > 1:
        counts = " and ".join(f"{len(paths)} like {paths[0]}" for paths in numbered)
        raise InputError(f"each draw needs one file of each kind, with the same number, but there are {counts}")
    common = [paths[0] for paths in series.values() if len(paths) == 1]
    return [[*own, *common] for own in zip(*numbered, strict=True)]


def _in_order(paths: list[Path]) -> list[Path]:
    """Sorted by the values of the numbers in their names, so that 0.05 comes before 0.1, and -10 before -5.

    A dash that follows a letter or a digit in every name, as in draw-1 and draw-2, is a hyphen and no minus sign.
    """
    keys: dict[Path, list[float]] = {path: [] for path in paths}
    for place in zip(*(_NUMBER.finditer(str(path.with_suffix(""))) for path in paths), strict=True):
        hyphen = all(x[0][0] == "-" and x.string[: x.start()][-1:].isalnum() for x in place)
        for path, number in zip(paths, place, strict=True):
            keys[path].append(float(number[0][hyphen:]))
    return sorted(paths, key=keys.__getitem__)


def _numbers(path: Path) -> list[str]:
    return _NUMBER.findall(str(path.with_suffix(""))) or ["0"]


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Of the warnings in this block that differ only in numbers, as those about a series do, give the first."""
    try:
        with warnings.catch_warnings(record=True, action="always") as heard:
            yield
    finally:
        for warning in {_NUMBER.sub("", str(x.message)): x for x in heard[::-1]}.values():
            warnings.warn(warning.message, stacklevel=4)
