"""What each process runs in test_ring.py: it solves every case, and counts what it really sends."""

import torch
import torch.distributed as dist

from tests.support import drawn, uneven
from torchcf import ADMM, RZF, Relay, load_model, solve_station


def cases():
    plain, odd = drawn(3, weights=(1, 0.5, 2, 1.3)), uneven(stations=4, own_v=True, masked=True)
    return [
        (ADMM(rounds=8), plain),
        (ADMM(rounds=40, graph="star", tolerance=1e-3), odd),
        (ADMM(rounds=8, bits=2), drawn(3, csi_error=0.1)),
        (ADMM(rounds=4, irs=False), plain),
        (Relay(rounds=8), plain),
        (Relay(rounds=40, tolerance=1e-3, bits=3), odd),
        (load_model("strong-irs", "admm"), plain),
        (load_model("strong-irs", "relay"), plain),
        (RZF(), plain),
    ]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    sent, isend, results = [], dist.isend, []
    dist.isend = lambda buffer, rank: sent.append(buffer.numel()) or isend(buffer, rank)
    for solver, channels in cases():
        sent.clear()
        solution = solve_station(solver, channels.station(dist.get_rank()))
        results.append(vars(solution) | {"sent": sum(sent)})
    torch.save(results, f"{dist.get_rank()}.pt")
    dist.destroy_process_group()
