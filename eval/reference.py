"""Algorithm 1 written out literally, one draw at a time: dense Z and A_b, and μ by bisection.

It shares no code with the package. Tests compare the two round by round, and the benchmark times both.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

Array = Any  # NumPy's, of any shape


def sgn(z: Array) -> Array:
    return np.exp(1j * np.angle(z))


def edges_of(graph: Any, B: int) -> list[tuple[int, ...]]:
    if not isinstance(graph, str):
        return sorted(tuple(sorted(edge)) for edge in graph)
    joined = {
        "path": lambda b, c: c == b + 1,
        "ring": lambda b, c: c == b + 1 or (b, c) == (0, B - 1),
        "star": lambda b, c: b == 0,
        "complete": lambda b, c: True,
    }[graph]
    return [(b, c) for b in range(B) for c in range(b + 1, B) if joined(b, c)]


def sinr(a: Array) -> Array:
    power = abs(a) ** 2
    return np.diag(power) / ((power - np.diag(np.diag(power))).sum(1) + 1)


def limited_precoder(Phi: Array, Omega: Array) -> Array:
    """(Φ + μI)^-1 Ω for the least μ ≥ 0 that meets the unit power limit."""
    W = np.linalg.pinv(Phi, rtol=1e-12, hermitian=True) @ Omega
    if np.linalg.norm(W) <= 1:
        return W
    low, high, identity = 0.0, float(np.linalg.norm(Omega)), np.eye(len(Phi))
    while high - low > 1e-11 * high:
        mu = (low + high) / 2
        W = np.linalg.solve(Phi + mu * identity, Omega)
        low, high = (mu, high) if np.vdot(W, W).real > 1 else (low, mu)
    return W


def admm(
    direct: Array, bs_irs: Array, irs_ue: Array, power: Array, noise: Array, weights: Array, served: Array = None, *,
    rounds: int, mm_steps: int = 10, rho: Any = "auto", graph: Any = "ring", dual: str = "round", start: str = "mrt",
    curvature: str = "bound", bits: int | None = None,
) -> Iterator[tuple[Array, ...]]:  # fmt: skip
    """Yield (w in √W, θ, sum-rate, residual) at the start and after each round. `bits` projects as in the paper."""
    (B, K, _), M = direct.shape, bs_irs.shape[1]
    h = direct * np.sqrt(power)[:, None, None] / np.sqrt(noise)[:, None]
    G = bs_irs * np.sqrt(power)[:, None, None]
    v = np.broadcast_to(irs_ue / np.sqrt(noise)[:, None], (B, K, M))
    served = np.ones((B, K)) if served is None else served

    edges = edges_of(graph, B)
    incidence = np.array([[(b == first) - (b == second) for b in range(B)] for first, second in edges])
    A = [np.kron(incidence.reshape(-1, B)[:, [b]], np.eye(M)).astype(complex) for b in range(B)]
    later_end = np.repeat([second for _, second in edges], M)

    def H(b: int, theta: Array) -> Array:
        return h[b].conj() + (theta * v[b]).conj() @ G[b]

    def project(theta: Array) -> Array:
        return theta if bits is None else np.exp(2j * np.pi / 2**bits * np.round(np.angle(theta) * 2**bits / 2 / np.pi))

    def auxiliaries(a: Array) -> tuple[Array, Array]:
        c = np.sqrt(weights * (1 + sinr(a)))
        return c, c * np.diag(a) / ((abs(a) ** 2).sum(1) + 1)

    def quadratic(b: int, xi: Array) -> tuple[Array, Array, Array]:
        """x[k,j], Z and ζ."""
        beams = G[b] @ W[b]
        x = v[b].conj()[:, None] * beams.T
        rows = (abs(xi)[:, None, None] * x).reshape(K * K, M)
        Z = rows.T @ rows.conj()
        if curvature == "exact":
            return x, Z, np.linalg.eigvalsh(Z)[-1]
        heard = abs(xi)[:, None] * v[b]
        heard = heard / np.linalg.norm(heard, axis=0)
        return x, Z, np.diag(Z).real * (np.linalg.eigvalsh(heard @ heard.conj().T) ** 4).sum() ** 0.25

    def report() -> tuple[Array, ...]:
        deployed = project(sgn(sum(thetas) + (1e-3 * B * thetas[0] if bits else 0)))
        rate = weights @ np.log2(1 + sinr(sum(H(b, deployed) @ W[b] for b in range(B))))
        return np.stack(W).swapaxes(1, 2) * np.sqrt(power)[:, None, None], deployed, rate, rms(t)

    def rms(x: Array) -> Array:
        return np.linalg.norm(x) / np.sqrt(max(len(x), 1))

    theta = np.ones(M, complex)
    for _ in range(0 if start == "ones" else 10):
        theta = sgn(sum((v[b].conj().T * (G[b] @ H(b, theta).conj().T)) @ served[b] for b in range(B)))
    thetas = [project(theta)] * B
    W = [H(b, thetas[b]).conj().T * served[b] for b in range(B)]
    W = [w / np.linalg.norm(w) for w in W]
    a, t = sum(H(b, thetas[b]) @ W[b] for b in range(B)), np.zeros(len(edges) * M, complex)
    duals = np.zeros((B, len(t)), complex)
    zetas, move = [np.mean(quadratic(b, auxiliaries(a)[1])[2]) for b in range(B)], 0.0
    yield report()

    for index in range(rounds):
        if rho != "auto":
            penalty = np.atleast_1d(rho)[: index + 1][-1]
        elif index == 0:
            penalty = 0.03 * np.mean(zetas)
        else:
            factor = np.clip(((rms(t) ** 2 + 1e-12) / ((0.3 * move) ** 2 + 1e-12)) ** 0.25, 0.5, 2)
            penalty = np.clip(penalty * factor, 0.001 * np.mean(zetas), np.mean(zetas))
        for b in range(B):
            c, xi = auxiliaries(a)
            Hb, D = H(b, thetas[b]), np.diag(abs(xi) ** 2)
            others = a - Hb @ W[b]
            W[b] = limited_precoder(Hb.conj().T @ D @ Hb, Hb.conj().T @ (np.diag(c * xi) - D @ others) * served[b])

            x, Z, zeta = quadratic(b, xi)
            s = others + h[b].conj() @ W[b]
            t_b = t - A[b] @ thetas[b]
            q = (np.diag(c * xi) - D @ s).conj().ravel() @ x.reshape(K * K, M) - A[b].T @ (penalty * t_b + duals[b]) / 2
            theta = thetas[b]
            for _ in range(mm_steps):
                theta = zeta * theta - Z @ theta + q
                theta /= abs(theta)
            theta = project(theta)

            move = rms(theta - thetas[0]) if b == 0 else move
            thetas[b], zetas[b] = theta, np.mean(zeta)
            a, t = s + x @ theta.conj(), t_b + A[b] @ theta
            if dual == "printed":
                duals[b] += penalty * t
            else:
                duals += penalty * t * (later_end == b)
        yield report()


def arrays(channels: Any, draw: int) -> tuple[Array, ...]:
    """The positional arguments of `admm` for one draw of a `Channels`."""
    links = [x[draw].numpy().astype(complex) for x in (channels.direct, channels.bs_irs, channels.irs_ue)]
    vectors = [x.numpy().astype(float) for x in (channels.power, channels.noise, channels.weights)]
    return *links, *vectors, None if channels.served is None else channels.served[draw].numpy()
