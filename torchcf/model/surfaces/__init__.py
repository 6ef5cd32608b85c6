"""Surfaces: one file a kind."""

from collections.abc import Mapping
from typing import Any

from torchcf.errors import InputError, unknown
from torchcf.model.surfaces.active import Active
from torchcf.model.surfaces.base import Surface
from torchcf.model.surfaces.beyond_diagonal import BeyondDiagonal
from torchcf.model.surfaces.lossy import Lossy
from torchcf.model.surfaces.passive import Passive
from torchcf.model.surfaces.star import STAR
from torchcf.settings import as_keys, from_mapping

SURFACES: dict[str, type[Surface]] = {kind.kind: kind for kind in (Passive, Lossy, Active, STAR, BeyondDiagonal)}


def find_surface(source: Any) -> Surface:
    """The surface that a config's mapping, or a flag such as "beyond-diagonal,group=4", stands for."""
    if isinstance(source, Surface):
        return source
    if isinstance(source, str):
        source = as_keys(source)
    if not isinstance(source, Mapping) or "kind" not in source:
        raise InputError(f"surface is {source!r}, but must be a Surface() or a mapping such as {{kind: star}}")
    values = dict(source)
    if (name := str(values.pop("kind")).lower()) not in SURFACES:
        raise unknown("surface", name, SURFACES)
    return from_mapping(SURFACES[name], values, f"key of a surface of kind {name}")
