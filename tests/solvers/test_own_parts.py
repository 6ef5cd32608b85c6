"""Subclasses, modules and parameters of a user's, in the place of an objective, a surface or a step."""

import dataclasses

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.pairs import each
from tests.support import uneven
from torchcf import Active, InputError, Lossy, Objective, QuasiNewton, SurfaceStep, UnrolledUplink, solve
from torchcf.model.objectives import EnergyEfficiency, LeastPower, MinRate, Proportional, SumRate


class Rooted:
    def value(self, rates, weights):
        return (weights * rates.sqrt()).sum(1)


@pytest.mark.parametrize("parent", [SumRate, Proportional, MinRate])
@pytest.mark.parametrize("mixed_in", [False, True])
@pytest.mark.slow
def test_a_new_value_ends_what_the_parent_knew_of_its_own(parent, mixed_in):
    kind = type("Root", (Rooted, parent), {}) if mixed_in else type("Root", (parent,), {"value": Rooted.value})
    ours, plain = (solve(uneven(), objective=x()) for x in (kind, type("Root", (Rooted, Objective), {})))
    assert_close(ours.objective, plain.objective)
    assert ours.settings["objective"] == "Root"


def test_a_subclass_that_changes_nothing_is_solved_as_its_parent():
    mine = dataclasses.dataclass(frozen=True, kw_only=True)(type("Mine", (EnergyEfficiency,), {}))
    assert_close(*(solve(uneven(), objective=kind(static_power=2)).w for kind in (mine, EnergyEfficiency)))
    kinds = type("Mine", (LeastPower,), {}), LeastPower
    assert_close(*(solve(uneven(), objective=kind(), min_rates=1).w for kind in kinds))


@each(own=[torch.float32, torch.float64], dtype=[torch.complex128, torch.complex64])
@pytest.mark.slow
def test_a_module_of_either_precision_is_an_objective_with_a_gradient(own, dtype):
    weigh, channels = nn.Linear(3, 1, bias=False, dtype=own), uneven().to(dtype)
    weigh.weight.data[:] = channels.weights
    ours, plain = solve(channels, objective=nn.Sequential(weigh, nn.Flatten(0))), solve(channels)
    assert_close(ours.objective, plain.objective, rtol=1e-4, atol=0)
    ours.objective.sum().backward()
    assert_close(weigh.weight.grad[0], plain.rates.sum(0).to(own), rtol=2e-3, atol=0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("floor", lambda x: {"surface": Lossy(floor=x)}),
        ("power", lambda x: {"surface": Active(power=x, noise=0.1)}),
        ("static_power", lambda x: {"objective": EnergyEfficiency(static_power=x)}),
        ("min_rates", lambda x: {"min_rates": x}),
    ],
)
def test_a_parameter_is_the_solvers_and_is_checked_at_every_call(name, options):
    parameter = nn.Parameter(torch.tensor(0.5))
    solver = QuasiNewton(rounds=2, **options(parameter))
    assert list(solver.parameters()) == [parameter]
    parameter.data -= 1
    with pytest.raises(InputError, match=name):
        solver(uneven())


class Scaled(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.ours, self.kept = SurfaceStep(), {"deep": [factor]}

    def forward(self, free, view):
        return free + self.kept["deep"][0] * (self.ours(free, view) - free)


def hooked(factor):
    solver = UnrolledUplink(hidden=0)
    solver.surface_step.register_forward_hook(lambda _, given, free: given[0] + factor * (free - given[0]))
    return solver


@pytest.mark.parametrize("solver", [lambda x: UnrolledUplink(hidden=0, surface_step=Scaled(x)), hooked])
def test_a_tensor_gets_its_gradient_wherever_a_step_keeps_it(solver):
    factor = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: solver(x)(uneven(1)).sum_rate, factor)


@pytest.mark.parametrize("method", ["uplink", "quasi-newton"])
def test_a_users_parts_alone_make_no_result_need_a_gradient(method):
    channels = uneven(1).replace(side=[0, 1, 1])
    solution = solve(channels, method, objective=lambda rates: rates.sqrt().sum(1), surface="star", rounds=3)
    assert not solution.w.requires_grad and not solution.objective.requires_grad
