"""What each process runs in test_ring.py: it solves every case, and counts what it really sends."""

import torch
import torch.distributed as dist

from tests.support import cascaded_form, doubted, drawn, gaussian, uneven, wide
from torchcf import ADMM, RZF, QuasiNewton, Relay, UnrolledUplink, load_model, solve_station


def cases():
    plain, odd = drawn(3, weights=(1, 0.5, 2, 1.3)), uneven(stations=4, own_v=True, masked=True)
    broad = wide(stations=4, masked=True, antenna_limits=True, streams=1)
    earlier, theta = QuasiNewton(rounds=3)(plain), gaussian(3, 48).sgn()
    filled = odd.replace(
        direct=odd.direct.clone(), bs_irs=odd.bs_irs.clone(), weights=[[1, 1, 1], [1, 0, 1], [0, 1, 1]]
    )
    filled.direct[:, 2, :, 1] = filled.bs_irs[:, 2, :, 1] = 0  # BS 2 has one antenna.
    listed = [
        (QuasiNewton(rounds=12), plain),
        (QuasiNewton(rounds=16, tolerance=1e-2, starts=2), odd),
        (QuasiNewton(rounds=24, bits=2, tolerance=1e-3), drawn(3, csi_error=0.1)),
        (QuasiNewton(rounds=8, surface="star", objective="min-rate"), broad),
        (
            QuasiNewton(rounds=8, surface="beyond-diagonal,group=2", objective="proportional"),
            wide(stations=4, antennas=1),
        ),
        (QuasiNewton(rounds=10, objective="least-power", min_sinr=3), plain),
        (QuasiNewton(rounds=12, min_rates=0.5), odd),
        (QuasiNewton(rounds=8, objective="energy-efficiency,static_power=1"), broad),
        (load_model("general", "uplink"), plain),
        (load_model("general", "uplink", surface="star"), broad),
        (UnrolledUplink(hidden=0, bits=2), uneven(stations=4, users=6, antennas=1, masked=True)),
        (QuasiNewton(rounds=8), doubted(odd, covariances=True)),
        (QuasiNewton(rounds=6, objective="least-power", min_rates=0.3), doubted(broad)),
        (UnrolledUplink(hidden=0), doubted(odd)),
        (load_model("general", "uplink", invariant=True, nudge="strength"), filled),
        (load_model("general", "relay", invariant=True), filled),
        (QuasiNewton(rounds=4), odd.replace(estimate=cascaded_form(odd))),
        (RZF(), cascaded_form(odd)),
        (QuasiNewton(rounds=4, max_received=[None, None, 1]), odd),
        (QuasiNewton(rounds=4, min_received=30), uneven(stations=4).replace(weights=[1, 1, 0])),
        (QuasiNewton(rounds=2), plain, {"warm": earlier}),
        (QuasiNewton(rounds=5), plain, {"theta": theta}),
        (ADMM(rounds=3), plain, {"warm": earlier}),
        (Relay(rounds=3), plain, {"warm": earlier, "theta": theta}),
        (load_model("general", "admm", irs=False), plain),
        (RZF(), broad),
        (ADMM(rounds=8), plain),
        (ADMM(rounds=40, graph="star", tolerance=1e-3), odd),
        (ADMM(rounds=8, bits=2), drawn(3, csi_error=0.1)),
        (ADMM(rounds=4, irs=False), plain),
        (Relay(rounds=8), plain),
        (Relay(rounds=40, tolerance=1e-3, bits=3), odd),
        (load_model("strong-irs", "admm"), plain),
        (load_model("strong-irs", "relay"), plain),
        (RZF(), plain),
        (RZF(), drawn(2, realizations=2)),
    ]
    return [(*case, {})[:3] for case in listed]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    sent, isend, results = [], dist.isend, []
    dist.isend = lambda buffer, rank: sent.append(buffer.numel()) or isend(buffer, rank)
    for solver, channels, given in cases():
        sent.clear()
        solution = solve_station(solver, channels.station(dist.get_rank()), **given)
        results.append(vars(solution) | {"dual": None, "sent": sum(sent)})
    torch.save(results, f"{dist.get_rank()}.pt")
    dist.destroy_process_group()
