"""Axes, levels and formulas: the right reading or a word of doubt, and advice that works when it is followed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from torch.testing import assert_close

from tests.files.test_owners_designs import NT, VECTOR, D, K, R, S, T, gaussian, last
from tests.pairs import exhaustive
from tests.support import ROOT, drawn
from torchcf import InputError, Scenario, from_deepmimo, load_channels, load_solution, save_channels

LEVELS = {"power": 1, "noise": 1}


def rows(channels):
    return channels.direct[:, 0].conj().resolve_conj().numpy()


def following(cli, line, text, wanted):
    """The result of `line` with the flag that `text` offers."""
    assert wanted in re.findall(r"--axes [\w=,*]*\w", text), text
    cli(f"{line} {wanted}")
    return load_solution("o.npz")


def test_every_command_says_what_it_read(cli):
    scipy.io.savemat("c.mat", {"H": last(D), "Power": 30, "noise": 1e-3})
    cli("solve c.mat --formula H --out o.npz")
    lines = ["solve c.mat --out p.npz", "score c.mat o.npz", "inspect c.mat", "compare c.mat --method zf --jobs 1"]
    for line in [*lines, "tune c.mat --rounds 1", "train --channels c.mat --method uplink --steps 1"]:
        printed = cli(f"{line} --formula H")
        for part in (
            f"S = {S}",
            "30 W (44.8 dBm) from the variable Power",
            "0.001 W (0.0 dBm) from the variable noise",
        ):
            assert part in printed.out + printed.err, line
    assert "from --power" in cli("solve c.mat --formula H --power 30dBm --out o.npz").out


def test_where_one_order_fits_it_is_used(tmp_path):
    scipy.io.savemat(tmp_path / "c.mat", {"D": D, "R": R, "T": T} | LEVELS)
    np.testing.assert_allclose(rows(load_channels(tmp_path / "c.mat", formula=VECTOR)), D)


def test_where_two_orders_fit_each_has_its_flag(cli):
    scipy.io.savemat("c.mat", {"H": D} | LEVELS)
    warning = cli(line := "solve c.mat --formula H --out o.npz").err
    assert following(cli, line, warning, "--axes direct=S,K,Nt").w.shape == (S, 1, K, NT)


def test_noise_that_may_be_by_user_or_by_draw_is_doubted(cli):
    np.savez("c.npz", H=D[:K], power=1, noise=[[1e-3], [1e3]])
    warning = cli(line := "solve c.npz --formula H --out o.npz").err
    loud, faint = following(cli, line, warning, "--axes noise=S").sum_rate
    assert loud > 15 and faint < 0.1


def test_the_six_axes_of_sionna_are_suspected(cli):
    np.savez("c.npz", cfr=gaussian(0, 3, 1, 2, 4, 1, 5), **LEVELS)
    warning = cli(line := "solve c.npz --key direct=cfr --out o.npz").err
    assert following(cli, line, warning, "--axes direct=K,1,B,Nt,1,S").w.shape == (5, 2, 3, 4)


def test_positions_are_not_offered_as_a_link(cli):
    np.savez("c.npz", channel=gaussian(0, 30, 1, 4, 1), rx_pos=np.ones((30, 3)), **LEVELS)
    printed = cli(line := "solve c.npz --key direct=channel --out o.npz --method mrt")
    assert "=rx_pos" not in printed.out + printed.err
    shapes = set()
    for flag in re.findall(r"--axes [\w=,*]*\w", printed.err):
        cli(f"{line} {flag}")
        shapes.add(load_solution("o.npz").w.shape[2:])
    assert (30, 4) in shapes


def test_delay_taps_are_not_taken_for_subcarriers_in_silence():
    taps = 1e-4 * gaussian(0, 3, 1, 4, 10) * 0.3 ** np.arange(10)
    with pytest.warns(UserWarning, match="taps"):
        from_deepmimo([taps], subcarriers=512, **LEVELS)


@pytest.mark.parametrize("shape", [(S,), (S, 1), (1, S)])
def test_levels_may_differ_by_draw_and_survive_a_round_trip(tmp_path, shape):
    noise = np.arange(1.0, S + 1)
    np.savez(
        tmp_path / "c.npz", H=D, power=2 * noise.reshape(shape), noise=noise.reshape(shape), weights=abs(D[:, :, 0])
    )
    channels = load_channels(tmp_path / "c.npz", formula="H")
    np.testing.assert_allclose(channels.noise, np.tile(noise[:, None], K))
    np.testing.assert_allclose(channels.power, 2 * noise[:, None])
    np.testing.assert_allclose(channels.weights, abs(D[:, :, 0]))
    save_channels(tmp_path / "again.mat", channels)
    assert_close(vars(load_channels(tmp_path / "again.mat")), vars(channels))


@pytest.mark.parametrize(
    ("formula", "direct", "reflected"),
    [
        ("D + sqrt(beta)*R*diag(phi)*T", 1, 0.7),
        ("0.5*D + R*diag(phi)*T*beta/7", 0.5, 0.07),
        ("(re + 1j*im) + (-2j)*R*diag(phi)*T", 1, -2j),
        ("np.sqrt(1 - beta) * (D + R @ np.diag(phi) @ T)", 0.51**0.5, 0.51**0.5),
    ],
)
def test_formulas_take_factors_roots_and_parts(tmp_path, formula, direct, reflected):
    np.savez(tmp_path / "c.npz", D=D, R=R, T=T, re=D.real, im=D.imag, beta=0.49, **LEVELS)
    channels = load_channels(tmp_path / "c.npz", formula=formula)
    np.testing.assert_allclose(rows(channels), direct * D)
    np.testing.assert_allclose(channels.irs_ue.conj() @ channels.bs_irs[:, 0], reflected * R @ T)


def test_a_real_part_brings_its_imaginary_one(cli):
    np.savez("c.npz", real=D.real, imag=D.imag, **LEVELS)
    with pytest.warns(UserWarning, match="both parts"):
        np.testing.assert_allclose(rows(load_channels("c.npz", formula="real", axes={"direct": "S,K,Nt"})), D)


def test_an_empty_struct_does_no_harm(tmp_path):
    scipy.io.savemat(tmp_path / "c.mat", {"H": last(D[:1])[..., 0], "unused": {}} | LEVELS)
    np.testing.assert_allclose(rows(load_channels(tmp_path / "c.mat", formula="H")), D[:1])


def test_octaves_ranges_and_results_of_find_are_numbers(tmp_path):
    lines = [
        "# Created by Octave 7.3.0",
        *("# name: weights", "# type: double_range", "# base, limit, increment", "1 2 1", ""),
        *("# name: sim", "# type: scalar struct", "# ndims: 2", " 1 1", "# length: 2"),
        *("# name: on", "# type: lazy_index", "# name: index_value", "# type: matrix", "# rows: 1", "# columns: 2"),
        *(" 1 3", "", "# name: H", "# type: matrix", "# rows: 2", "# columns: 3", " 1 2 3", " 4 5 7", "", ""),
    ]
    (tmp_path / "c.mat").write_text("\n".join(lines))
    channels = load_channels(tmp_path / "c.mat", formula="sim.H", **LEVELS)
    assert (rows(channels).tolist(), channels.weights.tolist()) == ([[[1, 2, 3], [4, 5, 7]]], [1, 2])


def test_a_rician_factor_may_be_in_decibels():
    assert_close(Scenario(rician_factor="20 dB").draw(1, 0).bs_irs, Scenario(rician_factor=100).draw(1, 0).bs_irs)


ALIASES = "a: &a [x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 8)}]\n" for old, new in zip("abcdefg", "bcdefgh", strict=True)
)


@pytest.mark.parametrize(
    "text",
    ["users: &u [*u]", "!!map [2]", "users: " + "[" * 900 + "]" * 900, ALIASES, "#" * 2**21, '{"a":' * 900],
    ids=["holds itself", "wrong tag", "deep", "aliases", "long", "deep JSON"],
)
def test_configs_past_a_limit_get_a_short_refusal(cli, text):
    Path("bad.yaml").write_text(text)
    for line in ("draw --out o.npz --scenario", "compare --config", "train --config"):
        assert len(cli(line, "bad.yaml", status=2).err) < 400


@pytest.mark.parametrize(
    "formula", ["(" * 240 + "D" + ")" * 240, "-" * 490 + "(" * 30, "D" + "+D" * 400, "9**9**9**9*D"]
)
def test_formulas_past_a_limit_are_refused(tmp_path, formula):
    np.savez(tmp_path / "c.npz", D=D, **LEVELS)
    with pytest.raises(InputError) as refusal:
        load_channels(tmp_path / "c.npz", formula=formula)
    assert len(str(refusal.value)) < 400


def test_a_surface_too_large_is_refused_before_anything_of_its_size_is_made(cli, monkeypatch):
    save_channels("c.npz", drawn(1, surfaces=1, elements=4000, stations=1))
    monkeypatch.setattr(torch, "diag_embed", None)
    monkeypatch.setattr(torch.Tensor, "diag_embed", None)
    assert "memory limit" in cli("solve c.npz --surface beyond-diagonal --out o.npz", status=2).err


@pytest.mark.parametrize(
    "settings", [{"PYTHONIOENCODING": "cp1252"}, exhaustive({"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0"})]
)
@pytest.mark.slow
def test_any_console_shows_the_table(tmp_path, settings):
    (tmp_path / "s.yaml").write_text("{scenario: paper, draws: 2, methods: {Known θ: zf}}", "utf-8")
    command = [sys.executable, "-m", "torchcf", "compare", "--config", "s.yaml", "--jobs", "1"]
    env = os.environ | {"PYTHONUTF8": "0", "PYTHONPATH": str(ROOT)} | settings
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True)
    assert (done.returncode, b"Known theta" in done.stdout) == (0, True), done.stderr


def test_a_fault_of_ours_is_one_line_too(cli, monkeypatch):
    monkeypatch.delenv("TORCHCF_TRACEBACK")
    monkeypatch.setattr(Scenario, "draw", lambda *_, **__: 1 / 0)
    assert cli("draw --out o.npz", status=1).err.count("\n") == 1


def test_a_run_in_the_home_folder_is_there_whole(cli, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    Path("r.yaml").write_text("{out: ~/x, steps: 1, solver: {rounds: 1}, validation_draws: 2, test_draws: 2}")
    cli("train --config r.yaml")
    assert {"last.ckpt", "model.safetensors", "test.json"} <= {path.name for path in Path("home/x").iterdir()}
    assert not Path("~").exists()
