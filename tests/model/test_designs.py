import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import scorer
from tests.support import gaussian, uneven, wide
from torchcf import InputError, effective_channel, project_power, solve


def test_the_effective_channel_is_the_row_of_the_model():
    channels, phi = uneven(), gaussian(3, 5).sgn()
    h, g, v = (x.numpy() for x in (channels.direct, channels.bs_irs, channels.irs_ue))
    row = h[1, 2, 0].conj() + v[1, 0].conj() @ np.diag(phi[1].numpy()) @ g[1, 2]
    np.testing.assert_allclose(effective_channel(channels, phi)[1, 2, 0], row)


def test_the_effective_channel_of_a_wide_network_with_a_full_matrix():
    channels, phi = wide(own_v=True), gaussian(2, 1, 4, 4)
    h, g, v = (x.numpy() for x in (channels.direct, channels.bs_irs, channels.irs_ue))
    rows = h[1, 2, 1, 0].conj() + v[1, 2, 1, 0].conj() @ phi[1, 0].numpy() @ g[1, 2, 1]
    np.testing.assert_allclose(effective_channel(channels, phi)[1, 2, 1, 0], rows)


@pytest.mark.parametrize("channels", [uneven(masked=True), wide(masked=True), wide(antenna_limits=True)])
def test_projection_scales_down_what_is_over_its_limit_and_nothing_else(channels):
    w = solve(channels, "mrt").w
    assert_close(project_power(channels, w / 2), w / 2)
    loud = project_power(channels, 10 * gaussian(*w.shape))
    assert max(scorer.excesses(channels, loud, None, {"kind": "passive"}).values()) == pytest.approx(0, abs=1e-9)
    assert max(scorer.excesses(channels, 1.01 * loud, None, {"kind": "passive"}).values()) > 0.01
    assert torch.autograd.gradcheck(
        lambda x: project_power(channels, x), 10 * gaussian(*w.shape).requires_grad_(), fast_mode=True
    )


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="w"):
        project_power(uneven(), gaussian(3, 3, 2, 3))
    with pytest.raises(InputError, match="phi"):
        effective_channel(uneven(), gaussian(3, 4))
