import numpy as np
import pytest
import torch

from tests.support import uneven
from torchcf import Channels, InputError


def test_arrays_without_a_draw_axis_hold_for_every_draw():
    channels = Channels(np.ones((5, 2, 3, 4)), np.ones((2, 6, 4)), np.ones((3, 6)), power="30 dBm", noise="1 mW")
    assert channels.sizes == (5, 2, 3, 4, 6)
    assert channels.bs_irs.shape == (5, 2, 6, 4)
    assert (channels.power.tolist(), channels.noise.tolist()) == ([1, 1], [1e-3] * 3)


def test_a_station_holds_no_memory_of_the_others():
    channels = uneven(own_v=True, masked=True)
    own = channels.station(1)
    assert own.power.tolist() == [1.5]
    for name in ("direct", "bs_irs", "irs_ue", "served"):
        part = getattr(own, name)
        assert torch.equal(part, getattr(channels, name)[:, 1:2])
        assert part.untyped_storage().nbytes() == part.nbytes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"irs_ue": None}, "go together"),
        ({"irs_ue": np.ones((3, 3, 4))}, "irs_ue has shape"),
        ({"bs_irs": np.ones((2, 3, 5, 2))}, "same number of draws"),
        ({"direct": np.full((3, 3, 3, 2), np.inf)}, "NaN or Inf"),
        ({"direct": "h"}, "array of numbers"),
        ({"power": [1, 2]}, "one number or 3"),
        ({"power": "loud"}, "such as '20 dBm'"),
        ({"noise": 0}, "above 0"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"served": np.full((3, 3), 0.5)}, "true and false"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        uneven().replace(**changes)
