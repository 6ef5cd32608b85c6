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
}
