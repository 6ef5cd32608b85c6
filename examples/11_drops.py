"""
The standard figure of a cell-free paper
========================================

A *drop* is one placement of access points and users. Its *realizations* are the fading that comes and goes while those
stay. Most cell-free papers plot the distribution of the users' *hardening bounds*: the rates of users who know only
their mean gains. We make that figure for a small network, and then ask what a reflecting surface adds.

The preset ``demir`` has 100 access points on a square kilometre. Here it keeps its density, on a sixth of the area.
"""

import torchcf

scenario = torchcf.Scenario.preset(
    "demir",
    stations=16,
    users=8,
    station_area=[[0, 0, 10], [400, 400, 10]],
    user_area=[[0, 0], [400, 400]],
    pilots={"length": 4},
)

# %%
# Three kinds of cooperation
# --------------------------
#
# In ``textbook``, LP-MMSE lets each access point work alone, and MMSE collects all channels in one place. ``team``
# optimizes the powers too, and has a middle way: one pass round a ring of the access points.

curves = {
    "LP-MMSE": {"method": "textbook", "precoder": "lp-mmse"},
    "MMSE": {"method": "textbook", "precoder": "mmse"},
    "Team, each alone": {"method": "team", "sharing": "none"},
    "Team, one pass": {"method": "team", "sharing": "next"},
    "Team, all shared": {"method": "team", "sharing": "all"},
}
table, figure = torchcf.compare(
    scenario, curves, draws=8, metric="hardening", plots=["cdf"]
)
figure.savefig("drops.png", dpi=170)
for row in table:
    rate, symbols = row["mean"], row["mean_symbols"]
    print(f"{row['method']:17}{rate:5.1f} bit/s/Hz, {symbols:4.0f} symbols")

# %%
# New fading, with no new fit
# ---------------------------
#
# Those scores are on the very realizations that ``team`` was fitted to. For an honest check we cut one long drop in
# two, fit to the first half, and apply that fit to the second with ``rounds=0``.

drop = scenario.replace(realizations=200).draw(1, seed=0).replace(realizations=100)
fitted = torchcf.solve(drop[:100], "team")
unseen = torchcf.solve(drop[100:], "team", warm=fitted, rounds=0)
for name, solution in (("Seen", fitted), ("Unseen", unseen)):
    assert solution.hardening_rates is not None  # The channels have realizations.
    print(f"{name} fading: {solution.hardening_rates.sum():.1f} bit/s/Hz")

# %%
# One setting of a surface
# ------------------------
#
# ``team`` sets a surface once for each drop. That pays where the surface carries much of the signal, and its links
# have a strong line of sight, which does not fade.

scene = torchcf.Scenario.preset("strong-irs", rician_factor=10, realizations=100)
settings = {
    "No surface": {"method": "team", "irs": False},
    "Random phases": {"method": "team", "theta": "random"},
    "One setting a drop": {"method": "team", "rounds": 4},
}
surfaces, figure = torchcf.compare(
    scene, settings, draws=5, metric="hardening", plots=["cdf"]
)
figure.savefig("drops_with_surfaces.png", dpi=170)
