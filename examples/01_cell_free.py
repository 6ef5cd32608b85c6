"""
A first cell-free network
=========================

In a cell-free network, many access points serve all users together. Each access point chooses a precoder for each of
its users: the complex weights with which its antennas send that user's data. Good precoders add up at their own user,
and cancel at the others. This tutorial draws such a network, finds good precoders, and looks at what the users get.

Draw a network
--------------

A scenario is a recipe for random networks, and one network from it is a draw. This preset drops 100 access points of
four antennas, and 40 users, on a square kilometre. Each user is served by its ten strongest access points: its
user-centric cluster. The seed makes the draws the same on every run.
"""

import torch
from matplotlib.figure import Figure

import torchcf

scenario = torchcf.Scenario.preset("cell-free")
channels = scenario.draw(8, seed=0)
print(channels.sizes)

# %%
# Solve it
# --------
#
# ``solve`` finds the precoders that give the highest sum of the users' rates, for all draws at once. No access point
# sends more than its 200 mW. The baseline is the textbook's precoder, of minimum mean squared error (MMSE).

solutions = {
    "Highest sum-rate": torchcf.solve(channels),
    "MMSE": torchcf.solve(channels, "mmse"),
}
for name, solution in solutions.items():
    print(f"{name}: {solution.sum_rate.mean():.1f} bit/s/Hz for all users together")

# %%
# Look at the result
# ------------------
#
# ``w`` holds the precoders, by draw, access point, user and antenna. Their squared size is the power in watts.

precoders = solutions["Highest sum-rate"].w
watts = precoders.abs().square().sum(dim=(2, 3))
print(
    f"{tuple(precoders.shape)}; the busiest access point sends {1e3 * watts.max():.0f} mW"
)

# %%
# Plot the users' rates
# ---------------------
#
# The usual picture is the share of users below each rate. Further right is better.

figure = Figure((5, 3.2), layout="constrained")
axes = figure.subplots()
for name, solution in solutions.items():
    rates = solution.rates.flatten().sort().values
    axes.plot(rates, torch.linspace(0, 1, len(rates)), label=name)
axes.set(xlabel="A user's rate (bit/s/Hz)", ylabel="Share of users below it")
axes.legend()
figure.savefig("cell_free.png", dpi=150)
