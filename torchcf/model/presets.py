"""The fields by which each preset differs from the defaults of `Scenario`. docs/scenarios.md describes them."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "strong-irs": {"irs_ue_gain_db": 0.0},
    # The running example of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO".
    "cell-free": {
        "stations": 100,
        "antennas": 4,
        "users": 40,
        "surfaces": 0,
        "serving": 10,
        "station_area": ((0, 0, 10), (1000, 1000, 10)),
        "surface_area": ((0, 0, 10), (1000, 1000, 10)),
        "user_area": ((0, 0), (1000, 1000)),
        "wrap_around": True,
        "direct_gain_db": -30.5,
        "direct_exponent": 3.67,
        "shadowing_db": 4,
        "power": "200 mW",
        "noise": "-94 dBm",
    },
    # After the numbers of Jiang, Cheng and Yu, "Learning to Reflect and to Beamform for Intelligent Reflecting Surface
    # with Implicit Channel Estimation", IEEE JSAC, 2021: a square surface at the origin, above three users.
    "jiang": {
        "surfaces": 1,
        "surface_sites": ((0, 0, 0),),
        "elements": 100,
        "element_rows": 10,
        "stations": 1,
        "station_sites": ((100, -100, 0),),
        "users": 3,
        "user_area": ((5, -35, -20), (35, 35, -20)),
        "direct_gain_db": -32.6,
        "direct_exponent": 3.67,
        **{f"{hop}_gain_db": -30 for hop in ("bs_irs", "irs_ue")},
        **{f"{hop}_exponent": 2.2 for hop in ("bs_irs", "irs_ue")},
        "reflection_db": 0,
        "rician_factor": 10,
        "power": "20 dBm",
        "noise": "-85 dBm",
        "pilots": {"length": 15, "power": "15 dBm", "noise": "-100 dBm", "estimator": "mixture"},
    },
}
# `cell-free` as that book simulates it.
PRESETS["demir"] = PRESETS["cell-free"] | {
    "angular_spread": 15,
    "pilots": {"length": 10, "estimator": "known"},
    "coherence": 200,
    "serving": "pilots",
    "realizations": 100,
}
