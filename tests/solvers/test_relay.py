import pytest

from tests.support import drawn, uneven
from torchcf import ADMM, Relay


@pytest.mark.parametrize("extrapolation", [True, False])
@pytest.mark.parametrize(
    "channels",
    [drawn(8), drawn(8, power="40 dBm"), drawn(4, surfaces=0), uneven(8, users=7), uneven(8, own_v=True, masked=True)],
)
def test_rate_never_falls(channels, extrapolation):
    rates = Relay(rounds=25, tolerance=0, extrapolation=extrapolation)(channels, trace=True).trace.sum_rate
    assert rates.diff().min() > -1e-7
    assert (rates[:, -1] > rates[:, 0]).all()


@pytest.mark.parametrize("stations", [2, 4, 16])
@pytest.mark.parametrize(("own_v", "size"), [(False, 3**2 + 5 * (3 + 1)), (True, 3**2 + 5 * (3**2 + 1))])
def test_message_does_not_grow_with_the_stations(stations, own_v, size):
    channels = uneven(1, stations=stations, own_v=own_v)
    for extrapolation in (False, True):
        symbols = Relay(rounds=2, tolerance=0, extrapolation=extrapolation)(channels, trace=True).trace.symbols
        assert (symbols.diff() == stations * (size + extrapolation)).all()


def test_extrapolation_beats_plain_descent_and_admm():
    channels = drawn(16)
    bold, plain, admm = (
        s(channels).sum_rate.mean() for s in (Relay(rounds=30), Relay(rounds=30, extrapolation=False), ADMM(rounds=30))
    )
    assert bold > plain + 0.3
    assert bold > admm + 0.8
