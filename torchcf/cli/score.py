"""`torchcf score`."""

from argparse import Namespace

from torchcf.cli.options import memory_limit, read
from torchcf.files.results import load_design
from torchcf.model.audit import broken_constraints
from torchcf.model.rates import WeightedSumRate
from torchcf.settings import Bits, checked
from torchcf.statistics import estimate


def run(options: Namespace) -> int:
    bits, keys, axes = checked("bits", options.bits, Bits | None), dict(options.key), dict(options.axes)
    layout = [{name: given.pop(name) for name in ("w", "theta") if name in given} for given in (keys, axes)]
    channels = read(options, keys=keys, axes=axes)
    w, theta = load_design(options.result, channels.sizes, layout[0], layout[1], memory_limit(options))
    w, theta = w.to(channels.direct), None if theta is None else theta.to(channels.direct)

    rate = estimate(WeightedSumRate()(channels, w, theta).numpy(force=True))
    print(f"mean sum-rate {rate:.4f} bit/s/Hz over {len(channels)} draws")
    if theta is None and channels.sizes.elements:
        print("The result has no theta, so it is scored without the IRS.")
    broken = broken_constraints(channels, w, theta, bits)
    print("\n".join(f"broken constraint: {line}" for line in broken) or "All constraints hold.")
    return 1 if broken else 0
