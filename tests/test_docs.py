"""The manual's examples run, and its lists match the code."""

import dataclasses
import os
import pydoc
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchcf
from tests.pairs import exhaustive
from tests.support import ROOT
from torchcf.cli.parser import parse
from torchcf.experiments.own.study import Comparison
from torchcf.experiments.paper.study import Study
from torchcf.model.presets import PRESETS
from torchcf.solvers.registry import SOLVERS, UNROLLED

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
EVERY_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_line(line, cli, shrunk):
    """Run a `torchcf` command. The long jobs, which the manual starts as modules, have their flags checked."""
    words = shlex.split(line, comments=True)
    if words[:1] == ["torchcf"]:
        cli("", *words[1:], *["--jobs", "1"] * (shrunk and words[1] == "compare"))
    elif "-m" in words:
        module, *flags = words[words.index("-m") + 1 :]
        if module in ("torchcf", "train", "eval.reproduce"):
            parse(flags if module == "torchcf" else [module.removeprefix("eval."), *flags])


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name)
@pytest.mark.slow
@pytest.mark.parametrize("shrunk", [True, exhaustive(False)], ids=["shrunk", "as written"])
def test_examples_run(page, shrunk, cli, monkeypatch):
    if shrunk:  # A prior for 100 elements takes seconds to fit, and so do the workers of `compare` to start.
        monkeypatch.setitem(PRESETS, "jiang", PRESETS["jiang"] | {"elements": 4, "element_rows": 2, "antennas": 2})
    names = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "sh":
            for line in text.splitlines():
                run_line(line, cli, shrunk and page.name != "README.md")  # One page does start the workers.


@pytest.mark.skipif(not shutil.which("octave"), reason="needs GNU Octave")
@pytest.mark.slow
def test_the_round_trip_runs_in_octave(tmp_path):
    (script,) = (
        text for language, text in BLOCK.findall((ROOT / "docs/channels.md").read_text("utf-8")) if language == "matlab"
    )
    (tmp_path / "trip.m").write_text(f"randn('state', 0);\n{script}", "utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["octave", "--no-gui", "--quiet", "trip.m"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "S = 5 draws, B = 1 BSs, K = 3 users" in done.stdout


@EVERY_PAGE
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert re.search(f"^#+ {anchor.replace('-', '.')}$", target.read_text("utf-8"), re.M | re.I)


def named_in(page):
    rows = re.findall(r"^\| (.*?) \|", (ROOT / "docs" / page).read_text("utf-8"), re.M)
    return set(re.findall(r"`(\w+)`", " ".join(rows)))


@pytest.mark.parametrize("kind", [torchcf.Scenario, torchcf.Recipe])
def test_help_opens_with_a_sentence(kind):
    assert kind.__doc__.splitlines()[0] in pydoc.plaintext.document(kind)[:300]


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/reference.rst").read_text("utf-8"), re.M)
    assert set(listed) == set(torchcf.__all__) - {"__version__"}
    assert all(hasattr(torchcf, name) for name in torchcf.__all__)


@pytest.mark.parametrize(
    ("page", "kinds"),
    [
        ("scenarios.md", [torchcf.Scenario]),
        ("reproduce.md", [Study]),
        ("compare.md", [Comparison]),
        ("training.md", [torchcf.Recipe]),
        ("solvers.md", [*SOLVERS.values(), *UNROLLED.values()]),
    ],
)
def test_every_setting_is_in_the_manual(page, kinds):
    fields = {field.name for kind in kinds for field in dataclasses.fields(kind)}
    assert fields - {"options"} <= named_in(page)
