"""
From pilots to a design
=======================

No network knows its channels. The users send known symbols, called pilots, and the access point estimates the channels
from what it hears. A passive surface hears nothing itself, so it changes its phases while the pilots are sent. In this
scene each of three users has 101 unknown paths to an antenna, and nine pilot symbols give only three measurements of
them. The rest has to come from a prior: knowledge of what channels here look like.
"""

from matplotlib.figure import Figure

import torchcf

scenario = torchcf.Scenario.preset("jiang", pilots=None)  # The true channels alone.
channels = scenario.draw(300, seed=0)
power, noise = "15 dBm", "-100 dBm"  # Of the pilots, in the uplink.

# %%
# Estimate without a prior
# ------------------------
#
# ``Pilots`` sends the pilots and returns the channels with an estimate beside them. Least squares assumes nothing.

estimators = {
    "Least squares": torchcf.Pilots(9, power=power, noise=noise, estimator="ls")
}

# %%
# Learn a prior
# -------------
#
# ``fit`` learns from other draws of the scene. Linear MMSE (LMMSE) takes the channel to be one Gaussian. A mixture of
# Gaussians can follow how the channel changes with the user's position.

for name, estimator in {"LMMSE": "lmmse", "Mixture": "mixture"}.items():
    pilots = torchcf.Pilots(9, power=power, noise=noise, estimator=estimator)
    estimators[name] = pilots.fit(scenario, draws=3000, seed=1)

# %%
# Learn the patterns too
# ----------------------
#
# So far the surface has held random phases during the pilots. The estimate is differentiable in them, so gradient
# descent on its error finds phases that look where the users can be.

pilots = torchcf.Pilots(
    9, power=power, noise=noise, estimator="mixture", patterns="learned"
)
estimators["Mixture, learned patterns"] = pilots.fit(
    scenario, draws=3000, steps=40, seed=1
)
pilots.requires_grad_(False)

# %%
# Solve on the estimate, and score on the truth
# ---------------------------------------------
#
# The solver sees only the estimate and its stated error. The rates that it reports are those of the true channels.

rates = {}
for name, pilots in estimators.items():
    estimated = pilots(channels, seed=0)
    rates[name] = torchcf.solve(estimated).sum_rate.mean().item()
rates["Perfect knowledge"] = torchcf.solve(channels).sum_rate.mean().item()

figure = Figure((6, 2.8), layout="constrained")
axes = figure.subplots()
axes.bar_label(axes.barh(list(rates), list(rates.values())), fmt="%.2f", padding=3)
axes.set(xlabel="Sum-rate from nine pilot symbols (bit/s/Hz)", xlim=(0, 6.5))
figure.savefig("pilots.png", dpi=150)
