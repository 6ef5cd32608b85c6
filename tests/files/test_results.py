import dataclasses
import json

import numpy as np
import pytest
from torch.testing import assert_close

from tests.support import drawn
from torchcf import ADMM, InputError, QuasiNewton, load_solution, save_solution


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "solver",
    [
        ADMM(rounds=2, rho=(0.1, 1)),
        QuasiNewton(rounds=2, irs=False),
        QuasiNewton(rounds=2, surface="star", objective="min-rate"),
        QuasiNewton(rounds=2, surface="beyond-diagonal,group=4"),
    ],
)
def test_a_saved_solution_comes_back_whole(tmp_path, solver, suffix):
    solution = solver(drawn(antennas=1, side="random", subcarriers=1 + (solver.surface.name == "star")), trace=True)
    save_solution(tmp_path / f"r.{suffix}", solution)
    loaded, saved = dataclasses.asdict(load_solution(tmp_path / f"r.{suffix}")), dataclasses.asdict(solution)
    assert loaded.pop("settings") == json.loads(json.dumps(saved.pop("settings")))
    assert_close(loaded, saved, atol=0, rtol=0)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    (path := tmp_path / "r.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        save_solution(path, ADMM(rounds=1)(drawn()))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "r.npz", format_version=5)
    with pytest.raises(InputError, match="upgrade torchcf"):
        load_solution(tmp_path / "r.npz")
