"""What `reproduce` runs: the points of each sweep, and the methods that are drawn."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field

from torchcf.model.scenario import Scenario
from torchcf.settings import Count, Finite, Natural, check_fields

Rising = AfterValidator(lambda values: tuple(sorted(set(values))))
Counts = Annotated[tuple[Count, ...], Field(min_length=1), Rising]
Powers = Annotated[tuple[Annotated[Finite, Field(ge=-60, le=60)], ...], Field(min_length=1), Rising]


@dataclass(frozen=True, kw_only=True)
class Study:
    """Everything that decides the numbers. Powers are in dBm."""

    presets: Annotated[tuple[Literal["paper", "strong-irs"], ...], Field(min_length=1), Rising] = (
        "paper",
        "strong-irs",
    )
    draws: Annotated[int, Field(ge=2)] = 100
    seed: Natural = 0
    rounds: Count = 30
    traced_rounds: Count = 100
    powers: Powers = (-10, -5, 0, 5, 10, 15, 20)
    antennas: Counts = (4, 8, 12, 16)
    elements: Counts = (8, 16, 32, 64)
    users: Counts = (2, 4, 6)
    wide_powers: Powers = (-20, -10, 0, 10, 20, 30, 40)
    stations: Counts = (4, 16)

    def __post_init__(self) -> None:
        check_fields(self)

    def footprint(self) -> int:
        sizes = {name: max(getattr(self, name)) for name in ("antennas", "elements", "users", "stations")}
        return Scenario(**sizes).footprint(self.draws)


QUICK: dict[str, Any] = {
    "draws": 8,
    "traced_rounds": 40,
    "powers": (0, 10),
    "antennas": (4, 8),
    "elements": (8, 16),
    "users": (2, 4),
    "wide_powers": (-20, 0, 20),
}


class Method(NamedTuple):
    """A curve: how it is solved and how it is drawn. Colours are from the Okabe-Ito palette."""

    options: dict[str, Any]
    color: str
    line: str = "-"
    marker: str = "o"


METHODS = {
    "ADMM": Method({"method": "admm"}, "#0072B2"),
    "ADMM, 3 bits": Method({"method": "admm", "bits": 3}, "#56B4E9", "--", "^"),
    "ADMM, 2 bits": Method({"method": "admm", "bits": 2}, "#009E73", "--", "v"),
    "ADMM, 1 bit": Method({"method": "admm", "bits": 1}, "#E69F00", "--", "<"),
    "ADMM, 3 bits, projected": Method({"method": "admm", "bits": 3, "quantization": "project"}, "#56B4E9", ":"),
    "ADMM, RZF start": Method({"method": "admm", "start": "rzf"}, "#0072B2", ":"),
    "ADMM, no IRS": Method({"method": "admm", "irs": False}, "#CC79A7", "-.", "d"),
    "Centralized": Method({"method": "centralized"}, "#D55E00", ":", "x"),
    "Centralized, no IRS": Method({"method": "centralized", "irs": False}, "#000000", ":", "+"),
    "Local ZF": Method({"method": "zf"}, "#555555", "-", "s"),
    "Local RZF": Method({"method": "rzf"}, "#555555", "--", "+"),
    "Local MRT": Method({"method": "mrt"}, "#999999", "-", "p"),
    "Relay": Method({"method": "relay"}, "#009E73", "-", "s"),
    "Quasi-Newton": Method({"method": "quasi-newton"}, "#000000", "-", "*"),
    "Learned ADMM": Method({"method": "admm", "learned": True}, "#56B4E9", "--", "^"),
    "Learned relay": Method({"method": "relay", "learned": True}, "#E69F00", "--", "v"),
}
