"""
Gradients through the solver
============================

The solver is a layer: the rate that it reaches has a gradient in whatever made its input.

Placing the base stations
-------------------------

Users gather in a disc, and masts may stand anywhere at least 40 m from its centre. Each step draws new users and
fading, solves, and moves the masts uphill.
"""

import warnings

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor, nn

import torchcf

# The solver warns of each draw whose gradient is only roughly right. Stochastic ascent can bear a few of those.
warnings.simplefilter("ignore", torchcf.GradientWarning)
scenario, solver = torchcf.Scenario.preset("strong-irs", stations=3, antennas=2), torchcf.QuasiNewton(tolerance=1e-6)
sites = torch.tensor([[0.0, 0.0], [10.0, 0.0], [0.0, 15.0]], requires_grad=True)
optimizer, path = torch.optim.Adam([sites], lr=4, betas=(0.7, 0.9), maximize=True), [sites.detach().clone()]
for step in range(30):
    optimizer.zero_grad()
    solver(scenario.draw(16, seed=1 + step, station_sites=sites, dtype=torch.complex128)).sum_rate.mean().backward()
    optimizer.step()
    with torch.no_grad():
        sites.copy_(50 + (sites - 50) * (40 / (sites - 50).norm(dim=1, keepdim=True)).clamp_min(1))
    path.append(sites.detach().clone())

before, after = (solver(scenario.draw(128, seed=0, station_sites=x)).sum_rate.mean() for x in (path[0], path[-1]))
figure = Figure((4.5, 4), layout="constrained")
axes = figure.subplots(subplot_kw={"aspect": 1, "xlabel": "x (m)", "ylabel": "y (m)"})
axes.add_patch(Circle((50, 50), 25, color="0.9", label="Users and surfaces"))
axes.plot(*torch.stack(path).unbind(2), ".-")
axes.plot(*path[-1].T, "k^", label="Last sites")
axes.set_title(f"From {before:.1f} to {after:.1f} bit/s/Hz")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("placement.png", dpi=150)

# %%
# A denoiser, trained on the rate
# -------------------------------
#
# The solver sees noisy channels. A small network first scales the singular values of each link. One copy learns to
# lower the squared error, and another to raise the rate on the true channels, through the solver. Both get the same
# draws.

LINKS = ("direct", "bs_irs", "irs_ue")
scenario = scenario.replace(antennas=4, users=3, surfaces=1, rician_factor=10, power="10 dBm", csi_error=0.2)


def denoised(network: nn.Module, channels: torchcf.Channels) -> torchcf.Channels:
    estimate, links = channels.estimate or channels, {}
    for kind, name in zip(torch.eye(3, dtype=torch.float64), LINKS, strict=True):
        left, values, right = torch.linalg.svd(getattr(estimate, name), full_matrices=False)
        features = torch.cat([(values / values.mean(-1, keepdim=True))[..., None], kind.expand(*values.shape, 3)], -1)
        links[name] = left @ (right * values[..., None] * network(features).exp())
    return channels.replace(estimate=estimate.replace(**links))


def squared_error(channels: torchcf.Channels) -> Tensor:
    pairs = ((getattr(channels.estimate, name), getattr(channels, name)) for name in LINKS)
    return torch.stack([(x - true).abs().square().mean() / true.abs().square().mean() for x, true in pairs]).mean()


losses = {"Squared error": squared_error, "Rate": lambda channels: -solver(channels).sum_rate.mean()}
tests = {"No denoiser": scenario.draw(512, seed=0, dtype=torch.complex128)}
for name, loss in losses.items():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    for step in range(60):
        optimizer.zero_grad()
        loss(denoised(network, scenario.draw(16, seed=1 + step, dtype=torch.complex128))).backward()
        optimizer.step()
    tests[name] = denoised(network.requires_grad_(False), tests["No denoiser"])

# %%
# Here the squared error is the better loss, and it needs no solve. But both gain under 1 %, and their 95 % intervals
# overlap: of the three links only G is close to rank one, so most of the error stays.

errors = {name: squared_error(channels).item() for name, channels in tests.items()}
rates = torch.stack([solver(channels).sum_rate for channels in tests.values()]).numpy()
gains = rates - rates[0]
figure = Figure((7, 2.8), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
left.bar_label(left.barh(list(tests), list(errors.values())), fmt="%.3f", label_type="center", color="white")
right.barh(list(tests), gains.mean(1), xerr=1.96 * gains.std(1) / gains.shape[1] ** 0.5, color="C1")
left.set(xlabel="Relative squared error", ylabel="Trained on")
right.set(xlabel=f"Gain on {rates[0].mean():.1f} bit/s/Hz")
figure.savefig("denoiser.png", dpi=150)
