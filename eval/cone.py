"""Least power with no surface as a second-order cone program, solved by cvxpy: the global optimum."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from torchcf import Channels


class ConeProgram:
    """For narrow channels of one size. It is compiled once, and each draw only sets its parameters.

    Attributes:
        rows: the real and imaginary parts of h^H over the noise amplitude, in units of the highest limit.
    """

    def __init__(self, channels: Channels, sinrs: ArrayLike) -> None:
        _, stations, users, antennas, _ = channels.sizes
        self.channels, self.unit = channels, channels.power.max().item()
        self.rows = [cp.Parameter((users, stations * antennas)) for _ in range(2)]
        self.w = real, imaginary = [cp.Variable((stations * antennas, users)) for _ in range(2)]
        received = self.rows[0] @ real - self.rows[1] @ imaginary, self.rows[0] @ imaginary + self.rows[1] @ real

        # With a_kk real, SINR_k ≥ γ_k says √(1 + 1/γ_k) a_kk ≥ ‖(a_k1, …, a_kK, 1)‖.
        own = cp.multiply(np.sqrt(1 + 1 / np.broadcast_to(sinrs, users)), cp.reshape(cp.diag(received[0]), users, "C"))
        constraints: list[cp.Constraint] = [cp.SOC(own, cp.hstack([*received, np.ones((users, 1))]), axis=1)]
        both = cp.hstack([real, imaginary])
        for b, power in enumerate(channels.power.tolist()):
            constraints.append(cp.norm(both[b * antennas : (b + 1) * antennas], "fro") <= (power / self.unit) ** 0.5)
        self.problem = cp.Problem(cp.Minimize(cp.norm(both, "fro")), constraints)

    def parameters(self, direct: Any) -> list[Any]:
        """The values of `rows` for the links (…,B,K,Nt), as tensors."""
        rows = direct.conj().transpose(-3, -2).flatten(-2) * (self.unit / self.channels.noise).sqrt()[:, None]
        return [rows.real, rows.imag]

    def watts(self, draw: int) -> float:
        """Infinite if the targets cannot be met."""
        for parameter, value in zip(self.rows, self.parameters(self.channels.direct[draw]), strict=True):
            parameter.value = value.numpy(force=True)
        return self.unit * self.problem.solve(cp.CLARABEL) ** 2


class Relaxation:
    """Least power under SINR targets, caps and floors, with a covariance in place of each beam: a lower bound.

    A receiver with no target may get a beam of its own, if `own_beams` allows it.
    """

    def __init__(
        self, channels: Channels, sinrs: ArrayLike, caps: ArrayLike, floors: ArrayLike, own_beams: bool
    ) -> None:
        self.channels, self.own_beams = channels, own_beams
        self.sinrs, self.caps, self.floors = (np.asarray(x, float) for x in (sinrs, caps, floors))

    def watts(self, draw: int) -> float:
        """Infinite if the constraints cannot be met."""
        channels, (_, stations, _, antennas, _) = self.channels, self.channels.sizes
        noise, limits = channels.noise.numpy(), channels.power.numpy()
        rows = channels.direct[draw].transpose(0, 1).flatten(1).numpy(force=True) / np.sqrt(noise)[:, None]
        unit, users = 1 / np.mean(abs(rows) ** 2), np.flatnonzero(self.sinrs)  # Watts at which the numbers are near 1.
        beams = [cp.Variable((stations * antennas,) * 2, hermitian=True) for _ in range(len(users) + self.own_beams)]
        whole: Any = sum(beams)

        def heard(k: int | np.integer, covariance: Any) -> Any:
            return unit * cp.real(rows[k].conj() @ covariance @ rows[k])

        constraints = [beam >> 0 for beam in beams]
        constraints += [
            (1 + 1 / self.sinrs[k]) * heard(k, x) >= heard(k, whole) + 1 for k, x in zip(users, beams, strict=False)
        ]
        constraints += [heard(k, whole) <= self.caps[k] / noise[k] for k in np.flatnonzero(np.isfinite(self.caps))]
        constraints += [heard(k, whole) >= self.floors[k] / noise[k] for k in np.flatnonzero(self.floors)]
        sent = cp.real(cp.diag(whole))
        constraints += [
            cp.sum(sent[b * antennas : (b + 1) * antennas]) <= limit / unit for b, limit in enumerate(limits)
        ]
        return unit * cp.Problem(cp.Minimize(cp.sum(sent)), constraints).solve(cp.CLARABEL)
