"""The settings of pilots, as a scenario or a flag gives them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from torchcf.errors import InputError
from torchcf.settings import Count, Watts, as_keys, check_fields, from_mapping


@dataclass(frozen=True, kw_only=True)
class PilotSettings:
    """The checked arguments of `Pilots`, whose docstring describes them."""

    length: Count
    power: Watts | None = None
    noise: Watts | None = None
    sequences: Count | None = None
    estimator: Literal["ls", "known", "lmmse", "mixture"] = "mixture"
    patterns: Literal["random", "learned"] = "random"

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def of(cls, source: Any) -> "PilotSettings":
        return from_mapping(cls, as_mapping(source), "key of pilots")

    def split(self, users: int) -> tuple[int, int]:
        """The numbers of orthogonal sequences and of subframes. Their product is the length."""
        sequences = self.sequences or min(users, self.length)
        if self.length % sequences:
            lengths = " or ".join(
                str(n * sequences) for n in (self.length // sequences, self.length // sequences + 1) if n
            )
            raise InputError(
                f"the pilots' length is {self.length}, which their {sequences} sequences do not divide: "
                f"make it {lengths}, or set sequences"
            )
        return sequences, self.length // sequences


def as_mapping(source: Any) -> dict[str, Any]:
    """The keys of pilots, from settings, a mapping, or a flag such as "length=15,power=15dBm"."""
    if isinstance(source, PilotSettings):
        return dataclasses.asdict(source)
    if isinstance(source, str):
        return {key: x for key, x in as_keys(f",{source}").items() if key != "kind"}
    if not isinstance(source, Mapping):
        raise InputError(f"pilots is {source!r:.60}, but must be a mapping such as {{length: 15, estimator: mixture}}")
    return dict(source)
