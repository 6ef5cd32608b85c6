"""`torchcf inspect`."""

from argparse import Namespace

from torch import Tensor

from torchcf.cli.options import check_no_reading, load, remarks
from torchcf.cli.schedule import is_model, schedule
from torchcf.cli.summary import level_source, levels
from torchcf.errors import InputError
from torchcf.model.audit import decibels, link_gains, reflected_share, station_powers, user_snrs
from torchcf.model.channels import LEVELS
from torchcf.solvers.local import MRT


def run(options: Namespace) -> None:
    models = [name for name in options.files if is_model(name)]
    if models or options.method:
        if len(models) != 1:
            raise InputError("--method goes with a model, and inspect takes one at a time: name one, such as general")
        files = [name for name in options.files if name not in models]
        if not files:
            check_no_reading(options, "name one beside the model")
        channels = load(options, path=files).channels if files else None
        print(*schedule(models[0], options.method, channels), sep="\n")
        return
    channels = (loaded := load(options)).channels
    rows = {
        "sizes": channels.describe(),
        "read from": ", ".join(source for name, source in loaded.sources.items() if name not in LEVELS),
        "power": levels(station_powers(channels)) if channels.power is None else level_source(loaded, "power"),
        "noise": level_source(loaded, "noise"),
        "weights": _weights(channels.weights),
    }
    if channels.prelog != 1:
        rows["prelog"] = f"{channels.prelog:g}"
    if channels.antenna_power is not None:
        rows["antenna power"] = level_source(loaded, "antenna_power")
    if channels.side is not None:
        rows["side"] = f"{channels.side.float().mean():.0%} of the users are behind the surface"
    if channels.served is not None:
        rows["served"] = f"{channels.served.float().mean():.0%} of BS-user pairs"
    if channels.estimate is not None:
        rows["estimates"] = "present: solvers see them, and are scored on the truth"
    if channels.estimate_error is not None:
        rows["their error"] = f"known, as {'variances' if channels.estimate_error.ndim == 3 else 'covariances'}"
    rows |= {f"{name} gain": _levels(gains, "dB") for name, gains in link_gains(channels).items()}
    snrs = user_snrs(channels)
    rows["direct SNR"] = _levels(snrs["direct"].flatten(), "dB")
    if channels.sizes.elements:
        rows["reflected SNR"] = _levels(snrs["reflected"].flatten(), "dB")
        shares = reflected_share(channels), reflected_share(channels, MRT()(channels).theta)
        rows["IRS share"] = "{:.1%} of the signal with random phases, {:.1%} with phases aligned".format(*shares)
    for name, text in rows.items():
        print(f"{name:<15}{text}")
    for line in remarks(loaded):
        print(line)


def _weights(weights: Tensor) -> str:
    if weights.ndim > 1:
        return f"{weights.min():.3g} to {weights.max():.3g}, by draw"
    return ", ".join(f"{weight:.3g}" for weight in weights.tolist())


def _levels(powers: Tensor, unit: str) -> str:
    live = decibels(powers[powers > 0])
    if not len(live):
        return "all zero"
    spread = f" (median; {live.min():.1f} to {live.max():.1f})" if live.min() < live.max() else ""
    dead = f"; {1 - len(live) / len(powers):.0%} are zero" if len(live) < len(powers) else ""
    return f"{live.median():.1f} {unit}{spread}{dead}"
