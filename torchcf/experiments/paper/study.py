"""What `reproduce` runs: the points of each sweep, and the methods that are drawn."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field

from torchcf.experiments.plots import Look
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
    wide_antennas: Counts = (8, 16, 32, 64, 128)

    def __post_init__(self) -> None:
        check_fields(self)

    def footprint(self) -> int:
        sizes = {name: max(getattr(self, name)) for name in ("antennas", "elements", "users", "stations")}
        return max(
            scene.footprint(self.draws) for scene in (Scenario(**sizes), Scenario(antennas=max(self.wide_antennas)))
        )


QUICK: dict[str, Any] = {
    "draws": 8,
    "traced_rounds": 40,
    "powers": (0, 10),
    "antennas": (4, 8),
    "elements": (8, 16),
    "users": (2, 4),
    "wide_powers": (-20, 0, 20),
    "wide_antennas": (8, 32, 128),
}


class Method(NamedTuple):
    """A curve: how it is solved and how it is drawn."""

    options: dict[str, Any]
    look: Look


METHODS = {
    "ADMM": Method({"method": "admm"}, Look("#0072B2")),
    "ADMM, 3 bits": Method({"method": "admm", "bits": 3}, Look("#56B4E9", "--", "^")),
    "ADMM, 2 bits": Method({"method": "admm", "bits": 2}, Look("#009E73", "--", "v")),
    "ADMM, 1 bit": Method({"method": "admm", "bits": 1}, Look("#E69F00", "--", "<")),
    "ADMM, 3 bits, projected": Method({"method": "admm", "bits": 3, "quantization": "project"}, Look("#56B4E9", ":")),
    "ADMM, RZF start": Method({"method": "admm", "start": "rzf"}, Look("#0072B2", ":")),
    "ADMM, no IRS": Method({"method": "admm", "irs": False}, Look("#CC79A7", "-.", "d")),
    "Centralized": Method({"method": "centralized"}, Look("#D55E00", ":", "x")),
    "Centralized, no IRS": Method({"method": "centralized", "irs": False}, Look("#000000", ":", "+")),
    "Local ZF": Method({"method": "zf"}, Look("#555555", "-", "s")),
    "Local RZF": Method({"method": "rzf"}, Look("#555555", "--", "+")),
    "Local MRT": Method({"method": "mrt"}, Look("#999999", "-", "p")),
    "Relay": Method({"method": "relay"}, Look("#009E73", "-", "s")),
    "Quasi-Newton": Method({"method": "quasi-newton"}, Look("#000000", "-", "*")),
    "Learned ADMM": Method({"method": "admm", "learned": True}, Look("#56B4E9", "--", "^")),
    "Learned relay": Method({"method": "relay", "learned": True}, Look("#E69F00", "--", "v")),
    "Learned uplink": Method({"method": "uplink", "model": "general"}, Look("#D55E00", "-", "d")),
}
