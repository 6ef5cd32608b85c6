"""
Gradients through the solver
============================

The solver is a layer: the rate that it reaches has a gradient in whatever made its input. Here that is where the access
points stand. Users gather in a disc, and masts may stand anywhere at least 40 m from its centre.
"""

import warnings

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchcf

# The solver warns of each draw whose gradient is only roughly right. Stochastic ascent can bear a few of those.
warnings.simplefilter("ignore", torchcf.GradientWarning)

scenario = torchcf.Scenario.preset("strong-irs", stations=3, antennas=2)
solver = torchcf.QuasiNewton(tolerance=1e-6)


def mean_rate(sites: torch.Tensor, draws: int, seed: int) -> torch.Tensor:
    channels = scenario.draw(draws, seed, station_sites=sites, dtype=torch.complex128)
    return solver(channels).sum_rate.mean()


def pushed_outside(sites: torch.Tensor) -> torch.Tensor:
    """The nearest sites that are 40 m from the centre, (50, 50)."""
    offsets = sites - 50
    return 50 + offsets * (40 / offsets.norm(dim=1, keepdim=True)).clamp_min(1)


# %%
# Each step draws new users and fading, solves, and moves the masts uphill.

sites = torch.tensor([[0.0, 0.0], [10.0, 0.0], [0.0, 15.0]], requires_grad=True)
optimizer = torch.optim.Adam([sites], lr=4, betas=(0.7, 0.9), maximize=True)
path = [sites.detach().clone()]
for step in range(30):
    optimizer.zero_grad()
    mean_rate(sites, draws=16, seed=1 + step).backward()
    optimizer.step()
    with torch.no_grad():
        sites.copy_(pushed_outside(sites))
    path.append(sites.detach().clone())

# %%
# Test the first and the last sites on draws that the ascent never saw.

before = mean_rate(path[0], draws=128, seed=0)
after = mean_rate(path[-1], draws=128, seed=0)

figure = Figure((4.5, 4), layout="constrained")
axes = figure.subplots()
axes.add_patch(Circle((50, 50), 25, color="0.9", label="Users and surfaces"))
axes.plot(*torch.stack(path).unbind(2), ".-")
axes.plot(*path[-1].T, "k^", label="Last sites")
axes.set(
    aspect=1,
    xlabel="x (m)",
    ylabel="y (m)",
    title=f"From {before:.1f} to {after:.1f} bit/s/Hz",
)
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("placement.png", dpi=150)
