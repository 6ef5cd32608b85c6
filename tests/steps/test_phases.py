import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import gaussian
from torchcf.steps.cascade import Factored, curvature
from torchcf.steps.phases import phase_step

CASES = given(users=st.integers(1, 6), elements=st.integers(1, 30), dense=st.booleans(), seed=st.integers(0, 99))


def paths(users, elements, dense, seed):
    factors = [gaussian(4, users, elements, seed=seed + i) ** 3 for i in range(2)]
    x = torch.einsum("skm,sjm->skjm", *factors)
    return x, Factored(*factors).dense() if dense else Factored(*factors)


@pytest.mark.parametrize("kind", ["bound", "exact"])
@CASES
def test_zeta_majorises_z(kind, users, elements, dense, seed):
    x, cascade = paths(users, elements, dense, seed)
    z, zeta = torch.einsum("skjm,skjn->smn", x, x.conj()), curvature(cascade, kind).expand(4, elements)
    top = torch.linalg.eigvalsh(z / (zeta[:, :, None] * zeta[:, None]).sqrt())[:, -1]
    assert (top <= 1 + 1e-9).all()
    assert (top >= (1 - 1e-9 if kind == "exact" else 0.3)).all()


@CASES
def test_each_mm_step_lowers_its_objective(users, elements, dense, seed):
    x, cascade = paths(users, elements, dense, seed)
    target, pull = 9 * gaussian(4, users, users, seed=seed + 2), 9 * gaussian(4, elements, seed=seed + 3)
    theta, values = gaussian(4, elements, seed=seed + 4).sgn(), []
    for _ in range(8):
        error = target - torch.einsum("sm,skjm->skj", theta.conj(), x)
        values.append(error.abs().square().sum((1, 2)) - 2 * (theta.conj() * pull).real.sum(1))
        theta = phase_step(cascade, target, theta, curvature(cascade), [None], spring=(torch.ones(4, 1), pull))
    assert (torch.stack(values).diff(dim=0) <= 1e-9 * values[0].abs()).all()
    assert (values[-1] < values[0]).all()
