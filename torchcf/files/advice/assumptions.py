"""What torchcf assumed of a user's conventions, for the commands to print."""

from collections.abc import Mapping

from torchcf.files.reading.formula import ROWS_AND_COLUMNS, Formula
from torchcf.files.reading.layout import Reading


def note_on_reading(found: Mapping[str, str], reading: Reading, formula: Formula | None, named: bool) -> str:
    """A sentence on the conventions that were assumed, or nothing if the file is in torchcf's own."""
    if formula and (surface := formula.surface):
        if surface.radians:
            return f"Your formula's exp({surface.radians:.4g}j*{surface.name}) is the result's phi."
        if surface.name.lower() != "phi" and not surface.conjugated:
            return f"Your formula's {surface.name} is the result's phi; the result's theta is its conjugate."
    if formula or not named:
        return ""
    assumed = assumed_formula(found, {name: layout.order for name, layout in reading.items()})
    return f"Assumed: the K×Nt channel is {assumed}. If your formula is another, give it with --formula."


def assumed_formula(keys: Mapping[str, str], axes: Mapping[str, tuple[str, ...]]) -> str:
    """torchcf's own reading of arrays that were named without a formula, in MATLAB's spelling."""

    def spelled(link: str) -> str:
        order = [axis for token in axes[link] for axis in token.split("*") if axis in ROWS_AND_COLUMNS[link]]
        turned = order == list(ROWS_AND_COLUMNS[link][::-1])
        forms = ("{}", "{}.'") if link == "bs_irs" else ("conj({})", "{}'")
        return forms[turned].format(keys[link])

    terms = [spelled("direct")] if "direct" in axes else []
    if "bs_irs" in axes:
        terms.append(f"{spelled('irs_ue')}*diag(phi)*{spelled('bs_irs')}")
    return " + ".join(terms) + (f" + Σ_m phi(m)·{keys['cascaded']}(m)" if "cascaded" in axes else "")
