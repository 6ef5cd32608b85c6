"""An option warns that it has no effect exactly when the result is the same without it."""

import dataclasses
import re
import warnings

import pytest
import torch

from tests.support import doubted, drawn
from torchcf import Recipe, Scenario, compare, load_channels, save_channels, save_solution, solve
from torchcf.model.channels import named_links
from torchcf.solvers.registry import SOLVERS

OTHER_VALUES = {
    "irs": False, "bits": 1, "robust": False, "starts": 3, "seed": 1, "mm_steps": 1,
    "quantization": "project", "curvature": "exact", "rho": 0.5, "rho_scale": 0.01, "graph": "path", "dual": "printed",
    "extrapolation": False, "nudge": "strength",
}  # fmt: skip
NETWORK = drawn(2, stations=3, users=3, antennas=2, elements=4, power="20 dBm")
SITUATIONS = {
    "plain": (NETWORK, {}),
    "no surface": (NETWORK.replace(bs_irs=None, irs_ue=None), {}),
    "one BS": (NETWORK.station(0), {}),
    "no irs": (NETWORK, {"irs": False}),
    "random phases": (NETWORK, {"theta": "random"}),
    "warm": (NETWORK, {"warm": solve(NETWORK, "zf")}),
    "bits": (NETWORK, {"bits": 2}),
    "known error": (doubted(NETWORK), {}),
    "fixed rho": (NETWORK, {"rho": 0.1}),
    "floor": (NETWORK, {"min_received": [None, None, "-60 dBm"]}),
}


def heard(work):
    """The result, and the names that are said to have no effect."""
    with warnings.catch_warnings(record=True, action="always") as said:
        result = work()
    return result, {str(x.message).split()[0] for x in said if "has no effect" in str(x.message)}


def options_of(method):
    return {field.name for field in dataclasses.fields(SOLVERS[method])}


@pytest.mark.parametrize(
    ("method", "situation"),
    [
        (method, situation)
        for method in sorted(SOLVERS.keys() - {"team", "textbook"})
        for situation, (_, given) in SITUATIONS.items()
        if given.keys() <= options_of(method) | {"theta"} | ({"warm"} if "rounds" in options_of(method) else set())
    ],
)
def test_a_solvers_option(method, situation):
    channels, given = SITUATIONS[situation]
    plain, _ = heard(lambda: solve(channels, method, rounds=4, **given))
    others = OTHER_VALUES | {"start": "mrt" if method == "relay" else "rzf"}
    # No IRS takes no phases. And beside a floor, the start that wins here is not a random one.
    left_out = {"random phases": {"irs"}, "floor": {"seed"}}.get(situation, set())
    for name in options_of(method) & others.keys() - given.keys() - left_out:
        other, said = heard(lambda: solve(channels, method, rounds=4, **given, **{name: others[name]}))  # noqa: B023
        same = torch.equal(plain.w, other.w) and (plain.symbols is None or torch.equal(plain.symbols, other.symbols))
        assert (name in said) == same, name


def test_a_method_for_drops_warns_too():
    assert heard(lambda: solve(drawn(1, surfaces=0, realizations=20), "textbook", robust=False))[1] == {"robust"}


AREA, SITES = [[0, 0], [70, 70]], [[10, 20], [30, 5]]
FIELDS = {
    "distance": 80, "radius": 5, "station_area": [[0, 0], [30, 30]], "user_area": [[0, 0], [30, 30]],
    "surface_area": [[0, 0], [90, 90]], "elements": 6, "element_rows": 2, "antenna_rows": 2, "spacing": 0.3,
    "bs_irs_gain_db": -20, "irs_ue_gain_db": -20, "reflection_db": -1, "bs_irs_exponent": 3, "irs_ue_exponent": 3,
    "rician_factor": 3, "irs_ue_per_station": True, "bandwidth": 1e6, "delay_profile": [[0, 0], [1e-7, 0]],
    "csi_error_known": True,
}  # fmt: skip
SCENES = [
    {},
    {"surfaces": 0},
    {"surfaces": 0, "angular_spread": 10},
    {"surfaces": 0, "receiver_sites": SITES},
    {"rician_factor": 0},
    {"subcarriers": 2, "csi_error": 0.1},
    {"station_area": AREA, "user_area": AREA, "surfaces": 0, "wrap_around": True},
    {"station_sites": SITES, "user_sites": [[1, 2], [3, 4]], "surface_sites": [[7, 7], [9, 0]]},
    {"user_sites": SITES, "surface_area": AREA},
]


def numbers(channels):
    links = [*named_links(channels).values(), channels.estimate_error]
    return torch.cat([x.flatten() for x in links if x is not None])


