"""The simplest model of an estimate: the truth, and white noise."""

import math

from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import LINKS, Channels
from torchcf.tensors import abs2, gaussian, generator


def with_estimate(
    channels: Channels, error: float, seed: int, elements: int | None = None, known: bool = False
) -> Channels:
    """Attach ĥ = √(1−ε) h + √ε e, where e is Gaussian with the mean power of the same link in the same draw.

    `elements` is the size of one surface; by default all M elements count as one. If the error is `known`, the
    channels get its variance too.
    """
    if not error:
        return channels
    if channels.cascaded is not None:
        raise InputError("csi_error adds noise to each hop, and a cascaded channel has none: see `torchcf estimate`")
    estimates, powers = {}, []
    for stream, (name, link_axes) in enumerate(zip(LINKS, (1, 2, 1), strict=True)):
        truth = getattr(channels, name)
        links = truth
        if name != "direct" and elements and channels.sizes.elements:
            links = truth.unflatten(-link_axes, (-1, elements))
        power = abs2(links).mean(tuple(range(-link_axes, 0)), keepdim=True)
        powers.append(power.expand_as(links).reshape(truth.shape))
        spread = power.where(power > 0, 1).sqrt() * (power > 0)  # A dead link has a finite gradient too.
        noise = spread * gaussian(links.shape, generator(seed, 5, stream)).to(truth)
        estimates[name] = (math.sqrt(1 - error) * links + math.sqrt(error) * noise).reshape(truth.shape)
    return channels.replace(
        estimate=channels.replace(estimate=None, **estimates),
        estimate_error=_variance(channels.wide, error, *powers) if known else None,
    )


def _variance(wide: bool, error: float, direct: Tensor, bs_irs: Tensor, irs_ue: Tensor) -> Tensor:
    """Of an entry of h − ĥ (S,B,K), from the links' mean powers. Reflected paths add up as under random phases.

    A link and its estimate have the correlation √(1−ε), and so a product of two links has 1 − ε.
    """
    if wide:
        direct, bs_irs, irs_ue = direct.mean((1, 4)), bs_irs.mean(1), irs_ue.mean((1, -2))
    reflected = ((irs_ue if irs_ue.ndim == 4 else irs_ue.unsqueeze(1)) * bs_irs.mean(3).unsqueeze(2)).sum(3)
    return 2 * (1 - math.sqrt(1 - error)) * direct.mean(3) + 2 * error * reflected
