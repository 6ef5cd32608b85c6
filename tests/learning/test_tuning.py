from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import drawn, scalars
from torchcf import Relay, load_solution, save_channels, solve, tune
from torchcf.learning import tuning

CHANNELS = drawn(6, stations=2, elements=4)


def test_tuning_beats_the_defaults_and_keeps_fixed_options():
    settings = tune(CHANNELS, rounds=3, mm_steps=2)
    assert (settings["mm_steps"], settings["rounds"]) == (2, 3)
    assert solve(CHANNELS, **settings).sum_rate.mean() > solve(CHANNELS, "admm", rounds=3, mm_steps=2).sum_rate.mean()


def test_a_budget_of_time_limits_the_rounds(monkeypatch):
    """The clock is a fake one on which a round takes 1 ms a draw."""
    rounds, step = [], Relay.step
    monkeypatch.setattr(Relay, "step", lambda *arguments: rounds.append(1) or step(*arguments))
    monkeypatch.setattr(tuning.time, "perf_counter", lambda: 1e-3 * len(CHANNELS) * len(rounds))
    assert tune(CHANNELS, "relay", milliseconds=4.5, start="rzf", mm_steps=2)["rounds"] == 4


def test_the_command_logs_hparams_and_writes_a_config_within_the_budget(cli):
    save_channels("c.npz", CHANNELS)
    cli("tune c.npz --method relay --symbols 1300 --out tuned.yaml")
    cli("solve c.npz --config tuned.yaml --out r.npz")
    solution = load_solution("r.npz")
    assert 1300 - 2 * 77 < solution.symbols.max() <= 1300

    trials = list(Path("tuned-trials").iterdir())
    assert len(trials) >= 6
    assert EventAccumulator(str(trials[0])).Reload().PluginTagToContent("hparams")
    best = max(scalars(trial)["tune/sum_rate"][0] for trial in trials)
    assert solution.sum_rate[::2].mean().item() == pytest.approx(best, abs=1e-4)
