"""
The dual uplink from nothing
============================

We build the default solver, ``quasi-newton``, in about 80 lines of plain PyTorch, for one narrow network with a passive
surface. The manual derives it on :doc:`the page of the dual uplink </uplink>`, in the same four steps.
:doc:`The architecture </architecture>` points from each function here to the file that does the same in the engine.

The duality under several power limits is from Yu and Lan, "Transmitter Optimization for the Multi-Antenna Downlink With
Per-Antenna Power Constraints", IEEE Transactions on Signal Processing 55(6), 2007. They pose it for least power and for
capacity. We use it for the sum-rate of linear precoders, and so find a local optimum.

torchcf only draws the channels. We scale them so that every noise power and every power limit is 1.
"""

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcf

channels = torchcf.Scenario.preset("strong-irs").draw(1, seed=0, dtype=torch.complex128)
scale = (channels.power[0] / channels.noise[0]).sqrt()
direct, bs_irs = scale * channels.direct[0].conj(), scale * channels.bs_irs[0]
irs_ue = channels.irs_ue[0].conj()
stations, users, _ = direct.shape


def channel(angles: Tensor) -> Tensor:
    """H_b = h^H + v^H Φ G_b for all BSs, (B,K,Nt)."""
    return direct + (irs_ue * torch.exp(1j * angles)) @ bs_irs


def downlink_sum_rate(h: Tensor, w: Tensor) -> float:
    """The score of the precoders w (B,Nt,K), in bit/s/Hz."""
    powers = (h @ w).sum(0).abs().square()
    signal = powers.diagonal()
    return (1 + signal / (powers.sum(1) - signal + 1)).log2().sum().item()


# %%
# Steps 1 to 3: prices, and the uplink
# ------------------------------------
#
# Each BS has a price μ on its power, and the prices sum to 1. Now turn the network round. The users send with
# amplitudes T, whose squares sum to 1 too, and each BS hears a noise equal to its price. The best receiver is the MMSE
# filter. Its errors E give the rates, and need only one K×K matrix Γ of the channels. No precoder appears.


def uplink(h: Tensor, levels: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
    """T and E, where the users' powers are the softmax of `levels`."""
    t = torch.diag(levels.softmax(0).sqrt()).to(h)
    gram = (h @ h.mH / prices[:, None, None]).sum(0)
    return t, torch.linalg.inv(torch.eye(users) + t @ gram @ t)


def uplink_sum_rate(errors: Tensor) -> Tensor:
    return -errors.diagonal().real.log2().sum()


# %%
# Back to the downlink
# --------------------
#
# The MMSE filters point where the best precoders do. Dividing each by the root of its error gives it the right power.


def precoders(h: Tensor, t: Tensor, errors: Tensor, prices: Tensor) -> Tensor:
    """W, scaled so that the BSs' powers, weighted by their prices, sum to 1."""
    w = h.mH @ (t @ errors / errors.diagonal().real.sqrt()) / prices[:, None, None]
    return w / (prices @ w.abs().square().sum((1, 2))).sqrt()


# %%
# Step 4: the saddle point
# ------------------------
#
# A round raises the uplink's sum-rate in the phases and in the users' powers, by L-BFGS. Then each BS that would send
# too much raises its price. Until the prices are right some BS is over its limit, so we scale each to its limit.

angles = torch.zeros(bs_irs.shape[1], dtype=torch.float64, requires_grad=True)
levels = torch.zeros(users, dtype=torch.float64, requires_grad=True)
prices = torch.full((stations,), 1 / stations, dtype=torch.float64)
optimizer = torch.optim.LBFGS(
    [angles, levels], max_iter=3, max_eval=20, line_search_fn="strong_wolfe"
)


def loss() -> Tensor:
    optimizer.zero_grad()
    value = -uplink_sum_rate(uplink(channel(angles), levels, prices)[1])
    value.backward()
    return value


uplink_rates, downlink_rates = [], []
for _ in range(25):
    optimizer.step(loss)
    with torch.no_grad():
        h = channel(angles)
        t, errors = uplink(h, levels, prices)
        w = precoders(h, t, errors, prices)
        norms = w.flatten(1).norm(dim=1)
        prices = prices * norms / (prices @ norms)
        w = w / norms[:, None, None]
    uplink_rates.append(uplink_sum_rate(errors).item())
    downlink_rates.append(downlink_sum_rate(h, w))

# %%
# The two rates meet
# ------------------
#
# That is the duality. The engine starts from better phases, and needs no autograd, since the gradients have closed
# forms. It may end at another local optimum.

engine = torchcf.QuasiNewton()(channels).sum_rate.item()
figure = Figure((5, 3.2), layout="constrained")
axes = figure.subplots()
axes.plot(range(1, 26), uplink_rates, "o-", label="Uplink")
axes.plot(range(1, 26), downlink_rates, ".-", label="Downlink, within the limits")
axes.axhline(engine, color="black", linestyle=":", label="QuasiNewton")
axes.set(xlabel="Round", ylabel="Sum-rate (bit/s/Hz)")
axes.legend()
figure.savefig("dual_uplink.png", dpi=150)
