"""The meta device has no values: reading one on the host fails there, as a synchronisation would stall a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.pairs import each
from tests.support import drawn, uneven, wide
from torchcf import InputError, UnrolledADMM, UnrolledRelay, solve
from torchcf.defaults import METHODS
from torchcf.limits import find_device
from torchcf.solvers.registry import make_solver

HIDDEN_SYNCS = {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "linalg_qr"}
CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Watch(TorchDispatchMode):
    """Notes each operation that touches the host's memory or waits for the device."""

    def __init__(self):
        super().__init__()
        self.offenders, self.count = set(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **kwargs or {}), operation.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, result)) if isinstance(x, torch.Tensor)]
        if name in HIDDEN_SYNCS or any(not x.is_meta and x.ndim for x in tensors):
            self.offenders.add(name)
        self.count += 1
        return result


def fixed_length(method, **options):
    if isinstance(method, type):
        return method(rounds=1, mm_steps=1, **options)
    stops = {} if method in ("mrt", "zf", "rzf", "mmse") else {"tolerance": 0}
    return make_solver(method, rounds=10 if method == "quasi-newton" else 2, **stops, **options)


@each(method=[*METHODS, UnrolledADMM, UnrolledRelay], bits=[None, 2])
@pytest.mark.slow
def test_a_fixed_length_run_stays_on_the_device_of_its_input(method, bits):
    channels = uneven(stations=2, own_v=bool(bits), masked=bool(bits)).to("meta")
    solver = fixed_length(method, bits=bits).to("meta")
    with Watch() as watch:
        solution = solver(channels, trace=True)
    assert watch.count > 100
    assert not watch.offenders
    assert solution.w.is_meta


def test_the_watch_notices_a_stray_tensor():
    with Watch() as watch:
        torch.eye(2).to("meta")
    assert "eye" in watch.offenders


@CUDA
@pytest.mark.parametrize("method", METHODS)
def test_cuda_gives_the_rates_of_the_cpu(method):
    on_cpu, on_cuda = (solve(drawn().to(device), method, rounds=10).sum_rate for device in ("cpu", "cuda"))
    assert on_cuda.is_cuda
    torch.testing.assert_close(on_cuda.cpu(), on_cpu, rtol=1e-6, atol=0)


@CUDA
@pytest.mark.parametrize("method", [*(x for x in METHODS if x != "zf"), UnrolledADMM, UnrolledRelay])
def test_cuda_never_waits_for_the_host(method):
    channels, solver = drawn().to("cuda"), fixed_length(method).to("cuda")
    design = solver._design

    def watched(*arguments):  # Before the run, the host counts the users and the antennas.
        torch.cuda.set_sync_debug_mode("error")
        return design(*arguments)

    solver._design = watched
    try:
        solution = solver(channels)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert solution.sum_rate.isfinite().all()


@pytest.mark.parametrize(
    "options", [{}, {"surface": "star", "objective": "proportional"}, {"surface": "active,power=1,noise=1"}]
)
@pytest.mark.slow
def test_wide_networks_and_other_surfaces_stay_on_the_device_too(options):
    channels = wide(masked=True, antenna_limits=True).to("meta")
    with Watch() as watch:
        assert make_solver("quasi-newton", rounds=2, tolerance=0, starts=2, **options)(channels).w.is_meta
    assert watch.offenders <= {"rand", "sub", "copy_"}  # Random starts are drawn on the host.


def test_mps_is_refused_before_any_work():
    with pytest.raises(InputError, match="no complex `solve`"):
        find_device("mps")


def test_under_torchrun_cuda_is_the_gpu_of_the_local_rank(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.ones(1))
    assert (find_device("cuda"), find_device("cuda:0")) == (torch.device("cuda:1"), torch.device("cuda:0"))


def test_a_seed_fixes_every_draw_whatever_torchs_defaults_are():
    def result():
        channels = drawn(2, elements=4, csi_error=0.1)
        return [solve(channels, starts=2, rounds=3, **given).w for given in ({}, {"theta": "random"})]

    expected = result()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = result()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected)
