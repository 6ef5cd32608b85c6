"""What a caller may bring to a solve beside the channels: phases to keep, and an earlier result to go on from."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.arguments import as_tensor
from torchcf.model.audit import TOLERANCE, off_grid
from torchcf.model.channels import Channels
from torchcf.model.links import Links, from_physical, precoder_shape
from torchcf.model.surfaces import Passive, Surface
from torchcf.model.surfaces.base import quantize
from torchcf.model.tunable import Tunable
from torchcf.model.tuned import Tuning
from torchcf.model.wirings import wiring_of
from torchcf.solvers.solution import Dual, Solution
from torchcf.tensors import generator, phasor, repeated, tree_map, uniform

_PHASE_STREAM = 0  # The random starts take the streams from 1 on.


class Warm(NamedTuple):
    """An earlier result in the units of `Links`."""

    w: Tensor
    phi: Tensor | None
    dual: Dual | None


class Given(NamedTuple):
    phi: Tensor | None = None  # coefficients to keep
    warm: Warm | None = None
    tuning: Tuning | None = None  # of a `Tunable`


def random_phases(channels: Channels, seed: int, bits: int | None = None, surface: Surface | None = None) -> Tensor:
    """θ (S,M), uniform on the circle or on its grid. A seed gives the same on every device. A drop has one setting.

    On a `surface` that amplifies, all elements get the gain with which it starts.
    """
    turns = repeated(
        uniform(channels.drops, channels.sizes.elements, source=generator(seed, _PHASE_STREAM)), len(channels)
    )
    theta = quantize(phasor(2 * torch.pi * turns.double()), bits).to(channels.direct)
    return surface._first_coefficients(Links.of(channels), theta) if surface and surface.amplifies else theta


def kept_coefficients(channels: Channels, theta: Any, surface: Surface, bits: int | None) -> Tensor:
    """φ for given θ: conj(θ) itself if the surface can apply it, and otherwise what it applies at those phases."""
    (draws, _, _, _, elements), wired = channels.sizes, surface.shape(channels)
    theta = as_tensor("theta", theta)
    if channels.realizations > 1 and theta.shape[1:] in (wired, (elements,)) and len(theta) == channels.drops:
        theta = theta if theta.shape == wired else repeated(theta, draws)
    # With two draws, (2,M) could also be the two sides of one STAR surface. Those cannot both have the modulus 1.
    phases = theta.shape == (draws, elements) and (theta.is_meta or (theta.abs() - 1).abs().max() <= TOLERANCE)
    shapes = [(elements,)] if phases else [wired, (elements,)]
    if (shape := next((s for s in shapes if theta.shape in (s, (1, *s), (draws, *s))), None)) is None:
        also = f", or the conjugate of this surface's phi, {(draws, *wired)}" * (len(wired) > 1)
        raise InputError(f"theta has shape {tuple(theta.shape)}, but must be (S,M) = {(draws, elements)} or (M){also}")
    phi = theta.to(channels.direct).conj().resolve_conj().expand(draws, *shape)
    if len(shape) < len(wired):
        return surface.coefficients(surface.start(kept_coefficients(channels, theta, Passive(), None))).to(phi)
    if phi.is_meta:
        return phi
    if bits and off_grid(phi, bits).max() > TOLERANCE:
        raise InputError(f"theta is off the {bits}-bit grid: round it first, or leave bits out")
    limits = surface.violations(phi)
    if surface.amplifies:
        links = Links.of(channels)
        limits |= surface.power_excess(links, 0 * links.direct.mT, phi)
    broken = [f"{what} by up to {excess.max():.3g}" for what, excess in limits.items() if not excess.max() <= TOLERANCE]
    if limits and not broken:
        return phi
    if len(shape) > 1 or surface.amplifies:
        if broken:
            raise InputError(f"the surface {surface.name} cannot apply the given theta: {broken[0]}")
        return phi
    if (off := (phi.abs() - 1).abs().max()) > TOLERANCE:
        mend = "divide it by its modulus" if theta.is_complex() else "if it holds angles, pass exp(1j * theta)"
        raise InputError(f"|theta| differs from 1 by up to {off:.3g}: {mend}")
    return surface.coefficients(surface.start(phi)).to(phi)


def with_tuning(given: Given, network: Tunable, warm: Solution | None) -> Given:
    """With the function and the data of a `Tunable`. A `warm` result with no variables stands for its start."""
    tuning = network._tuning()
    if warm is None or given.warm is None:
        return given._replace(tuning=tuning)
    variables = tuning.start if warm.variables is None else network._fitting("the warm variables", warm.variables)
    return Given(None, given.warm._replace(phi=tuning.offsets(variables.detach()).to(given.warm.w)), tuning)


def earlier_result(channels: Channels, warm: Any, needs_phases: bool, streams: int) -> Warm:
    """`warm`, once it is seen to fit the channels. No gradient goes back into it."""
    if not isinstance(warm, Solution):
        raise InputError(f"warm must be a Solution, not {type(warm).__name__}: see load_solution")
    if warm.w.shape != (shape := precoder_shape(channels, streams)):
        raise InputError(f"the warm result has a w of shape {tuple(warm.w.shape)}, but these channels need {shape}")
    phi = warm.phi if warm.theta is None else warm.theta.conj()
    if needs_phases:
        elements = 0 if phi is None else wiring_of(phi.shape[1:]).elements(phi.shape[1:])
        if elements != channels.sizes.elements:
            raise InputError(f"the warm result has M = {elements} elements, but the channels {channels.sizes.elements}")
    like = channels.direct
    phi = as_tensor("the warm phases", phi).detach().to(like).resolve_conj() if needs_phases else None
    dual = tree_map(lambda x: as_tensor("the warm state", x).to(like.device, torch.float64), warm.dual)
    return Warm(from_physical(as_tensor("the warm w", warm.w).detach().to(like), channels), phi, dual)
