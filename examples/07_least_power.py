"""
Least power
===========

Every user needs a given signal-to-interference-plus-noise ratio (SINR). How little power will do, and how much of it
does a surface save?
"""

import torchcf

scenario = torchcf.Scenario.preset("strong-irs", stations=2, antennas=2, power="20 dBm")
channels = scenario.draw(32, seed=0)

# %%
# A target may be out of reach under the limit of each base station. That is an answer, and each draw has its own. With
# no surface the problem is convex, so the solver can prove it.

for irs in (False, True):
    solution = torchcf.solve(
        channels, objective="least-power", min_sinr="25 dB", irs=irs
    )
    feasible, proved = solution.feasible, solution.proved_infeasible
    assert feasible is not None and proved is not None  # There are targets.
    print(f"irs={irs}: {feasible.sum()} feasible, {proved.sum()} proved infeasible")

# %%
# At lower targets all draws are feasible, so the means are over the same draws.

curves = {
    "No surface": "no-irs",
    "Random phases": "random-phases",
    "Two bits": {"bits": 2},
    "Any phases": {},
}
targets = {"min_sinr": ["-15 dB", "-10 dB", "-5 dB", "0 dB"]}
table, figure = torchcf.compare(
    scenario, curves, objective="least-power", vary=targets, draws=32
)
for row in table:
    if row["min_sinr"] == "0 dB":
        print(f"{row['method']:<14} {row['mean_dbm']:.1f} dBm")
figure.savefig("least_power.png", dpi=200)
