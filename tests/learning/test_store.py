import dataclasses
import json

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support import ROOT, drawn, gaussian
from torchcf import InputError, Lossy, Recipe, SurfaceStep, UnrolledADMM, UnrolledUplink, load_model, save_model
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
    Snapshot(json.dumps({"format_version": 3}), {"table": torch.ones(1)}).write(path)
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


def proportional(rates):
    return (1 + rates).log().sum(1)


def changed(model, **attributes):
    vars(model).update(attributes)
    return model


def hooked():
    model = UnrolledUplink(hidden=0)
    model.surface_step.register_forward_hook(lambda _, __, free: free / 2)
    return model


SOLVERS = {
    "deeper": (lambda: changed(UnrolledUplink(hidden=0), rounds=9), False),
    "double": (lambda: UnrolledUplink(hidden=4).double(), False),
    "a tensor": (lambda: UnrolledUplink(hidden=4, surface=Lossy(floor=torch.tensor(0.3))), False),
    "our step with no network": (lambda: UnrolledUplink(hidden=4, surface_step=SurfaceStep()), True),
    "our step with another": (lambda: UnrolledUplink(hidden=0, surface_step=SurfaceStep(hidden=3)), True),
    "a function with our name": (lambda: UnrolledUplink(hidden=4, objective=proportional), True),
    "a parameter": (lambda: UnrolledUplink(hidden=4, surface=Lossy(floor=nn.Parameter(torch.tensor(0.3)))), True),
    "a hook": (hooked, True),
}


@pytest.mark.parametrize(("make", "asks"), SOLVERS.values(), ids=SOLVERS)
def test_what_is_saved_comes_back_with_the_same_numbers_or_asks_for_into(tmp_path, make, asks):
    model, path = make(), tmp_path / "m.safetensors"
    for x in model.parameters():
        x.data += 0.1 * gaussian(*x.shape).real
    save_model(path, model)
    if asks:
        with pytest.raises(InputError, match="into="):
            load_model(path)
    for loaded in (load_model(path, into=make()), *([] if asks else [load_model(path)])):
        assert_close(loaded(drawn(2)).w, model(drawn(2)).w, atol=1e-14, rtol=0)


def test_double_complex_weights_and_an_infinite_mask_are_kept_and_nan_is_refused(tmp_path):
    def make(seed):
        module = nn.ParameterDict({"turn": gaussian(3, seed=seed).conj()})
        module.register_buffer("mask", torch.tensor([0, -torch.inf]))
        return module

    save_model(path := tmp_path / "m.safetensors", model := make(0))
    assert_close(load_model(path, into=make(1)).state_dict(), model.state_dict())
    model["turn"].data *= torch.nan
    with pytest.raises(InputError, match="NaN"):
        save_model(path, model)