@pytest.mark.parametrize("scene", SCENES)
def test_a_scenarios_field(scene):
    scenario = Scenario(**{"stations": 2, "users": 2, "antennas": 4, "surfaces": 2, "elements": 4} | scene)
    plain, _ = heard(lambda: scenario.draw(2, 0))
    for name, value in FIELDS.items():
        other, said = heard(lambda: scenario.replace(**{name: value}).draw(2, 0))  # noqa: B023
        assert (name in said) == torch.equal(numbers(plain), numbers(other)), name


def test_the_fields_of_a_preset_are_not_the_users_choice():
    assert not heard(lambda: Scenario.preset("jiang", surfaces=0, surface_sites=None, pilots=None).draw(1, 0))[1]
    assert heard(lambda: Scenario.preset("cell-free", distance=500, elements=8).draw(1, 0))[1] == {
        "distance",
        "elements",
    }


@pytest.mark.parametrize(
    ("fields", "methods", "keys", "idle"),
    [
        ({}, ["zf", "zf,irs=false"], {"bits": 2}, set()),
        ({}, ["zf,irs=false"], {"bits": 2}, {"bits"}),
        ({}, ["mmse", "mmse,robust=false"], {}, {"robust"}),
        ({"csi_error_known": True}, ["mmse", "mmse,robust=false"], {"vary": {"csi_error": [0, 0.1]}}, set()),
        ({"csi_error_known": True}, ["zf"], {"vary": {"users": [2, 3]}}, {"csi_error_known"}),
        ({"elements": 4}, ["zf"], {"vary": {"surfaces": [0, 1]}}, set()),
        ({}, ["zf", "zf,scenario.bandwidth=1e6"], {}, {"bandwidth"}),
        ({}, ["zf", "admm,rho=1,rounds=2"], {"vary": {"rho_scale": [1, 2]}}, {"rho_scale"}),
        ({}, ["zf"], {"prelog": 0.5}, {"prelog"}),
        ({}, ["zf"], {"bits": 3, "vary": {"bits": [1, 2]}}, {"bits"}),
        ({"users": 2, "surfaces": 0}, ["quasi-newton,rounds=2"], {"vary": {"min_rates": [50, 60]}}, set()),
        ({}, ["zf"], {"prelog": 0.5, "metric": "ergodic"}, set()),
        (
            {"surfaces": 0, "stations": 2, "antennas": 2, "pilots": {"length": 4}},
            ["zf"],
            {"vary": {"coherence": [20, 50]}},
            {"coherence"},
        ),
    ],
)
def test_a_key_of_a_comparison_is_idle_if_it_is_so_throughout(fields, methods, keys, idle):
    assert heard(lambda: compare(Scenario(**fields), methods, draws=2, **keys))[1] == idle


@pytest.mark.parametrize(
    ("how", "idle"),
    [
        ({"axes": {"direct": "S,B,K,Nt", "power": "B"}}, set()),
        ({"axes": {"bs_irs": "S,B,M,Nt"}}, {"--axes"}),
        ({"axes": {"power": "B"}, "power": 1}, {"--axes"}),
        ({"keys": {"noise": "power"}, "noise": 1}, {"--key"}),
    ],
)
def test_a_flag_for_an_array_that_is_not_read(tmp_path, how, idle):
    save_channels(tmp_path / "c.npz", drawn(2, surfaces=0, power=(1, 2, 3, 4)))
    assert heard(lambda: load_channels(tmp_path / "c.npz", **how))[1] == idle


@pytest.mark.parametrize(
    ("command", "idle"),
    [
        ("tune c.npz --rounds 1", ""),
        ("inspect general c.npz --method relay", ""),
        ("tune c.npz --rounds 1 --draws 4", "--draws"),
        ("solve c.npz --out x.npz --model general --method uplink --seed 3", "--seed"),
        ("solve c.npz --out x.npz --method zf --key w=W", "--key w"),
        ("solve c.npz --out x.npz --rounds 1 --no-irs --surface star", "irs surface"),
        ("score c.npz r.npz --bits 2", "--bits"),
        ("estimate c.npz --out x.npz --pilots length=4 --estimator ls --tensorboard logs", "--tensorboard"),
    ],
)
def test_a_flag_of_a_command(cli, command, idle):
    save_channels("c.npz", channels := drawn(2, surfaces=0))
    save_solution("r.npz", solve(channels, "zf"))
    assert " ".join(sorted(re.findall(r"warning: (.*) has no effect", cli(command).err))) == idle


@pytest.mark.parametrize("key", [{"read": {"power": 1}}, {"mm_cost": 0.1}])
def test_a_key_of_a_recipe(key):
    assert heard(lambda: Recipe(method="uplink", **key))[1] == key.keys()
