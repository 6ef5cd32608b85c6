import pytest
from torch.testing import assert_close

from tests.support import drawn, uneven
from torchcf import ADMM, Relay, UnrolledADMM, UnrolledRelay, load_model, solve


@pytest.mark.parametrize(("unrolled", "classical"), [(UnrolledADMM, ADMM), (UnrolledRelay, Relay)])
@pytest.mark.parametrize("channels", [drawn(), uneven(own_v=True, masked=True)])
def test_untrained_it_is_the_classical_solver(unrolled, classical, channels):
    ours, theirs = unrolled()(channels), classical(rounds=6, tolerance=0)(channels)
    for name in ("w", "theta", "sum_rate", "symbols"):
        assert_close(getattr(ours, name), getattr(theirs, name), atol=1e-9, rtol=0)


@pytest.mark.parametrize("method", ["admm", "relay"])
@pytest.mark.parametrize("preset", ["paper", "strong-irs"])
def test_shipped_models_beat_six_classical_rounds_with_no_more_symbols(preset, method):
    channels = drawn(64, preset=preset)
    learned, classical = load_model(preset, method)(channels), solve(channels, method, rounds=6)
    assert learned.rounds.max() <= 6
    assert (learned.symbols <= classical.symbols.max()).all()
    assert learned.sum_rate.mean() > classical.sum_rate.mean()


def test_six_learned_rounds_do_the_work_of_thirty():
    channels = drawn(64)
    assert load_model("strong-irs", "admm")(channels).sum_rate.mean() > ADMM(rounds=30)(channels).sum_rate.mean()


@pytest.mark.parametrize("method", ["admm", "relay"])
@pytest.mark.parametrize(
    "changes",
    [
        {"surfaces": 0, "power": "10 dBm"},
        {"stations": 1, "users": 2, "power": "-10 dBm"},
        {"power": "50 dBm", "shadowing_db": 10, "blockage": 0.2},
        {"serving": 2, "irs_ue_per_station": True, "direct_gain_db": -200, "weights": (2, 1, 1, 0.5)},
    ],
    ids=str,
)
def test_the_general_models_beat_six_classical_rounds_on_unlike_scenes(method, changes):
    channels = drawn(32, **changes)
    learned = load_model("general", method)(channels)
    for start in ("mrt", "rzf"):
        classical = solve(channels, method, rounds=6, tolerance=0, start=start)
        assert learned.sum_rate.mean() > classical.sum_rate.mean()
        assert (learned.symbols <= classical.symbols).all()
