"""SLURM, GPUs and Windows, with mocks."""

import pytest
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.learning.test_training import tiny
from tests.pairs import exhaustive
from tests.support import drawn, gaussian
from torchcf import InputError, Scenario, load_model, tensors, train
from torchcf.distributed.group import launched, meeting_point
from torchcf.learning.cluster import placement

SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1"}


@pytest.fixture
def environment(monkeypatch):
    for name in ("WORLD_SIZE", "RANK", "MASTER_ADDR", "MASTER_PORT"):
        monkeypatch.delenv(name, raising=False)
    return lambda values: [monkeypatch.setenv(*pair) for pair in values.items()]


def test_the_ranks_and_the_first_node_of_srun_are_read(environment):
    environment({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"})
    assert launched() == (0, 1)  # An allocation alone.
    assert type(placement(torch.device("cpu"))["plugins"][0]) is LightningEnvironment
    environment(SRUN | {"SLURM_STEP_NODELIST": "gpu[03-05,9],cpu7", "SLURM_JOB_ID": "20042"})
    assert (launched(), meeting_point()) == ((3, 4), ("gpu03", 15042))
    environment({"SLURM_STEP_ID": "1"})
    assert meeting_point()[1] not in range(15000, 15100)  # Not that of step 0, nor of a neighbouring job.


def test_a_task_that_sees_one_gpu_asks_lightning_for_that_one(environment):
    environment(SRUN)
    where = placement(torch.device("cuda", 0))
    cluster = where["plugins"][0]
    assert where["devices"][cluster.local_rank()] == 0
    assert (where["num_nodes"] * len(where["devices"]), cluster.global_rank()) == (cluster.world_size(), 3)


@pytest.mark.slow
def test_a_stray_hpc_checkpoint_is_not_resumed(tmp_path, monkeypatch, environment):
    monkeypatch.chdir(tmp_path)
    clean = train(tiny(tmp_path / "clean", steps=2))
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes(b"of another run")
    environment({"SLURM_NTASKS": "1", "SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0"})
    assert_close(train(tiny(tmp_path / "slurm", steps=2)).state_dict(), clean.state_dict())


def test_a_write_that_fails_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    train(tiny(tmp_path, steps=2))
    before = (tmp_path / "last.ckpt").read_bytes()

    def full_disk(_, file):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises((OSError, InputError), match="no space"):
        train(tiny(tmp_path, steps=4))
    assert (tmp_path / "last.ckpt").read_bytes() == before


@pytest.mark.parametrize("method", [exhaustive("admm"), exhaustive("relay"), "uplink"])
@pytest.mark.slow
def test_a_call_on_another_device_copies_each_weight_once(method):
    model, channels, copies = load_model("general", method), drawn().to("meta"), []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if function is torch.ops.aten._to_copy.default and args[0].is_cpu and result.is_meta:
                copies.append(args[0].shape)
            return result

    with Counting():
        model(channels)
    assert 0 < len(copies) <= len(model.state_dict())
    assert model(drawn()).sum_rate.min() > 10


def test_a_large_eigh_is_split_off_the_cpu(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    matrices = (x := gaussian(2, 5, 3, 3)) @ x.mH
    monkeypatch.setattr(tensors, "_MOST_EIGH", 4)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or eigh(part))
    values, vectors = tensors.eigh(matrices)
    assert sizes == [4, 4, 2]
    assert_close(vectors * values.unsqueeze(2) @ vectors.mH, matrices)


def test_mps_is_refused_before_a_draw():
    with pytest.raises(InputError, match="mps"):
        Scenario().draw(1, seed=0, device="mps")
