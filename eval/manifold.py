"""The manifold baseline: pymanopt's conjugate gradient on θ and W together, one draw at a time.

It gets an analytic gradient, normalised units and the RZF start of the library.
"""

import math
from typing import Any

import numpy as np
import pymanopt
from numpy.typing import NDArray
from pymanopt.manifolds import ComplexCircle, Product, Sphere
from pymanopt.optimizers import ConjugateGradient

import torchcf
from torchcf.model.links import from_physical
from torchcf.model.problem import normalise

Array = NDArray[Any]


class Draw:
    """Minus the sum-rate of one draw, on circles for θ and a sphere for each W_b, which sends at full power."""

    def __init__(self, channels: torchcf.Channels) -> None:
        problem, start = normalise(channels), torchcf.RZF()(channels)
        self.direct = problem.direct[0].transpose(0, 1).flatten(1).numpy(force=True)  # (K,B·Nt)
        self.bs_irs = problem.bs_irs[0].transpose(0, 1).flatten(1).numpy(force=True)  # (M,B·Nt)
        self.irs_ue, self.weights = problem.irs_ue[0].numpy(force=True), problem.weights[0].numpy(force=True)
        w = from_physical(start.w, channels).reshape(problem.direct[0].mT.shape).contiguous().numpy(force=True)
        self.start = [start.theta[0].numpy(force=True), *w.view(float)]

    def cost(self, *point: Array) -> float:
        theta, *blocks = point
        power = abs(self._channel(theta) @ np.concatenate(blocks).view(complex)) ** 2
        total = power.sum(1) + 1
        return float(self.weights @ np.log2(1 - power.diagonal() / total))

    def gradient(self, *point: Array) -> list[Array]:
        theta, *blocks = point
        h, w = self._channel(theta), np.concatenate(blocks).view(complex)
        a = h @ w
        power = abs(a) ** 2
        total = power.sum(1, keepdims=True) + 1
        slope = (1 - np.eye(len(a))) / (total - power.diagonal()[:, None]) - 1 / total
        pull = 2 / math.log(2) * self.weights[:, None] * slope * a
        by_theta = (self.irs_ue * (pull.conj() @ (self.bs_irs @ w).T)).sum(0)
        return [by_theta, *(h.conj().T @ pull).view(float).reshape(len(blocks), *blocks[0].shape)]

    def solve(self, iterations: int, trace: bool = False) -> Array:
        """The last sum-rate or, with `trace`, that at the start and after each iteration."""
        theta, *blocks = self.start
        manifold = Product([ComplexCircle(len(theta)), *(Sphere(*block.shape) for block in blocks)])
        plain = pymanopt.function.numpy(manifold)
        cost, gradient = plain(lambda *x: self.cost(*x)), plain(lambda *x: self.gradient(*x))  # It takes no methods.
        problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        optimizer = ConjugateGradient(max_iterations=iterations + 1, verbosity=0, log_verbosity=int(trace))
        result = optimizer.run(problem, initial_point=self.start)
        if not trace:
            return -np.asarray(result.cost)
        costs = result.log["iterations"]["cost"]
        return -np.pad(costs, (0, iterations + 1 - len(costs)), "edge")

    def _channel(self, theta: Array) -> Array:
        return self.direct + (self.irs_ue * theta.conj()) @ self.bs_irs
