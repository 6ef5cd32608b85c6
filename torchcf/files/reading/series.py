"""A file for each draw: names that differ only in a number, such as draw2.mat and draw10.mat."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from torchcf.errors import InputError
from torchcf.files.arrays import ArrayFile, Paths


def unnumbered(stem: str) -> str:
    """The name of the bare array in a file of a series: H for H_12."""
    return re.sub(r"[-_ ]?\d+", "", stem).strip("-_ ") or "direct"


def by_draw(paths: Paths, memory_limit: float, named: Any) -> list[list[Path]] | None:
    """The files of each draw, in the order of their numbers; or None if the files are to be pooled.

    Files with no number go with every draw. Files are pooled if they hold different variables, or if the text of what
    the owner has `named` mentions one of them.
    """
    files = [] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    series = defaultdict(list)
    for path in dict.fromkeys(files):
        series[re.sub(r"\d+", "0", str(path))].append(path)
    numbered = [sorted(paths, key=_numbers) for paths in series.values() if len(paths) > 1]
    words = set(re.findall(r"\w+", str(named)))
    if not numbered or any(
        path.stem in words and path.stem != unnumbered(path.stem) for paths in numbered for path in paths
    ):
        return None
    for first, second, *_ in numbered:
        one, other = (ArrayFile(path, memory_limit, unnumbered) for path in (first, second))
        if one.variables.keys() != other.variables.keys():
            return None
    if len({tuple(_numbers(path)[-1] for path in paths) for paths in numbered}) > 1:
        counts = " and ".join(f"{len(paths)} like {paths[0]}" for paths in numbered)
        raise InputError(f"each draw needs one file of each kind, with the same number, but there are {counts}")
    common = [paths[0] for paths in series.values() if len(paths) == 1]
    return [[*own, *common] for own in zip(*numbered, strict=True)]


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", str(path.with_suffix("")))] or [0]
