import gc
import sys
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from torchcf.cli import main

torch.set_num_threads(1)  # The tests themselves run in parallel.


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked exhaustive")


def pytest_configure(config):
    examples = 20 if config.getoption("--all") else 6
    settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=examples)
    settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("exhaustive")])
        items[:] = [item for item in items if not item.get_closest_marker("exhaustive")]


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks through all of torch, which takes half a second.


@pytest.fixture(autouse=True, scope="session")
def short_yardsticks(request):
    """Every training ends beside our other solvers, which would take most of a tiny one's time."""
    training = sys.modules.get("torchcf.learning.training")  # It takes seconds to import, so leave that to its tests.
    if training and not request.config.getoption("--all"):
        for name in ("admm-30-rounds", "relay-30-rounds", "quasi-newton"):
            training._YARDSTICKS[name]["rounds"] = 3


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a `torchcf` command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHCF_TRACEBACK", "1")

    def run(line, *more, status=0):
        returned = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert returned == status, err
        return SimpleNamespace(out=out, err=err)

    return run
