"""
One setting of the surface for many draws
=========================================

Fading changes within milliseconds, and few surfaces can be set so often. With statistical channel state information
(CSI), the surface keeps one setting for as long as the users stay where they are, and only the precoders follow the
fading. How much rate does that cost?

Here the three users stand still, and each draw has new fading.
"""

import collections

from matplotlib.figure import Figure

import torchcf

user_sites = [[10, -20, -20], [25, 0, -20], [15, 25, -20]]
scenario = torchcf.Scenario.preset("jiang", pilots=None, user_sites=user_sites)

# %%
# Many draws as one network
# -------------------------
#
# The subcarriers of a wideband network share one surface, and each has precoders of its own. That is our problem too.
# So we lay past draws side by side as subcarriers, give them the power of all, and solve once.


def shared_phases(past: torchcf.Channels) -> torchcf.Solution:
    side_by_side = torchcf.Channels(
        direct=past.direct[
            None, :, :, :, None
        ],  # One draw, F subcarriers, and one antenna a user.
        bs_irs=past.bs_irs[None],
        irs_ue=past.irs_ue[None, :, :, None],
        power=len(past) * past.power,
        noise=past.noise,
    )
    return torchcf.solve(side_by_side)


# %%
# Test it on new fading
# ---------------------
#
# ``theta=`` holds the surface still, and finds the precoders alone. The Rician factor is the power of the line of sight
# over that of the fading, on the links of the surface.

factors_db = [-10, -5, 0, 5, 10, 15]
rates = collections.defaultdict(list)
for factor_db in factors_db:
    scene = scenario.replace(rician_factor=f"{factor_db} dB")
    theta = shared_phases(scene.draw(64, seed=1)).theta
    assert theta is not None  # The scene has a surface.
    channels = scene.draw(64, seed=0)
    solutions = {
        "Set for each draw": torchcf.solve(channels),
        "Set once": torchcf.solve(channels, theta=theta.expand(64, -1)),
        "Random phases": torchcf.solve(channels, theta="random"),
    }
    for name, solution in solutions.items():
        rates[name].append(solution.sum_rate.mean().item())

# %%
# With a strong line of sight, one setting keeps most of what the surface can give. Without one, there is little to
# know in advance.

figure = Figure((5, 3.2), layout="constrained")
axes = figure.subplots()
for name, curve in rates.items():
    axes.plot(factors_db, curve, "o-", label=name)
axes.set(xlabel="Rician factor (dB)", ylabel="Sum-rate (bit/s/Hz)")
axes.legend()
figure.savefig("statistical_csi.png", dpi=150)
