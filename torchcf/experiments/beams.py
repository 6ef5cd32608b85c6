"""The beam patterns of a result, for arrays of a scenario's geometry."""

import math

import matplotlib.figure
import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.experiments.plots import Curve, Figure, Panel, cycled_looks, draw_figure
from torchcf.model.channels import Channels
from torchcf.model.geometry import steering
from torchcf.model.scenario import Scenario
from torchcf.settings import Natural, checked
from torchcf.solvers.solution import Solution
from torchcf.tensors import abs2

_ANGLES = torch.linspace(-90, 90, 721, dtype=torch.float64)
_DEPTH = 40
"""dB below the highest beam that are shown."""


def beam_pattern(
    solution: Solution,
    scenario: Scenario,
    channels: Channels | None = None,
    *,
    draw: int = 0,
    station: int = 0,
    surface: int = 0,
) -> matplotlib.figure.Figure:
    """Plot the power |a(α)^H w_k|² with which a BS sends each user's signal, against the angle α from broadside.

    Angles lie in the horizontal plane, and rise towards the array's axis y. Powers are in dB below the highest.

    Args:
        solution: the result.
        scenario: for the geometry alone: `antennas`, `elements`, their rows, and `spacing`.
        channels: those of a narrow result with a diagonal surface add a panel of what one surface reflects.
        draw: which draw, from 0.
        station: which BS.
        surface: which surface.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: if the scenario or the channels do not fit the result, or an index is out of range.

    Example:
        >>> from torchcf import solve
        >>> channels = Scenario().draw(1, seed=0)
        >>> len(beam_pattern(solve(channels), Scenario(), channels).axes)
        2
    """
    w = solution.w.detach().cpu().to(torch.complex128)
    w = w[_index("draw", draw, len(w))]
    w = w if w.ndim == 5 else w[None, :, :, None]  # (F,B,K,D,Nt)
    if w.shape[4] != scenario.antennas:
        raise InputError(f"the result has Nt = {w.shape[4]}, but the scenario has {scenario.antennas} antennas")
    own = w[:, _index("station", station, w.shape[1])]
    panels = [_panel(f"BS {station}", own, scenario.antenna_rows, scenario.spacing)]
    if channels is not None and solution.phi is not None:
        if (
            channels.wide
            or channels.cascaded is not None
            or solution.phi.ndim > 2
            or channels.direct.shape != solution.w.shape
        ):
            raise InputError(
                "a surface's pattern needs a diagonal surface, and this result's narrow channels, in two hops"
            )
        if channels.sizes.elements % scenario.elements:
            raise InputError(f"M = {channels.sizes.elements} is no number of surfaces of {scenario.elements} elements")
        lit = torch.einsum("bmn,bkn->km", channels.bs_irs[draw].detach().cpu().to(w), w[0, :, :, 0])
        parts = (lit * solution.phi[draw].detach().cpu()).split(scenario.elements, 1)
        reflected = parts[_index("surface", surface, len(parts))][None, :, None]
        panels.append(_panel(f"Surface {surface}", reflected, scenario.element_rows, scenario.spacing))
    return draw_figure(Figure("beams", "", panels), cycled_looks(panels[0].curves))


def _panel(title: str, signals: Tensor, rows: int, spacing: float) -> Panel:
    """Of the signals (F,K,D,n) at an array's n antennas."""
    angles = _ANGLES * math.pi / 180
    ways = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    powers = abs2(signals @ steering(ways, signals.shape[3], rows, spacing).mH).sum((0, 2))
    levels = (10 * (powers / powers.max()).log10()).nan_to_num(-_DEPTH).clamp_min(-_DEPTH)
    curves = {f"User {k}": Curve(_ANGLES.numpy(), level[:, None].numpy()) for k, level in enumerate(levels)}
    return Panel(title, "Angle from broadside (degrees)", "Power (dB)", curves, bands=False)


def _index(name: str, value: int, count: int) -> int:
    if (index := checked(name, value, Natural)) >= count:
        raise InputError(f"{name} is {index}, but there are {count}, counted from 0")
    return index
