"""Rewrites the manual's tables of the fields of `Scenario` and `Recipe`, from their docstrings and their defaults."""

import dataclasses
import inspect
import re
from pathlib import Path
from typing import Any

import torchcf
from eval.markdown import table

PAGES: dict[str, Any] = {"scenarios.md": torchcf.Scenario, "training.md": torchcf.Recipe}
_HEADER = ["Field", "Default", "Meaning"]


def described(thing: Any) -> dict[str, str]:
    """The text of each name under `Args:` or `Attributes:` in a docstring."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n)+)", inspect.cleandoc(thing.__doc__ or "") + "\n", re.M)
    entries = re.findall(r"^ {4}\**(\w[\w, ]*): (.*(?:\n {8}.*)*)", "".join(sections), re.M)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def table_of(kind: Any) -> str:
    texts = described(kind)
    return table(_HEADER, [[f"`{field.name}`", _shown(field), texts[field.name]] for field in dataclasses.fields(kind)])


def _shown(field: Any) -> str:
    """A default as a config file has it. One that is empty, or too long for a cell, is left to the text."""
    value = field.default
    if value is None or value is dataclasses.MISSING or isinstance(value, tuple):
        return ""
    return (
        f"{value:.4g}" if isinstance(value, float) else f"`{value}`" if isinstance(value, str) else str(value).lower()
    )


if __name__ == "__main__":
    for name, kind in PAGES.items():
        page = Path(__file__).parents[1] / "docs" / name
        before, _, rest = page.read_text("utf-8").partition(f"| {' | '.join(_HEADER)} |\n")
        page.write_text(before + table_of(kind) + re.sub(r"\A(\|.*\n)+", "", rest), "utf-8")
