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
