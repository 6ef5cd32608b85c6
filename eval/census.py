"""A seeded census of awkward networks: how far the default solver stays below the best design that can be found."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

import torchcf
from eval.markdown import table
from torchcf import Channels

_DRAWS, _STARTS = 8, 8
_POWERS = (-40, -20, 0, 10, 20, 30, 40, 50, 60)
_LOWER = (40, 20)
"""Warm starts come from so many dB less power."""


def _real(channels: Channels) -> Channels:
    return channels.replace(**{name: getattr(channels, name).real for name in ("direct", "bs_irs", "irs_ue")})


def _copying(**axes: tuple[int, int]) -> Callable[[Channels], Channels]:
    """Makes the last entry of each link's axis equal to the first. An axis is given as (narrow, wide)."""

    def change(channels: Channels) -> Channels:
        links = {name: getattr(channels, name).clone() for name in axes}
        for name, link in links.items():
            if link.shape[axis := axes[name][channels.wide]]:
                link.select(axis, -1).copy_(link.select(axis, 0))
        return channels.replace(**links)

    return change


TRAITS: dict[str, tuple[dict[str, Any], Callable[[Channels], Channels] | None]] = {
    "plain": ({}, None),
    "real channels": ({}, _real),
    "twin users": ({}, _copying(direct=(2, 3), irs_ue=(1, 2))),
    "twin BSs": ({"stations": 2}, _copying(direct=(1, 2), bs_irs=(1, 2))),
    "twin subcarriers": ({"subcarriers": 2}, _copying(direct=(1, 1), bs_irs=(1, 1), irs_ue=(1, 1))),
    "more users than antennas": ({"users": 8, "antennas": 1}, None),
    "masks": ({"stations": 3, "serving": 2}, None),
    "weights": ({"weight_spread_db": 3}, None),
    "wide": ({"subcarriers": 2, "user_antennas": 2}, None),
    "antenna limits": ({"antenna_limits": True}, None),
}
LIMITS = ("a cap", "a floor")
"""Two more traits. Each adds a receiver that wants no data to the plain networks."""


class Entry(NamedTuple):
    trait: str
    scene: dict[str, Any]
    default: float  # the mean sum-rate
    best: float  # the mean of each draw's best

    @property
    def gap(self) -> float:
        """In per cent."""
        return 100 * (1 - self.default / self.best)


def network(trait: str, number: int, seed: int) -> tuple[dict[str, Any], Channels]:
    """One of the networks with this trait: its changes to `strong-irs`, and its draws."""
    limited, trait = trait in LIMITS, trait if trait in TRAITS else "plain"
    source = np.random.default_rng([seed, number * len(TRAITS) + list(TRAITS).index(trait)])
    choices = {"stations": (1, 2, 4), "users": (2, 3, 4, 6), "antennas": (1, 2, 4), "surfaces": (0, 1, 3)}
    choices |= {"elements": (4, 16), "distance": (10, 50, 50)}
    scene: dict[str, Any] = {name: int(source.choice(values)) for name, values in choices.items()}
    fixed, change = TRAITS[trait]
    scene |= {"power": f"{source.choice(_POWERS)} dBm"} | fixed
    scene["users"] += limited
    scenario = torchcf.Scenario.preset("strong-irs", **scene)
    channels = scenario.draw(_DRAWS, int(source.integers(2**31)), dtype=torch.complex128)
    return scene, change(channels) if change else channels


def _with_limit(trait: str, channels: Channels) -> tuple[Channels, dict[str, Any]]:
    """The last receiver gets a cap at a hundredth, or a floor at half, of the most that it could receive.

    A limit is one number for all draws, so that receiver's links are scaled until that most is alike in all.
    """
    last = (torch.arange(channels.sizes.users) == channels.sizes.users - 1).double()
    received = torchcf.solve(channels.replace(weights=last)).received_power
    assert received is not None
    most = received[:, -1:]
    scale = (most.mean() / most) ** (last / 2)
    links = {"direct": channels.direct * scale[:, None, :, None], "irs_ue": channels.irs_ue * scale[..., None]}
    name, share = ("max_received", 0.01) if trait == "a cap" else ("min_received", 0.5)
    return channels.replace(weights=1 - last, **links), {name: share * most.mean().item()}


def _rivals(channels: Channels, limit: dict[str, Any]) -> Iterator[torchcf.Solution]:
    yield torchcf.solve(channels, starts=_STARTS, seed=1, **limit)
    if not channels.wide and not limit:
        yield torchcf.solve(channels, "relay")
    for decibels in _LOWER:
        fainter = channels.replace(noise=channels.noise * 10 ** (decibels / 10))
        yield torchcf.solve(channels, warm=torchcf.solve(fainter, **limit), **limit)


def entry(trait: str, number: int, seed: int) -> Entry:
    """A design that misses its limit counts as a rate of 0."""
    scene, channels = network(trait, number, seed)
    channels, limit = _with_limit(trait, channels) if trait in LIMITS else (channels, {})
    solutions: Any = torchcf.solve(channels, **limit), *_rivals(channels, limit)
    rates = torch.stack([solution.sum_rate * solution.feasible for solution in solutions])
    return Entry(trait, scene, rates[0].mean().item(), rates.amax(0).mean().item())


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m eval.census", description=__doc__)
    parser.add_argument("--networks", type=int, default=30, help="of each trait; default %(default)s")
    parser.add_argument("--traits", nargs="+", choices=[*TRAITS, *LIMITS], default=[*TRAITS, *LIMITS])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    entries = [entry(trait, number, options.seed) for trait in options.traits for number in range(options.networks)]
    gaps = {e.trait: np.array([other.gap for other in entries if other.trait == e.trait]) for e in entries}
    rows = [[trait, len(x), f"{x.mean():.2f} %", f"{x.max():.2f} %", (x >= 3).sum()] for trait, x in gaps.items()]
    print(table(["Trait", "Networks", "Mean gap", "Largest gap", "Gaps of 3 % or more"], rows))
    worst = [[*e[:2], f"{e.default:.4g}", f"{e.best:.4g}"] for e in sorted(entries, key=lambda e: -e.gap)[:5]]
    print(table(["The worst", "Scene", "Default", "Best"], worst))


if __name__ == "__main__":
    main()
