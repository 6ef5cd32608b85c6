"""The form of every optimal precoder, which leaves B + 2K real numbers to search in place of B·K·Nt complex.

    w_k ∝ √p_k diag(μ)^-1 H^H (I + Λ H diag(μ)^-1 H^H)^-1 e_k

H is all BSs that serve user k side by side, μ is constant within a BS, and Λ is diagonal. The nulls are built
in, so θ can move without spoiling them.
"""

import torch
from torch import Tensor

from torchcf.tensors import NEGLIGIBLE, abs2, widen


def structured_precoder(h: Tensor, served: Tensor | None, x: Tensor) -> Tensor:
    """W (S,B,Nt,K) up to scale, for H (S,B,K,Nt) and x = (log μ, log p, log Λ/p), (S,B+2K).

    Λ is measured against p, so that one variable switches a user off.
    """
    _, stations, users, _ = h.shape
    h = widen(h)
    log_price, log_power, log_ratio = widen(x).split([stations, users, users], 1)
    price = stations * log_price.softmax(1).clamp_min(1e-10)
    log_share = log_power.log_softmax(1).clamp_min(-60)
    uplink = stations * (log_share + log_ratio.clamp_max(20)).exp()

    root = price.rsqrt()[:, :, None, None]
    scaled = h * root
    identity = torch.eye(users, dtype=h.dtype, device=h.device)
    if served is None:
        rows = scaled.transpose(1, 2).flatten(2)
        mix = torch.linalg.inv_ex(identity + uplink[:, :, None] * (rows @ rows.mH)).inverse
        beams = (rows.mH @ mix).unflatten(1, (stations, -1))
    else:
        grams = torch.einsum("sbj,sbkl->sjkl", served[:, :, 0].to(h.dtype), scaled @ scaled.mH)
        systems = identity + uplink[:, None, :, None] * grams
        mix = torch.linalg.solve_ex(systems, identity[:, :, None].expand(len(h), -1, -1, -1)).result
        beams = torch.einsum("sbkn,sjk->sbnj", scaled.conj(), mix[..., 0]) * served
    norms = abs2(beams).sum((1, 2))
    lengths = (0.5 * (log_share - torch.where(norms > NEGLIGIBLE**2, norms, 1).log())).exp()
    return beams * (root * lengths[:, None, None])
