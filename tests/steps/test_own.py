"""A user's module in place of one of our steps."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support import assert_sound, drawn, uneven
from torchcf import ADMM, InputError, MMStep, PowerStep, PrecoderStep, PriceStep, Relay, SurfaceStep, UnrolledUplink


def admm(**steps):
    return ADMM(rounds=3, tolerance=0, **steps)


def relay(**steps):
    return Relay(rounds=3, tolerance=0, **steps)


def uplink(**steps):
    return UnrolledUplink(rounds=3, hidden=0, **steps)


PLACES = pytest.mark.parametrize(
    ("solver", "place", "ours"),
    [
        *((solver, "theta_step", MMStep) for solver in (admm, relay)),
        *((solver, "w_step", PrecoderStep) for solver in (admm, relay)),
        (uplink, "surface_step", SurfaceStep),
        (uplink, "power_step", PowerStep),
        (uplink, "price_step", PriceStep),
    ],
)


class Blend(nn.Module):
    """Goes a learned share of the way that our step goes, and then scales the result."""

    def __init__(self, step, share=1.0, scale=1.0):
        super().__init__()
        self.step, self.share, self.scale = step, nn.Parameter(torch.tensor(share, dtype=torch.float64)), scale

    def forward(self, present, view):
        return self.scale * (present + self.share * (self.step(present, view) - present))


@PLACES
def test_a_module_that_wraps_our_step_gives_our_result_and_backhaul(solver, place, ours):
    channels = uneven(masked=True)
    mine, plain = solver(**{place: Blend(ours())})(channels), solver()(channels)
    assert_close((mine.w, mine.phi, mine.symbols), (plain.w, plain.phi, plain.symbols), atol=1e-7, rtol=0)


@PLACES
def test_it_is_registered_moved_and_given_the_right_gradient(solver, place, ours):
    def built(share):
        return solver(**{place: Blend(ours(), share)})

    model, channels = built(0.8), drawn(2)
    (share,) = model.parameters()
    model(channels).sum_rate.sum().backward()
    up, down = (built(0.8 + step)(channels).sum_rate.sum().item() for step in (1e-6, -1e-6))
    assert share.grad == pytest.approx((up - down) / 2e-6, rel=1e-3)
    assert list(model.state_dict()) == [f"{place}.share"]
    assert all(parameter.is_meta for parameter in model.to("meta").parameters())


@PLACES
def test_its_output_is_made_feasible(solver, place, ours):
    channels = uneven(masked=True)
    assert_sound(channels, solver(**{place: Blend(ours(), 0.5, scale=3)})(channels))


@PLACES
def test_a_wrong_shape_and_what_is_no_module_are_refused(solver, place, ours):
    class Short(nn.Module):
        def forward(self, present, view):
            return present[:1]

    with pytest.raises(InputError, match=r"Short returned .*\(1, .* must return .*\(4, "):
        solver(**{place: Short()})(drawn())
    with pytest.raises(InputError, match=f"{place}.*Module"):
        solver(**{place: lambda present, view: present})
