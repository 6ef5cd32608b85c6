import doctest
import importlib
import re

import pytest

from tests.support import ROOT
from torchcf.defaults import DROP_METHODS, METHODS
from torchcf.solvers.registry import SOLVERS
from torchcf.version import VERSION

LAYERS = ["cli", "experiments", "learning", "distributed", "files", "solvers", "steps", "model", "numerics"]
SOURCES = sorted(ROOT.glob("torchcf/*/**/*.py"))


def test_imports_point_down():
    for path in SOURCES:
        imported = set(re.findall(r"from torchcf\.(\w+)", path.read_text("utf-8")))
        assert not imported & set(LAYERS[: LAYERS.index(path.relative_to(ROOT).parts[1])]), path


@pytest.mark.parametrize("path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=lambda path: path.stem)
def test_docstring_examples(path):
    failed, attempted = doctest.testmod(importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert attempted and not failed


def test_what_is_written_twice_agrees():
    assert tuple(SOLVERS) == METHODS + DROP_METHODS
    assert f"\nversion: {VERSION}\n" in (ROOT / "CITATION.cff").read_text()
