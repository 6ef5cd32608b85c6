"""The five precoders of Demir, Björnson and Sanguinetti's book, with its heuristic powers."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchcf.errors import InputError
from torchcf.model.channels import Channels
from torchcf.model.links import Links
from torchcf.model.objectives import SumRate
from torchcf.solvers.drops.base import DropSolver, common_phases, for_each_realization
from torchcf.solvers.drops.moments import Drop, as_precoders, mean_powers
from torchcf.solvers.drops.sharing import ShareAll, joint_filters, local_filters
from torchcf.solvers.loop import Run
from torchcf.solvers.solution import Design
from torchcf.solvers.uplink.mmse import USER_POWER
from torchcf.tensors import NEGLIGIBLE, to_double

_TINY = NEGLIGIBLE**4
"""Keeps 0/0 at 0 for a link that is not served."""


@dataclass(eq=False, kw_only=True)
class Textbook(DropSolver):
    r"""The baselines of the cell-free book, whose power limits hold in the mean over a drop.

    .. math:: v_k = \Big(\sum_i (\hat h_i \hat h_i^H + C_i) + I/p\Big)^{-1} \hat h_k

    Here p is half of a BS's limit. Each direction is scaled to a mean power that follows from the links' mean gains.
    A surface takes the one setting that raises the total channel gain of the drop.

    Args:
        precoder: "mr" is the estimate itself. In "lp-mmse" and "l-mmse" each BS is alone, and sums over the users that
            it serves, or over all. "p-mmse" and "mmse" use the user's whole cluster, and sum over the users who share
            a BS with it, or over all.

    Raises:
        InputError: if an option is unknown, is out of range, or does not go with another.

    Example:
        >>> from torchcf import Scenario
        >>> Textbook(precoder="mr")(Scenario(surfaces=0, realizations=50).draw(3, seed=0)).hardening_rates.shape
        torch.Size([3, 4])
    """

    name: ClassVar[str] = "textbook"

    precoder: Literal["mr", "lp-mmse", "l-mmse", "p-mmse", "mmse"] = "mmse"

    def _check_options(self) -> None:
        if type(self.objective) is not SumRate:
            raise InputError(f"textbook maximises nothing: give the objective {self.objective.name} to team alone")
        super()._check_options()

    def _fixed_design(self, links: Links, run: Run) -> Design:
        phi = common_phases(links)
        drop = Drop.of(links, phi)
        gains, symbols = _mean_gains(drop, run.drop[0], self.irs) * drop.served, 0
        if self.precoder in ("p-mmse", "mmse"):
            directions, symbols = self._joint_directions(drop), ShareAll(drop.served).symbols(links.antennas)
            scales = _joint_scales(gains, mean_powers(directions), drop.served)
        else:
            directions = self._local_directions(drop)
            shares = gains.sqrt() / (gains.sqrt().sum(1, keepdim=True) + _TINY)
            scales = (shares / (mean_powers(directions) + _TINY)).sqrt()
        w = as_precoders(directions * scales[:, None, None]).to(links.direct)
        design = Design.of(w[None], phi.conj_physical().to(w), symbols=torch.tensor([symbols], device=w.device))
        return for_each_realization(design, len(w))

    def _local_directions(self, drop: Drop) -> Tensor:
        if self.precoder == "mr":
            return drop.channels
        heard = drop.served if self.precoder == "lp-mmse" else drop.weights > 0
        whitener, whitened = _uplink(drop, heard)
        return whitener.mH.unsqueeze(1) @ local_filters(whitened)

    def _joint_directions(self, drop: Drop) -> Tensor:
        directions = torch.zeros_like(drop.channels)
        for stations, users in ShareAll(drop.served).groups():
            heard = drop.served[stations].any(0) if self.precoder == "p-mmse" else drop.weights > 0
            cluster = drop._replace(channels=drop.channels[stations], errors=drop.errors[stations])
            whitener, whitened = _uplink(cluster, heard)
            own = whitener.mH.unsqueeze(1) @ joint_filters(whitened, users)
            directions[stations.unsqueeze(1), :, :, users] = own.movedim(3, 1)
        return directions


def _uplink(drop: Drop, heard: Tensor) -> tuple[Tensor, Tensor]:
    """The whitener and Y of the book's uplink, in which only the users who are `heard` (K) or (B,K) send."""
    powers = USER_POWER * heard.double()
    whitener = drop.whitener(powers, powers.new_ones(len(drop.errors)))
    return whitener, drop.whitened(whitener, powers)


def _mean_gains(drop: Drop, channels: Channels, with_irs: bool) -> Tensor:
    """β (B,K) up to one factor: from the `covariance` if that describes the whole channel, and else from the drop."""
    if channels.covariance is None or (with_irs and channels.sizes.elements):
        exists = (drop.channels != 0).any((1, 3)).unsqueeze(1)  # A zero-filled antenna has no error.
        return mean_powers(drop.channels) + (drop.errors.diagonal(0, 2, 3).real * exists).sum(2)
    gains = to_double(channels.covariance).diagonal(0, -2, -1).real.sum(-1).view(drop.served.shape)
    return (
        gains * channels.power.reshape(-1, len(gains))[0].unsqueeze(1) / channels.noise.reshape(-1, gains.shape[1])[0]
    )


def _joint_scales(gains: Tensor, powers: Tensor, served: Tensor) -> Tensor:
    """The factors (1,K) of the book's fractional power allocation, which keeps every BS within its limit.

    With g_k the gain of user k's cluster, and s_k the largest share of its power at one BS, the user gets (g_k s_k)^-½,
    over the largest Σ_i (s_i/g_i)^½ at any of its BSs.
    """
    gain, total = gains.sum(0) + _TINY, powers.sum(0) + _TINY
    share = powers.amax(0) / total
    loads = (served * (share / gain).sqrt()).sum(1, keepdim=True)
    allotted = served.any(0) / ((gain * share).sqrt() * (served * loads).amax(0) + _TINY)
    return (allotted / total).sqrt().unsqueeze(0)
