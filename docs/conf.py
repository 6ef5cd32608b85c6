"""The site: `make docs`. It loads nothing from the network, when it is built or when it is read."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx_gallery.scrapers import figure_rst

import torchcf
from torchcf.solvers.base import Solver
from torchcf.version import VERSION

project, release, copyright = "torchcf", VERSION, "the torchcf contributors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title, html_math_renderer = "furo", f"torchcf {VERSION}", "mathml"
html_static_path, html_css_files = ["_static"], ["site.css"]
exclude_patterns = ["sg_execution_times.rst", "_templates"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
default_role, smartquotes = "code", False
autodoc_typehints, autodoc_member_order, autodoc_preserve_defaults = "none", "bysource", True
autodoc_inherit_docstrings, napoleon_use_ivar, add_module_names = False, True, False
suppress_warnings = ["config.cache"]  # The gallery's settings hold a function, which Sphinx cannot keep for next time.


def bases_with_options(name: str) -> list[str]:
    """The base classes that describe the options which a solver inherits."""
    bases = (base for base in getattr(torchcf, name).__mro__[1:] if issubclass(base, Solver))
    return [f"{base.__module__}.{base.__name__}" for base in bases if "Args:" in (base.__doc__ or "")]


def kinds_of(base: type) -> list[str]:
    things = {name: getattr(torchcf, name) for name in torchcf.__all__}
    return [name for name, thing in things.items() if isinstance(thing, type) and issubclass(thing, base)]


def tutorials_with(name: str) -> list[str]:
    scripts = sorted(Path(__file__).parents[1].glob("examples/*.py"))
    return [script.stem for script in scripts if re.search(rf"torchcf\.{name}\b", script.read_text("utf-8"))]


templates_path, toc_object_entries = ["_templates"], False
autosummary_context = {
    "public_members": {
        "Scenario": "preset, replace, draw, add_receivers",
        "Channels": "describe, to, replace, station",
        "Pilots": "forward, fit",
        "Solution": "to, stop_reasons",
        "Surface": "start, coefficients, violations",
        "Objective": "value",
        "WeightedSumRate": "forward",
        "Surrogate": "auxiliaries",
        "Recipe": "from_file",
    },
    "solvers": kinds_of(Solver),
    "bases": {name: bases_with_options(name) for name in kinds_of(Solver)},
    "manual_pages": dict.fromkeys(kinds_of(Solver), "solvers") | {"Scenario": "scenarios", "Recipe": "training"},
    "tutorials": {name: tutorials_with(name) for name in torchcf.__all__},
}


def saved_pictures(block: Any, variables: dict[str, Any], gallery: dict[str, Any]) -> str:
    """Moves the pictures that a part of a tutorial has saved into its page."""
    saved = [Path(variables["src_file"]).with_name(name) for name in re.findall(r'savefig\("(.+?)"', block.content)]
    return figure_rst([shutil.move(path, next(variables["image_path_iterator"])) for path in saved], gallery["src_dir"])


sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": "",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": [saved_pictures],
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}


def as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, where MathJax would be fetched."""
    shown = isinstance(node, nodes.math_block)
    text = convert(node.astext(), display="block" if shown else "inline")
    writer.body.append(f'<div class="equation">{text}</div>' if shown else text)
    raise nodes.SkipNode


def link_tutorials(_: Sphinx, __: str, source: list[str]) -> None:
    """In the repository a link leads to a tutorial's script, and on the site to its page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](tutorials/\1.rst)", source[0])


def keep_bars(_: Sphinx, __: str, ___: str, ____: object, _____: object, lines: list[str]) -> None:
    """|θ| and ξ* in a docstring are mathematics, and not reStructuredText."""
    for index, line in enumerate(lines):
        if "\\" not in line and not line.lstrip().startswith((">>>", "...", ":param \\*")):
            lines[index] = re.sub(r"(`[^`]*`)|([|*])", lambda found: found[1] or f"\\{found[2]}", line)


def solver_signature(_: Sphinx, __: str, ___: str, thing: object, *____: object) -> tuple[str, None] | None:
    """Sphinx would show the catch-all of `Solver.__new__`, and not a solver's options."""
    if not (isinstance(thing, type) and issubclass(thing, Solver)):
        return None
    options = list(inspect.signature(thing.__init__).parameters.values())[1:]
    return str(inspect.Signature([option.replace(annotation=option.empty) for option in options])), None


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-signature", solver_signature)
    app.connect("source-read", link_tutorials)
    app.connect("autodoc-process-docstring", keep_bars)
