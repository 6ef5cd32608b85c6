import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

from tests.distributed.faulty import solve_with_a_fault
from tests.distributed.station import cases
from tests.pairs import each
from tests.processes import ranks
from tests.support import LAUNCHERS, drawn, forked, loopback
from torchcf import (
    ADMM,
    Centralized,
    InputError,
    QuasiNewton,
    load_solution,
    save_channels,
    save_solution,
    solve,
    solve_station,
)


@pytest.mark.slow
def test_four_processes_match_the_batched_solver_and_send_what_they_report(tmp_path):
    forked(4, "-m", "tests.distributed.station", cwd=tmp_path)
    by_rank = [torch.load(tmp_path / f"{rank}.pt") for rank in range(4)]
    for (solver, channels, given), *results in zip(cases(), *by_rank, strict=True):
        batched = solver(channels, **given)
        assert sum(result["sent"] for result in results) == batched.symbols.sum()
        for result in results:
            assert_close(result["hardening_rates"], batched.hardening_rates)
            for name in ("w", "phi", "objective", "sum_rate", "rates", "rounds", "converged", "residual", "symbols"):
                assert_close(
                    result[name],
                    getattr(batched, name),
                    atol=1e-9,
                    rtol=0,
                    msg=lambda m, s=solver: f"{s.settings}: {m}",
                )


@pytest.mark.parametrize(("method", "changes"), [("relay", {}), ("quasi-newton", {"antennas": 1, "user_antennas": 2})])
@LAUNCHERS
@pytest.mark.slow
def test_the_command_runs_with_one_file_a_station_and_goes_on_from_its_result(tmp_path, method, changes, launch):
    channels = drawn(stations=2, **changes)
    save_solution(tmp_path / "warm.npz", warm := solve(channels, method, rounds=2))
    for b in range(2):
        save_channels(tmp_path / f"bs{b}.npz", channels.station(b))
    line = f"-m torchcf solve bs{{rank}}.npz --out r.npz --method {method} --rounds 4 --warm warm.npz"
    assert launch(2, *line.split(), cwd=tmp_path).count("Wrote") == 1
    ours, batched = load_solution(tmp_path / "r.npz"), solve(channels, method, rounds=4, warm=warm)
    assert_close((ours.w, ours.dual), (batched.w, batched.dual), atol=1e-9, rtol=0)


@each(fault=["hangs", "dies", "disagrees"], method=["quasi-newton", "admm"])
@pytest.mark.slow
def test_the_others_end_with_a_message_when_a_station_fails(tmp_path, method, fault):
    save_channels(tmp_path / "c.npz", drawn(stations=3))
    timeout = 4 if fault == "hangs" else 60  # Only a hang is found by waiting.
    status, message = 1, f"died or did not answer within {timeout} s"
    if fault == "disagrees":
        status, message = 2, "BS [1] and BS 0 differ in their solver settings"
    with ranks(3, solve_with_a_fault, method, fault, timeout, env=loopback(), cwd=tmp_path) as ended:
        for returned, printed in map(ended, (0, 2)):
            assert (returned, message in printed, "Traceback" in printed) == (status, True, False), printed
    assert [path.name for path in tmp_path.iterdir()] == ["c.npz"]


def test_what_cannot_run_on_a_ring_is_refused():
    with pytest.raises(InputError, match="all channels in one place"):
        solve_station(Centralized(), drawn().station(0))
    with pytest.raises(InputError, match="active surface couples all BSs"):
        solve_station(QuasiNewton(surface="active,power=1,noise=1"), drawn().station(0))
    with pytest.raises(InputError, match="channels of one BS"):
        solve_station(ADMM(), drawn())


def test_a_process_group_with_no_cpu_backend_is_named(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback()["GLOO_SOCKET_IFNAME"])
    dist.init_process_group("cuda:gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        with pytest.raises(InputError, match="cpu:gloo,cuda:nccl"):
            solve_station(ADMM(), drawn().station(0))
    finally:
        dist.destroy_process_group()
