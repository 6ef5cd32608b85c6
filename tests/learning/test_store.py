import dataclasses
import json

import pytest
import torch
from torch.testing import assert_close

from tests.support import ROOT, drawn, gaussian
from torchcf import InputError, Recipe, UnrolledADMM, load_model, save_model
from torchcf.learning.store import SHIPPED, Snapshot


@pytest.fixture
def model():
    model = UnrolledADMM(rounds=3, mm_steps=2, graph="star", hidden=4)
    model.policy.table.data += 0.1 * gaussian(*model.policy.table.shape).real
    return model


def test_a_saved_model_solves_the_same(tmp_path, model):
    save_model(tmp_path / "m.safetensors", model)
    loaded = load_model(tmp_path / "m.safetensors")
    assert loaded.settings == model.settings
    assert_close(loaded(drawn()).w, model(drawn()).w.detach(), atol=1e-12, rtol=0)
    first = load_model(tmp_path / "m.safetensors", rounds=2)(drawn()).sum_rate
    assert_close(first, loaded(drawn(), trace=True).trace.sum_rate[:, 2])


def test_models_that_cannot_be_used_are_refused(tmp_path, model):
    save_model(path := tmp_path / "m.safetensors", model)
    with pytest.raises(InputError, match="use --method admm"):
        load_model(path, "relay")
    with pytest.raises(InputError, match="only training can change it"):
        load_model(path, mm_steps=9)
    Snapshot(json.dumps({"format_version": 2}), {"table": torch.ones(1)}).write(path)
    with pytest.raises(InputError, match="upgrade torchcf"):
        load_model(path)
    torch.save({"torchcf": model}, tmp_path / "m.ckpt")
    with pytest.raises(InputError, match="tensors and numbers alone"):
        load_model(tmp_path / "m.ckpt")


@pytest.mark.parametrize("name", sorted(path.stem for path in SHIPPED.iterdir()))
def test_each_shipped_model_was_made_by_its_recipe(name):
    stored = json.loads(Snapshot.read(SHIPPED / f"{name}.safetensors").header)["notes"]["recipe"]
    recipe = dataclasses.replace(Recipe.from_file(ROOT / "train" / f"{name}.yaml"), out=Recipe.out)
    assert Recipe(**stored) == recipe
