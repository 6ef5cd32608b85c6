import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.support import ROOT, assert_sound, drawn
from torchcf import load_channels, load_solution, save_channels, solve
from torchcf.defaults import METHODS


@pytest.fixture
def stored(cli):
    cli("draw --scenario strong-irs --draws 3 --seed 5 --out c.npz")
    with np.load("c.npz") as file:
        return dict(file)


@pytest.mark.parametrize("method", METHODS)
def test_draw_and_solve_keep_the_contract(cli, stored, method):
    printed = cli(f"solve c.npz --out r.npz --method {method} --rounds 5").out
    expected = solve(drawn(3, 5), method, rounds=5).sum_rate
    with np.load("r.npz") as result:
        shapes = {"w": (3, 4, 4, 8), "theta": (3, 48), "sum_rate": (3,), "rates": (3, 4), "rounds": (3,)}
        assert {key: result[key].shape for key in shapes} == shapes
        assert ("residual" in result) == ("symbols" in result) == (method not in ("centralized", "mmse"))
        assert (result["format_version"], json.loads(result["settings"].item())["method"]) == (1, method)
        np.testing.assert_allclose(result["sum_rate"], expected)
    assert f"{expected.mean():.4f} ± {4.302653 * expected.std() / 3**0.5:.4f}" in printed
    assert "of 3 draws converged" in printed


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--rounds 9 --starts 2 --bits 2", {"method": "quasi-newton", "starts": 2, "bits": 2}),
        ("--method relay --no-irs --rounds 2 --chunk 2", {"irs": False}),
        ("--method admm --rounds 2 --rho 1e-3,0.1 --graph 0-1,1-2,1-3", {"rho": [1e-3, 0.1]}),
        ("--method relay --model strong-irs --rounds 30 --bits 3", {"rounds": 6, "model": "strong-irs", "bits": 3}),
        ("--method admm --model paper --rounds 2", {"rounds": 2}),
    ],
)
def test_flags_reach_the_solver(cli, stored, flags, settings):
    cli(f"solve c.npz --out r.mat {flags}")
    solution = load_solution("r.mat")
    assert solution.settings.items() >= settings.items()
    assert_sound(load_channels("c.npz"), solution, settings.get("bits"))


def test_a_matlab_file_with_its_own_names_and_units(cli, stored):
    scipy.io.savemat("mes canaux é.mat", {"Hd": stored["direct"].T, "G": stored["bs_irs"], "Hr": stored["irs_ue"]})
    flags = "--key direct=Hd --key bs_irs=G --key irs_ue=Hr --axes direct=Nt,K,B,S --power 1mW --noise -84dBm"
    cli(f"solve --method rzf --out r.npz {flags}", "mes canaux é.mat")
    np.testing.assert_allclose(load_solution("r.npz").sum_rate, solve(drawn(3, 5), "rzf").sum_rate)


def refused(cli, line):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    message = cli(line, status=2).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    assert message.count("\n") == 1
    return message


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"direct": None}, "--key direct="),
        ({"irs_ue": None}, "no 'irs_ue'"),
        ({"noise": None}, "--noise"),
        ({"irs_ue": np.ones((3, 4, 47))}, "do not match"),
        ({"power": np.ones(5)}, "one a BS"),
        ({"bs_irs": np.full((4, 48, 8), np.nan)}, "bs_irs holds NaN"),
        ({"power": 0}, "power must be above 0"),
        ({"noise": -84}, "if that is dBm"),
        ({"weights": [1, 1, -1, 1]}, "negative"),
        ({"weights": "equal"}, "is text"),
    ],
)
def test_a_bad_file_is_refused(cli, stored, changes, message):
    np.savez("bad.npz", **{key: x for key, x in (stored | changes).items() if x is not None})
    assert message in refused(cli, "solve bad.npz --out r.npz")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.npz --out r.npz", "does not exist"),
        ("solve empty.npz --out r.npz", "is empty"),
        ("solve c.npz --out ./c.npz", "would overwrite the input"),
        ("solve c.npz --out r.txt", "must end in"),
        ("solve c.npz --out c.npz/r.npz", "not a folder"),
        ("solve c.npz", "--out"),
        ("solve c.npz --out r.npz --method amdm", "did you mean 'admm'"),
        ("solve c.npz --out r.npz --rounds many", "rounds is 'many'"),
        ("solve c.npz --out r.npz --bits 0", "bits is '0'"),
        ("solve c.npz --out r.npz --method admm --graph 0-1,2-3", "disconnected"),
        ("solve c.npz --out r.npz --method admm --starts 2", "use quasi-newton"),
        ("solve c.npz --out r.npz --device cuda:99", "not available"),
        ("solve c.npz --out r.npz --memory-limit 1e-5", "memory limit"),
        ("solve c.npz --out r.npz --starts 100000000", "memory limit"),
        ("solve c.npz --out r.npz --power 20", "needs a unit"),
        ("solve c.npz --out r.npz --model strong-irs", "--method"),
        ("solve c.npz --out r.npz --method admm --model strong", "did you mean 'strong-irs'"),
        ("solve c.npz --out r.npz --method admm --model c.npz", "not a torchcf model"),
        ("draw --scenario papr --out d.npz", "did you mean 'paper'"),
        ("draw --draws 1000000000 --out d.npz", "memory limit"),
        ("tune c.npz --out t.yaml", "give a budget"),
        ("tune c.npz --out t.yaml --symbols 10", "raise it"),
        ("train --steps 0", "steps is '0'"),
        ("reproduce --draws 1", "draws is '1'"),
    ],
)
def test_a_bad_command_is_refused(cli, stored, line, message):
    Path("empty.npz").touch()
    assert message in refused(cli, line)


