"""Training in several processes, and when it is told to stop. All traffic stays on the loopback interface."""

import signal
import subprocess
import sys
import time

import pytest
import torch
from torch.testing import assert_close

from tests.learning.test_training import TINY, tiny
from tests.pairs import exhaustive
from tests.support import loopback, scalars
from torchcf import load_model, train
from torchcf.cli import main
from torchcf.files.config import write_config
from torchcf.learning.data import Draws


def mean_first_rate(recipe, ranks):
    untrained = type(load_model("paper", "admm"))(**recipe.solver)
    return sum(untrained(Draws(recipe).batch(0, rank)).sum_rate.mean().item() for rank in range(ranks)) / ranks


def finish(*processes):
    try:
        return [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("number", [signal.SIGTERM, exhaustive(signal.SIGINT)])
@pytest.mark.slow
def test_a_signal_saves_fails_and_resumes_to_the_same_model(tmp_path, monkeypatch, capsys, number):
    write_config(config := tmp_path / "tiny.yaml", TINY, "")
    command, batch, handler = (
        ["train", "--config", str(config), "--out", f"{tmp_path}/cut"],
        Draws.batch,
        signal.getsignal(number),
    )
    with monkeypatch.context() as patch:
        patch.setattr(Draws, "batch", lambda *step: (step[1] == 5 and signal.raise_signal(number)) or batch(*step))
        assert main(command) == 128 + number
    assert "To resume" in capsys.readouterr().err
    assert signal.getsignal(number) == handler
    assert torch.load(tmp_path / "cut/last.ckpt")["global_step"] == 6
    assert (tmp_path / "cut/model.safetensors").exists() and not (tmp_path / "cut/test.json").exists()
    assert main(command) == 0
    assert_close(
        load_model(tmp_path / "cut/model.safetensors").state_dict(), train(tiny(tmp_path / "whole")).state_dict()
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_nodes_train_one_model(tmp_path):
    write_config(tmp_path / "tiny.yaml", TINY | {"steps": 4}, "")
    env = loopback()
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={env['MASTER_PORT']}"]
    pipes = {"cwd": tmp_path, "env": env, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    nodes = [
        subprocess.Popen([*launcher, f"--node-rank={n}", "-m", "train", "--config", "tiny.yaml"], **pipes)
        for n in (0, 1)
    ]
    printed = "".join(out for out, _ in finish(*nodes))
    assert [node.returncode for node in nodes] == [0, 0], printed
    assert printed.count("Wrote") == 1
    assert scalars(tmp_path / "runs/tiny/learned")["train/sum_rate"][0] == pytest.approx(
        mean_first_rate(tiny(tmp_path), 2), abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_do_not_run_the_callers_script_and_stop_together(tmp_path):
    recipe = TINY | {"steps": 10_000, "patience": 10_000, "processes": 2, "out": "run"}
    (tmp_path / "mine.py").write_text(f"import torchcf\nprint('my script')\ntorchcf.train(torchcf.Recipe(**{recipe}))")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    script = subprocess.Popen([sys.executable, "mine.py"], cwd=tmp_path, env=loopback(), **pipes)
    deadline = time.monotonic() + 180
    while script.poll() is None and time.monotonic() < deadline and not (tmp_path / "run/last.ckpt").exists():
        time.sleep(0.2)
    script.terminate()
    ((out, err),) = finish(script)
    assert script.returncode and "SIGTERM stopped the training, which is saved" in err, err
    assert out.count("my script") == 1
    assert scalars(tmp_path / "run/learned")["train/sum_rate"][0] == pytest.approx(
        mean_first_rate(tiny(tmp_path), 2), abs=1e-3
    )
