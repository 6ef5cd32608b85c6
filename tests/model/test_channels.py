import lightning
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import drawn, uneven
from torchcf import Channels, InputError, solve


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


@pytest.mark.parametrize(
    "changes",
    [{"served": np.eye(4)[:, [0, 0, 0, 0]].T}, {"weights": [1, 0, 0, 0]}, {"power": "20 dBm"}, {"noise": 1e-9}],
)
def test_an_estimate_always_has_the_terms_of_the_truth(changes):
    channels = drawn(csi_error=0.1)
    changed, expected = channels.replace(**changes), channels.estimate.replace(**changes)
    assert torch.equal(solve(changed, rounds=5).w, solve(expected, rounds=5).w)
    assert not torch.equal(solve(changed, rounds=5).w, solve(channels, rounds=5).w)


@pytest.mark.parametrize(
    "index", [1, -2, np.int64(1), torch.tensor(1), [1], np.array([1]), torch.tensor([0, 1, 0]).bool()]
)
def test_any_index_keeps_the_draw_axis(index):
    channels = drawn(3, csi_error=0.1, serving=2, side="random")
    assert_close(vars(channels[index]), vars(channels[1:2]))


def test_no_draws_and_indices_of_other_axes_are_refused():
    with pytest.raises(InputError, match="no draws"):
        solve(uneven()[3:])
    with pytest.raises(InputError, match="by draw alone"):
        uneven()[0, 1]


def test_one_axis_cannot_be_both_stations_and_draws():
    with pytest.raises(InputError, match="ambiguous"):
        Channels(np.ones((20, 3, 4)), np.ones((20, 8, 4)), np.ones((20, 3, 8)), power=1, noise=1)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_data_loader_feeds_lightnings_predict():
    class Predictor(lightning.LightningModule):
        def predict_step(self, batch):
            return solve(batch, rounds=3)

    channels = drawn(5, csi_error=0.1, serving=2)
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    solutions = trainer.predict(Predictor(), torch.utils.data.DataLoader(channels, batch_size=2))
    assert_close(torch.cat([solution.w for solution in solutions]), solve(channels, rounds=3).w)
