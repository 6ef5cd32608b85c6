import numpy as np
import pytest
import torch

from eval import benchmark, release, tables
from tests.pairs import exhaustive
from tests.support import drawn, gaussian
from torchcf import RZF, solve


def test_the_manifold_baseline_has_the_right_cost_and_gradient():
    pytest.importorskip("pymanopt")
    from eval.manifold import Draw

    channels = drawn(1, weights=(1, 0.5, 2, 1.3))
    draw = Draw(channels)
    assert -draw.cost(*draw.start) == pytest.approx(RZF()(channels).sum_rate.item())

    ways = [gaussian(*x.shape).numpy() for x in draw.start]
    ways[1:] = [way.real for way in ways[1:]]
    up, down = (draw.cost(*(x + h * way for x, way in zip(draw.start, ways, strict=True))) for h in (1e-7, -1e-7))
    slope = sum(np.vdot(g, way).real for g, way in zip(draw.gradient(*draw.start), ways, strict=True))
    assert slope == pytest.approx((up - down) / 2e-7, rel=1e-5)
    assert draw.solve(20) == draw.solve(20, trace=True)[-1] > -draw.cost(*draw.start)


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), exhaustive(("best-rate", "stations", "large", "release", "unrolled"))])
def test_the_benchmark_puts_equal_rates_beside_the_reference_and_the_solver(tmp_path, more):
    cases = "--only", "reference", "least-power", *more
    benchmark.main(["--quick", "--repeats", "1", "--out", str(out := tmp_path / "b.md"), *cases])
    rows = [line.split("|")[1:-1] for line in out.read_text("utf-8").splitlines()]
    literal, ours = (next(row for row in rows if row and key in row[0]) for key in ("NumPy", "one at a time"))
    assert float(literal[2]) == float(ours[2]) > 0
    cone, ours = (next(row for row in rows if row and key in row[0]) for key in ("compiled", "`least-power`, the same"))
    assert float(cone[2]) == float(ours[2]) > 0


def test_the_learning_table_states_the_gain_over_the_tuned_solver(monkeypatch, capsys):
    monkeypatch.setattr(tables, "_SHIFTS", {"two users": {"users": 2}})
    monkeypatch.setattr(tables.torchcf, "tune", lambda _, method, rounds: {"method": method, "rounds": rounds}, False)
    tables.main(["learning", "--draws", "4"])
    cells = [float(cell.split("±")[0]) for cell in capsys.readouterr().out.strip().splitlines()[2].split("|")[2:-1]]
    tuned = solve(drawn(4, 1001, dtype=torch.complex64, users=2), "admm", rounds=6).sum_rate.mean().item()
    assert cells[1] == pytest.approx(100 * (cells[0] / tuned - 1), abs=0.06)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_release_that_the_benchmark_races_is_another_torchcf():
    with release.started("296d3d3") as old:
        if old is None:
            pytest.skip("needs the git history")
        channels = drawn(2)
        assert old.version == "0.1.0"
        assert old.rate(old.load(channels), method="admm", rounds=3) == pytest.approx(
            solve(channels, "admm", rounds=3).sum_rate.mean().item()
        )
