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
        links, present = truth, _present(truth, name, channels.wide)
        if name != "direct" and elements and channels.sizes.elements:
            links, present = (x.unflatten(-link_axes, (-1, elements)) for x in (truth, present))
        axes = tuple(range(-link_axes, 0))
        power = abs2(links).mean(axes, keepdim=True) * _padding_factor(present, axes, links) * present
        powers.append(power.reshape(truth.shape))
        spread = power.where(power > 0, 1).sqrt() * (power > 0)  # A dead link has a finite gradient too.
        noise = spread * gaussian(links.shape, generator(seed, 5, stream)).to(truth)
        estimates[name] = (math.sqrt(1 - error) * links + math.sqrt(error) * noise).reshape(truth.shape)
    return channels.replace(
        estimate=channels.replace(estimate=None, **estimates),
        estimate_error=_variance(channels.wide, error, *powers) if known else None,
    )


def _present(links: Tensor, name: str, wide: bool) -> Tensor:
    """False for the entries of an antenna or an element that is zero on all its links, and so only fills the array."""
    used = links != 0
    if name == "bs_irs":
        return used.any(-1, keepdim=True) & used.any(-2, keepdim=True)
    return used.any((-3, -2) if wide else -2, keepdim=True).expand_as(used)


def _padding_factor(present: Tensor, axes: tuple[int, ...], like: Tensor) -> Tensor:
    """What turns a mean over all entries of some axes into the mean over those that are present."""
    share = present.to(like.real.dtype).mean(axes, keepdim=True)
    return share.where(share > 0, 1).reciprocal()


def _variance(wide: bool, error: float, direct: Tensor, bs_irs: Tensor, irs_ue: Tensor) -> Tensor:
    """The variance (S,B,K) of an entry of h − ĥ, from the mean power of each entry of the links.

    Reflected paths add up as under random phases. A link and its estimate have the correlation √(1−ε), and so a
    product of two links has 1 − ε. All antennas of a link have one power, but for those that only fill the array.
    """
    direct, bs_irs = direct.amax(-1), bs_irs.amax(-1)
    if wide:
        rows = (direct > 0).any(1).sum(-1).clamp_min(1)  # the antennas that each user has, (S,B,K)
        direct, bs_irs = direct.mean(1).sum(-1) / rows, bs_irs.mean(1)
        irs_ue = irs_ue.mean(1).sum(-2) / (irs_ue > 0).any((1, -1)).sum(-1, keepdim=True).clamp_min(1)
    reflected = ((irs_ue if irs_ue.ndim == 4 else irs_ue.unsqueeze(1)) * bs_irs.unsqueeze(2)).sum(3)
    return 2 * (1 - math.sqrt(1 - error)) * direct + 2 * error * reflected
