"""`torchcf inspect`."""

from argparse import Namespace

from torch import Tensor

from torchcf.cli.options import load, remarks
from torchcf.model.audit import decibels, link_gains, reflected_share, station_powers, user_snrs
from torchcf.solvers.local import MRT


def run(options: Namespace) -> None:
    channels, note = load(options)
    rows = {
        "sizes": channels.describe(),
        "power": _levels(1e3 * station_powers(channels), "dBm"),
        "noise": _levels(1e3 * channels.noise, "dBm"),
        "weights": ", ".join(f"{weight:.3g}" for weight in channels.weights.tolist()),
    }
    if channels.antenna_power is not None:
        rows["antenna power"] = _levels(1e3 * channels.antenna_power.flatten(), "dBm")
    if channels.side is not None:
        rows["side"] = f"{channels.side.float().mean():.0%} of the users are behind the surface"
    if channels.served is not None:
        rows["served"] = f"{channels.served.float().mean():.0%} of BS-user pairs"
    if channels.estimate is not None:
        rows["estimates"] = "present: solvers see them, and are scored on the truth"
    rows |= {f"{name} gain": _levels(gains, "dB") for name, gains in link_gains(channels).items()}
    snrs = user_snrs(channels)
    rows["direct SNR"] = _levels(snrs["direct"].flatten(), "dB")
    if channels.sizes.elements:
        rows["reflected SNR"] = _levels(snrs["reflected"].flatten(), "dB")
        shares = reflected_share(channels), reflected_share(channels, MRT()(channels).theta)
        rows["IRS share"] = "{:.1%} of the signal with random phases, {:.1%} with phases aligned".format(*shares)
    for name, text in rows.items():
        print(f"{name:<15}{text}")
    for line in remarks(channels, note):
        print(line)


def _levels(powers: Tensor, unit: str) -> str:
    live = decibels(powers[powers > 0])
    if not len(live):
        return "all zero"
    spread = f" (median; {live.min():.1f} to {live.max():.1f})" if live.min() < live.max() else ""
    dead = f"; {1 - len(live) / len(powers):.0%} are zero" if len(live) < len(powers) else ""
    return f"{live.median():.1f} {unit}{spread}{dead}"
