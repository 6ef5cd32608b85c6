"""What each process runs in test_ring.py when BS 1 fails."""

import os
import time

from torchcf.cli import main
from torchcf.solvers.fractional.admm import ADMM
from torchcf.solvers.uplink.search.iteration import Iteration


def solve_with_a_fault(method, fault, timeout):
    kind = ADMM if method == "admm" else Iteration
    step, is_faulty = kind.step, os.environ["RANK"] == "1"

    def failing(self, state, index, ring):
        if is_faulty and index == 2:
            os._exit(9) if fault == "dies" else time.sleep(600)
        return step(self, state, index, ring)

    kind.step = failing
    other_settings = " --rounds 7" * (is_faulty and fault == "disagrees")
    return main(f"solve c.npz --out r.npz --method {method} --timeout {timeout}{other_settings}".split())
