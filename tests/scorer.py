"""Rates and constraints straight from the signal model, in NumPy loops. It shares no code with the package."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

PASSIVE = {"kind": "passive"}


def _wide(channels, w):
    h, G, v, w = (x.numpy(force=True).astype(complex) for x in (channels.direct, channels.bs_irs, channels.irs_ue, w))
    if h.ndim == 4:
        h, G, v, w = h[:, None, :, :, None], G[:, None], v[:, None, ..., None, :], w[:, None, :, :, None]
    return h, G, np.broadcast_to(v if v.ndim == 6 else v[:, :, None], (*h.shape[:5], G.shape[3])), w


def _matrix(channels, phi, s, k):
    """Φ as user k sees it in draw s."""
    if phi is None:
        return np.zeros((channels.sizes.elements,) * 2)
    own = phi.numpy(force=True)[s].astype(complex)
    if own.ndim == 3:
        return scipy.linalg.block_diag(*own)
    return np.diag(own if own.ndim == 1 else own[int(channels.side[s, k])])


def rates(channels, w, phi, surface=PASSIVE, error=None):
    """(S,K) in bit/s/Hz. What leaks through an `error`, as variances or covariances, counts as noise."""
    h, G, v, w = _wide(channels, w)
    S, F, B, K, Nr, _ = h.shape
    result = np.zeros((S, K))
    for s, f, k in itertools.product(range(S), range(F), range(K)):
        Phi = _matrix(channels, phi, s, k)
        rows = [h[s, f, b, k].conj() + v[s, f, b, k].conj() @ Phi @ G[s, f, b] for b in range(B)]
        streams = [sum(rows[b] @ w[s, f, b, j].T for b in range(B)) for j in range(K)]
        noise = float(channels.noise[k]) * np.eye(Nr) + sum(a @ a.conj().T for j, a in enumerate(streams) if j != k)
        if surface["kind"] == "active":
            heard = v[s, f, 0, k].conj() @ Phi
            noise = noise + surface["noise"] * heard @ heard.conj().T
        for b in range(B) if error is not None else ():
            C = error[s, b, k].numpy(force=True)
            beams = w[s, f, b].reshape(-1, w.shape[-1])
            noise = (
                noise + np.eye(Nr) * np.trace(beams.conj() @ (C if C.ndim else C * np.eye(w.shape[-1])) @ beams.T).real
            )
        gain = streams[k].conj().T @ np.linalg.solve(noise, streams[k])
        result[s, k] += np.log2(1 + np.linalg.eigvalsh(gain)).sum() / F
    return result


def received(channels, w, phi):
    """(S,K) in watts."""
    h, G, v, w = _wide(channels, w)
    S, F, B, K, _, _ = h.shape
    result = np.zeros((S, K))
    for s, f, k, j in itertools.product(range(S), range(F), range(K), range(K)):
        rows = [
            h[s, f, b, k].conj() + v[s, f, b, k].conj() @ _matrix(channels, phi, s, k) @ G[s, f, b] for b in range(B)
        ]
        result[s, k] += (abs(sum(rows[b] @ w[s, f, b, j].T for b in range(B))) ** 2).sum()
    return result


def excesses(channels, w, phi, surface=PASSIVE):
    """By how much each constraint is broken at worst."""
    _, G, _, w = _wide(channels, w)
    sent = (abs(w) ** 2).sum((1, 3, 4))
    limited = sent / channels.antenna_power.numpy() if channels.power is None else sent.sum(2) / channels.power.numpy()
    found = {"power": limited.max() - 1}
    if channels.served is not None:
        found["served"] = float(w.swapaxes(1, 2).swapaxes(2, 3)[~channels.served.numpy()].any())
    if phi is None:
        return found
    phi, kind = phi.numpy(force=True).astype(complex), surface["kind"]
    if kind == "passive":
        found["modulus"] = abs(abs(phi) - 1).max()
    elif kind == "lossy":
        rise = ((np.sin(np.angle(phi) - surface["offset"]) + 1) / 2) ** surface["steepness"]
        found["modulus"] = abs(abs(phi) - surface["floor"] - (1 - surface["floor"]) * rise).max()
    elif kind == "star":
        found["energy"] = abs((abs(phi) ** 2).sum(1) - 1).max()
        found["coupling"] = surface["coupled"] * abs((phi[:, 0] * phi[:, 1].conj()).real).max()
    elif kind == "beyond-diagonal":
        assert phi.shape[2] == (surface["group"] or G.shape[3])
        found["unitary"] = abs(phi @ phi.conj().swapaxes(2, 3) - np.eye(phi.shape[2])).max()
        found["symmetric"] = surface["symmetric"] * abs(phi - phi.swapaxes(2, 3)).max()
    elif kind == "active":
        out = np.einsum("sm,sfbmn,sfbkdn->sfmkd", phi, G, w)
        own_noise = G.shape[1] * surface["noise"] * (abs(phi) ** 2).sum(1)
        found["surface"] = (((abs(out) ** 2).sum((1, 2, 3, 4)) + own_noise) / surface["power"]).max() - 1
    return found


def local_optimum(channels, solution, value, limits=None):
    """What SciPy's SLSQP makes of the first draw's design. `value` and `limits` ≥ 0 are functions of w and phi."""
    w, phi, count = solution.w[:1].detach(), solution.phi, solution.w[0].numel()
    free = np.ones(w.shape) if channels.served is None else channels.served[:1, :, :, None].numpy()

    def design(x):
        precoder = torch.tensor((x[:count] + 1j * x[count : 2 * count]).reshape(w.shape) * free)
        return precoder, None if phi is None else torch.tensor(np.exp(1j * x[2 * count :])[None])

    def slack(x):
        sent = design(x)[0].abs().square().sum((0, 2, 3)).numpy()
        return np.r_[1 - sent / channels.power.numpy(), limits(*design(x)) if limits else []]

    start = np.r_[w.real.flatten(), w.imag.flatten(), [] if phi is None else phi[0].angle()]
    options = {"constraints": {"type": "ineq", "fun": slack}, "options": {"maxiter": 15, "ftol": 1e-10}}
    found = scipy.optimize.minimize(lambda x: -value(*design(x)), start, method="SLSQP", **options)
    assert slack(found.x).min() > -1e-5
    return -found.fun
