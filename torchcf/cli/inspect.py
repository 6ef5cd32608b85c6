"""`torchcf inspect`."""

from argparse import Namespace

from torch import Tensor

from torchcf.cli.options import read
from torchcf.model.audit import decibels, link_gains, reflected_share, unit_warnings, user_snrs
from torchcf.solvers.local import MRT


def run(options: Namespace) -> None:
    channels = read(options)
    rows = {
        "sizes": str(channels.sizes),
        "power": _levels(1e3 * channels.power, "dBm"),
        "noise": _levels(1e3 * channels.noise, "dBm"),
        "weights": ", ".join(f"{weight:.3g}" for weight in channels.weights.tolist()),
    }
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
    for note in unit_warnings(channels):
        print(f"warning: the units look wrong: {note}")


def _levels(powers: Tensor, unit: str) -> str:
    live = decibels(powers[powers > 0])
    if not len(live):
        return "all zero"
    spread = f" (median; {live.min():.1f} to {live.max():.1f})" if live.min() < live.max() else ""
    dead = f"; {1 - len(live) / len(powers):.0%} are zero" if len(live) < len(powers) else ""
    return f"{live.median():.1f} {unit}{spread}{dead}"
