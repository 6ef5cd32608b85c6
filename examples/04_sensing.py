"""
Sensing, and a protected receiver
=================================

An access point serves three users. It must also light up a radar target, and stay quiet towards a receiver of another
system. Both are rows of the channel, like users. One has a floor under the power that it receives, and the other a cap.

``add_receivers`` puts them on the line of sight, after the users. The array's broadside is the x axis.
"""

import math

import torch
from matplotlib.figure import Figure

import torchcf

scenario = torchcf.Scenario(stations=1, antennas=12, users=3, surfaces=0).replace(
    station_sites=[[0, 0]], power="20 dBm"
)
degrees = {"Target": 20, "Protected": -35}
sites = [
    [50 * math.cos(math.radians(angle)), 50 * math.sin(math.radians(angle))]
    for angle in degrees.values()
]
channels = scenario.add_receivers(
    scenario.draw(16, seed=0, dtype=torch.complex128), sites, seed=0
)

# %%
# Rate against the floor
# ----------------------
#
# The target gets the most when the whole beam points at it. We ask for growing shares of that. A limit of None leaves a
# receiver free.

most = (channels.power * channels.direct[0, 0, 3].norm() ** 2).item()
caps = [None, None, None, None, "-95 dBm"]
shares, solutions = [0.01, 0.2, 0.4, 0.6, 0.8, 0.9], []
for share in shares:
    floors = [None, None, None, share * most, None]
    solution = torchcf.solve(channels, min_received=floors, max_received=caps)
    assert solution.feasible is not None and solution.feasible.all()
    solutions.append(solution)

figure = Figure((5, 3), layout="constrained")
axes = figure.subplots()
axes.plot(shares, [solution.sum_rate.mean() for solution in solutions], "o-")
axes.set(
    xlabel="Floor, as a share of the most that the target can get",
    ylabel="Sum-rate (bit/s/Hz)",
)
figure.savefig("sensing_rate.png", dpi=150)

# %%
# Where the power goes
# --------------------
#
# We probe one design with receivers all round. Nobody sends a radar signal of its own: the users' data makes the lobe.

angles = torch.linspace(-90, 90, 721, dtype=torch.float64)
circle = 50 * torch.stack([angles.deg2rad().cos(), angles.deg2rad().sin()], dim=1)
probes = scenario.add_receivers(channels[0], circle.tolist(), seed=0).direct[0, 0, 5:]
precoders = solutions[3].w[0, 0]
pattern_dbm = 30 + 10 * (probes.conj() @ precoders.T).abs().square().sum(dim=1).log10()

figure = Figure((5, 3), layout="constrained")
axes = figure.subplots()
axes.plot(angles, pattern_dbm)
for (name, angle), color in zip(degrees.items(), ["C2", "C3"], strict=True):
    axes.axvline(angle, color=color, linestyle=":", label=name)
axes.set(xlabel="Angle from broadside (degrees)", ylabel="Power received at 50 m (dBm)")
axes.legend()
figure.savefig("sensing_pattern.png", dpi=150)
