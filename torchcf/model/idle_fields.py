"""The fields of a scenario that others leave with no effect on its draws."""

from typing import TYPE_CHECKING

from torchcf.model.presets import PRESETS
from torchcf.no_effect import Reasons, among_those_set
from torchcf.settings import plain

if TYPE_CHECKING:
    from torchcf.model.scenario import Scenario

_OF_SURFACES = (
    "elements", "element_rows", "surface_area", "bs_irs_gain_db", "irs_ue_gain_db", "reflection_db", "bs_irs_exponent",
    "irs_ue_exponent", "rician_factor", "irs_ue_per_station",
)  # fmt: skip


def idle_fields(scenario: "Scenario") -> Reasons:
    """Those that were set. A value that some preset has is passed over, since the user may never have chosen it."""
    reasons: Reasons = {}
    kinds = ["station", "user", *["surface"] * bool(scenario.surfaces)]
    fixed = {kind for kind in kinds if getattr(scenario, f"{kind}_sites")}
    unplaced = {kind for kind in kinds if not getattr(scenario, f"{kind}_area")} - fixed
    for name, placed in {"distance": unplaced, "radius": unplaced - {"station"}}.items():
        if not placed:
            reasons[name] = "areas or sites place everything: change those"
    if not scenario.wrap_around:
        reasons |= {f"{kind}_area": f"{kind}_sites take its place" for kind in fixed}
    if not (scenario.surfaces and scenario.rician_factor) and not scenario.receiver_sites:
        reasons["element_rows"] = "no link has a line of sight"
        if scenario.angular_spread is None:
            reasons |= dict.fromkeys(("spacing", "antenna_rows"), "no link has a line of sight or an angular_spread")
    if not scenario.surfaces:
        reasons |= dict.fromkeys(_OF_SURFACES, "surfaces is 0")
        if scenario.wrap_around and not (scenario.station_area or scenario.user_area):  # It makes the torus.
            del reasons["surface_area"]
    if scenario.subcarriers == 1:
        reasons |= dict.fromkeys(("bandwidth", "delay_profile"), "there is one subcarrier")
    if not scenario.csi_error:
        reasons["csi_error_known"] = "csi_error is 0"
    return {
        name: reason
        for name, reason in among_those_set(scenario, reasons).items()
        if plain(getattr(scenario, name)) not in (plain(preset.get(name)) for preset in PRESETS.values())
    }
