"""A model is known by its source, and the run of an earlier release by its behaviour."""

import importlib.util

import pytest
import torch

from tests.learning.test_own_models import recipe, turning
from tests.support import scalars
from torchcf import InputError, train
from torchcf.learning.board import Board
from torchcf.learning.identity import digest

SOURCE = """
import torch
class Mine(torch.nn.Module):
    def forward(self, x):
        return x * 2
"""


def test_the_digest_follows_the_code_and_not_its_comments(tmp_path):
    def digest_of(name, source):
        (path := tmp_path / f"{name}.py").write_text(source)
        module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location(name, path))
        spec.loader.exec_module(module)
        return digest(module.Mine())

    documented = SOURCE.replace("        return x * 2", '        """Twice."""\n        return (x*2)  # Not thrice.')
    assert digest_of("plain", SOURCE) == digest_of("documented", documented)
    changed = [SOURCE.replace("x * 2", code) for code in ("x * 2", "x * 3", "x + 2", "2 * x")]
    assert len({digest_of(f"changed{n}", source) for n, source in enumerate(changed)}) == len(changed)


@pytest.mark.slow
def test_a_run_with_a_digest_of_bytecode_resumes_with_its_own_model_alone(tmp_path):
    train(recipe(tmp_path, steps=2), model=turning(1j))
    checkpoint = torch.load(tmp_path / "last.ckpt")
    checkpoint["torchcf"]["identity"] = ("0" * 64, checkpoint["torchcf"]["identity"][1])
    torch.save(checkpoint, tmp_path / "last.ckpt")
    with pytest.raises(InputError, match="another model"):
        train(recipe(tmp_path, steps=3), model=turning(-2j))
    train(recipe(tmp_path, steps=3), model=turning(1j))
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 3


def test_only_the_curve_that_says_so_follows_the_pruned_depth(tmp_path):
    board, classical = Board(tmp_path), {"sum_rate": [1, 2, 3]}
    for step, learned in enumerate(([4, 5, 6], [4, 5])):
        board.validation(step, {"sum_rate": learned}, classical, 0, pruning=True)
    board.close()
    assert scalars(tmp_path / "classical")["validation/sum_rate"] == [3, 3]
    assert scalars(tmp_path / "classical_at_learned_depth")["validation/sum_rate"] == [3, 2]
