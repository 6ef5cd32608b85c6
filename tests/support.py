"""Channels and checks that several test files share."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests import scorer
from tests.pairs import exhaustive
from tests.processes import ranks, run_module
from torchcf import Channels, Scenario

ROOT = Path(__file__).parents[1]


def drawn(draws=4, seed=0, preset="strong-irs", dtype=torch.complex128, **changes):
    return Scenario.preset(preset, **changes).draw(draws, seed, dtype=dtype)


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def uneven(draws=3, stations=3, users=3, antennas=2, elements=5, seed=0, own_v=False, masked=False):
    """Gaussian channels on which no two powers, noises or weights are equal."""
    served = gaussian(draws, stations, users, seed=seed + 3).real > -0.5
    served[:, :, 0] = served[:, 0] = True
    return Channels(
        gaussian(draws, stations, users, antennas, seed=seed),
        0.5 * gaussian(draws, stations, elements, antennas, seed=seed + 1),
        gaussian(draws, *[stations] * own_v, users, elements, seed=seed + 2),
        power=np.linspace(1, 2, stations),
        noise=np.linspace(0.5, 1.5, users),
        weights=np.linspace(1.5, 0.7, users),
        served=served if masked else None,
    )


def wide(draws=2, subcarriers=3, stations=2, users=3, user_antennas=2, antennas=3, elements=4, seed=0, **more):
    """As `uneven`, with delay taps. `more` has own_v, masked, antenna_limits, and arguments of `Channels`."""

    def link(*shape, seed):
        return torch.tensor(np.fft.fft(gaussian(draws, 2, *shape, seed=seed).numpy(), subcarriers, axis=1)) / 2**0.5

    own_v, masked, antenna_limits = (more.pop(name, False) for name in ("own_v", "masked", "antenna_limits"))
    narrow = uneven(draws, stations, users, seed=seed, masked=masked)
    limits = {"antenna_power": 0.2 + gaussian(stations, antennas).abs()} if antenna_limits else {"power": narrow.power}
    terms = {"noise": narrow.noise, "weights": narrow.weights, "served": narrow.served, "side": np.arange(users) % 2}
    return Channels(
        link(stations, users, user_antennas, antennas, seed=seed),
        0.5 * link(stations, elements, antennas, seed=seed + 1),
        link(*[stations] * own_v, users, user_antennas, elements, seed=seed + 2),
        **limits | terms | more,
    )


def doubted(channels, covariances=False, level=0.1, seed=0):
    """With an estimate that is the truth, and an error that is said to go with it."""
    draws, stations, users, antennas, _ = channels.sizes
    roots = gaussian(draws, stations, users, antennas, 1, seed=seed + 8)
    error = level * (roots @ roots.mH if covariances else roots.abs().square().mean((3, 4)))
    return channels.replace(estimate=channels, estimate_error=error)


def cascaded_form(channels):
    """The same network with diag(v^H) G in place of its two hops."""
    v = (
        channels.irs_ue
        if channels.irs_ue.ndim == channels.direct.ndim
        else channels.irs_ue.unsqueeze(1 + channels.wide)
    )
    g = channels.bs_irs[:, :, :, None, None] if channels.wide else channels.bs_irs[:, :, None]
    return channels.replace(cascaded=v.conj()[..., None] * g)


def literal_rates(channels, w, theta):
    return scorer.rates(channels, w, None if theta is None else theta.conj())


def assert_sound(channels, solution, bits=None):
    """The solution meets every constraint, and its rates are those of its w and its surface."""
    w, phi, surface = solution.w.detach(), solution.phi, solution.settings.get("surface", {"kind": "passive"})
    assert w.dtype == channels.direct.dtype
    assert max(scorer.excesses(channels, w, phi, surface).values()) <= 1e-5
    if phi is not None:
        assert torch.equal(solution.theta, phi.conj()) if phi.ndim == 2 else solution.theta is None
        assert surface["kind"] != "passive" or (phi.abs() - 1).abs().max() < 1e-6
        assert not bits or (phi.sgn() ** (2**bits) - 1).abs().max() < 1e-4
    rates, tolerance = scorer.rates(channels, w, phi, surface), 1e-8 if w.dtype == torch.complex128 else 2e-2
    assert np.isfinite(rates).all()
    np.testing.assert_allclose(solution.rates.detach(), rates, atol=tolerance)
    np.testing.assert_allclose(solution.sum_rate.detach(), rates @ channels.weights.numpy(), atol=4 * tolerance)


def scalars(folder):
    """The TensorBoard scalars of a run, as tag → values."""
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def loopback():
    """The environment of a process group on a free port of this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    interface = "lo0" if sys.platform == "darwin" else "lo"
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": interface}
    return os.environ | group | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


def torchrun(processes, *arguments, cwd):
    env = loopback()
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={env['MASTER_PORT']}"]
    done = subprocess.run([*launcher, *arguments], cwd=cwd, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def forked(processes, flag, module, *arguments, cwd, nodes=1):
    """As `torchrun`, for `-m module`, but without the seconds that each new process takes to import torch."""
    assert flag == "-m"
    with ranks(processes, run_module, module, *arguments, env=loopback(), cwd=cwd, nodes=nodes) as ended:
        statuses, printed = zip(*map(ended, range(processes)), strict=True)
    assert set(statuses) == {0}, "".join(printed)
    return "".join(printed)


LAUNCHERS = pytest.mark.parametrize("launch", [forked, exhaustive(torchrun)])
