"""The W step: least squares under one BS's power limit."""

import torch
from torch import Tensor

from torchcf.tensors import NEGLIGIBLE, abs2, energy, to_double

_NEWTON_STEPS = {torch.complex64: 2, torch.complex128: 3}
"""From the grids' few per cent, each step squares the error: these reach the rounding error of each precision."""
_GRIDS = tuple(torch.linspace(0, share, 33, dtype=torch.float64, device="cpu") for share in (1, 1 / 32))
_COLD_STEPS = 8  # for each Newton step that would follow the grids


class Ridge:
    """W(μ) = (F^H F + μ I)^-1 F^H T for F (S,K,Nt) and T (S,K,K), worked in min(K, Nt) dimensions."""

    def __init__(self, factor: Tensor, target: Tensor) -> None:
        factor, target = to_double(factor), to_double(target)
        self.adjoint = factor.conj_physical().mT
        self.wide = factor.shape[1] <= factor.shape[2]
        self.gram = torch.bmm(factor, self.adjoint) if self.wide else torch.bmm(self.adjoint, factor)
        self.right = target if self.wide else torch.bmm(self.adjoint, target)
        self.identity = torch.eye(self.gram.shape[1], dtype=factor.dtype, device=factor.device)
        trace = self.gram.detach().diagonal(dim1=1, dim2=2).real.sum(1).view(-1, 1, 1)
        # The least μ that rounding cannot swallow. It stands for μ = 0, and picks the W of least norm.
        self.floor = torch.where(trace > NEGLIGIBLE**2, 256 * torch.finfo(trace.dtype).eps * trace, 1)

    def solve(self, mu: Tensor, power: int = 1) -> list[Tensor]:
        """W(μ) and, with `power` 2, −dW/dμ as well."""
        shifted, solved = torch.addcmul(self.gram, mu, self.identity), [self.right]
        for _ in range(power):
            solved.append(torch.linalg.solve_ex(shifted, solved[-1]).result)
        return [torch.bmm(self.adjoint, x) if self.wide else x for x in solved[1:]]


def precoder_step(factor: Tensor, target: Tensor) -> Tensor:
    """The W (S,Nt,K) that minimises ‖T − F W‖² subject to ‖W‖² ≤ 1.

    With F = diag(ξ*) H_b and T = diag(c) − diag(ξ*) (a − H_b W_b), that is the minimum of f over W_b.
    """
    ridge = Ridge(factor, target)
    with torch.no_grad():
        search = multiplier_by_spectrum if factor.is_cpu else multiplier_by_solves
        mu = search(ridge, _NEWTON_STEPS[factor.dtype])
    if factor.requires_grad or target.requires_grad:
        # One Newton step, of length 0 at the root, gives the implicit gradient through μ.
        w, slope = ridge.solve(mu, 2)
        active = mu > ridge.floor
        excess = energy(w)
        shift = (excess - excess.detach()) / torch.where(active, 2 * _inner(w, slope).detach(), 1)
        w = w - torch.where(active, shift, 0) * slope.detach()
    else:
        (w,) = ridge.solve(mu)
    return (w * energy(w).detach().clamp_min(1).rsqrt()).to(factor.dtype)


def multiplier_by_spectrum(ridge: Ridge, steps: int) -> Tensor:
    """The least μ (S,1,1) with ‖W(μ)‖ ≤ 1. One eigendecomposition makes each value of ‖W(μ)‖ a sum.

    Newton's method creeps where ‖W(μ)‖ has a plateau near 1, as it has when a user fades out. So two geometric
    grids first bring μ to within a few per cent.
    """
    values, vectors = torch.linalg.eigh(ridge.gram)
    loads = abs2(torch.bmm(vectors.mH, ridge.right)).sum(2, keepdim=True)
    if ridge.wide:  # These norms are the eigenvalues again, and stay accurate near 0.
        values = abs2(torch.bmm(ridge.adjoint, vectors)).sum(1).unsqueeze(2)
        loads = loads * values
    else:
        values = values.clamp_min(0).unsqueeze(2)
    mu, loads = (loads.sqrt() - values).amax(1, keepdim=True).maximum(ridge.floor), loads.mT
    span = loads.sum(2, keepdim=True).sqrt() / mu
    for exponents in _GRIDS:
        grid = mu * span.pow(exponents)
        mu = torch.where(torch.bmm(loads, (values + grid).pow_(-2)) > 1, grid, mu).amax(2, keepdim=True)
    for _ in range(steps):
        inverse = (values + mu).reciprocal_()
        square = inverse * inverse
        mu = _newton(mu, torch.bmm(loads, square), torch.bmm(loads, square * inverse), ridge.floor)
    return mu


def multiplier_by_solves(ridge: Ridge, steps: int) -> Tensor:
    """The same μ from linear solves alone, because `eigh` makes an accelerator wait for its host."""
    mu = ridge.floor
    for _ in range(_COLD_STEPS * steps):
        w, slope = ridge.solve(mu, 2)
        mu = _newton(mu, energy(w), _inner(w, slope), ridge.floor)
    return mu


def _newton(mu: Tensor, power: Tensor, decline: Tensor, floor: Tensor) -> Tensor:
    """Newton's step on 1/‖W(μ)‖ = 1, which is nearly linear. `decline` is −½ d‖W‖²/dμ."""
    # fmax drops the 0/0 of a BS that has nothing to send.
    return torch.addcdiv(mu, torch.addcmul(power, power, power.sqrt(), value=-1), decline, value=-1).fmax(floor)


def _inner(x: Tensor, y: Tensor) -> Tensor:
    return (x.conj() * y).real.sum((1, 2), keepdim=True)