def test_rates_that_overflow_are_refused(cli):
    save_channels("c.npz", drawn().replace(power=1e30, noise=1e-30))
    assert "units" in refused(cli, "solve c.npz --out r.npz --precision single --method admm --rounds 2")


@pytest.mark.slow
def test_help_loads_no_torch_and_solving_loads_no_lightning():
    program = """
import contextlib, sys, torchcf.cli
with contextlib.suppress(SystemExit):
    torchcf.cli.main(["--help"])
assert not {"torch", "numpy"} & set(sys.modules)
import torch
state = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
torchcf.load_model("paper", "admm")(torchcf.Scenario().draw(1, 0))
assert not {"lightning", "matplotlib"} & set(sys.modules)
assert torch.equal(state[0], torch.get_rng_state())
assert state[1:] == (torch.get_default_dtype(), torch.get_num_threads())
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "reproduce" in done.stdout


@pytest.mark.parametrize("method", ["quasi-newton", "admm"])
def test_warm_starts_and_given_phases(cli, stored, method):
    cli(f"solve c.npz --method {method} --rounds 3 --out first.mat")
    cli(f"solve c.npz --method {method} --rounds 2 --warm first.mat --out warm.npz")
    expected = solve(drawn(3, 5), method, rounds=2, warm=solve(drawn(3, 5), method, rounds=3))
    np.testing.assert_allclose(load_solution("warm.npz").sum_rate, expected.sum_rate)

    np.save("phases.npy", expected.theta.numpy())
    for source in ("warm.npz", "phases.npy"):
        cli(f"solve c.npz --method {method} --theta {source} --out kept.npz")
        np.testing.assert_array_equal(load_solution("kept.npz").theta, expected.theta)
    cli(f"solve c.npz --method {method} --theta random --seed 3 --out random.npz")
    np.testing.assert_array_equal(load_solution("random.npz").theta, solve(drawn(3, 5), theta="random", seed=3).theta)


def test_a_config_sets_the_surface_and_the_objective_and_users_left_out_are_named(cli):
    save_channels("c.npz", drawn(2, weights=(1, 0, 1, 1)))
    Path("s.yaml").write_text("surface: {kind: active, power: 0.1 mW, noise: -100 dBm}\nobjective: min-rate\nrounds: 5")
    assert "users [1] are left out" in cli("solve c.npz --config s.yaml --out r.npz").out
    assert_sound(load_channels("c.npz"), solution := load_solution("r.npz"))
    np.testing.assert_allclose(solution.objective, solution.rates[:, [0, 2, 3]].amin(1))
    Path("s.yaml").write_text("bits: yes")
    assert "not yes or no" in refused(cli, "solve c.npz --config s.yaml --out r.npz")


def test_the_memory_limit_covers_subcarriers_and_user_antennas(cli):
    Path("s.yaml").write_text("{subcarriers: 1000000, user_antennas: 4}")
    assert "memory limit" in refused(cli, "draw --scenario s.yaml --out c.npz")
    save_channels("narrow.npz", drawn(1))
    save_channels("wide.npz", drawn(1, subcarriers=8, user_antennas=4))
    cli("solve narrow.npz --out r.npz --rounds 1 --memory-limit 0.002")
    assert "this solve" in refused(cli, "solve wide.npz --out r.npz --memory-limit 0.002")


def test_a_released_admm_model_says_when_it_runs_classical_steps(cli, stored):
    for model, warned in (("paper", True), ("general", False)):
        assert (
            "classical steps" in cli(f"solve c.npz --method admm --model {model} --no-irs --out r.npz").err
        ) == warned
