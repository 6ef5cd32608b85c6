"""User-centric clusters, at the size of a real network."""

import pytest
import torch
from torch.testing import assert_close

from tests.support import assert_sound, drawn, uneven
from torchcf import Recipe, UnrolledUplink, compare, load_model, solve, train
from torchcf.model.links import Links
from torchcf.solvers.uplink.noise import Noise, with_clusters

SPARSE = {"preset": "cell-free", "stations": 64, "users": 20, "antennas": 2, "serving": 5}


def test_each_users_gram_is_the_sum_over_its_cluster_by_either_way():
    channels = drawn(2, **SPARSE | {"subcarriers": 2, "users": 3})
    channels = channels.replace(served=channels.served & (torch.arange(64) % 3 > 0)[:, None])  # Clusters of any size.
    links, prices = Links.of(channels), torch.linspace(1, 2, 64, dtype=torch.float64).expand(2, -1)
    rows = links.by_station(links.direct)
    expected = torch.einsum(
        "sbk,sb,sfbrn,sfbqn->sfkrq", *(x.to(rows) for x in (links.served, 1 / prices)), rows, rows.conj()
    )
    assert with_clusters(links).clusters is not None
    for either in (links, with_clusters(links)):
        assert_close(Noise(prices).gram(either, links.direct), expected)


@pytest.mark.parametrize("method", ["quasi-newton", "uplink"])
def test_a_mask_of_all_ones_is_no_mask(method):
    masked, plain = (solve(x, method) for x in (uneven().replace(served=torch.ones(3, 3)), uneven()))
    assert_close((masked.w, masked.symbols), (plain.w, plain.symbols))


@pytest.mark.parametrize(("seed", "dtype"), [(0, torch.complex128), (1, torch.complex64)])
@pytest.mark.filterwarnings("ignore:this model has not been trained on large clusters")
def test_the_default_converges_soon_and_uplink_comes_near_it_at_any_depth(seed, dtype):
    channels = drawn(4, seed, dtype=dtype, weights=(0, *[1] * 19), **SPARSE)
    best, layers = solve(channels), UnrolledUplink(hidden=0, rounds=12)(channels, trace=True).trace.sum_rate
    assert_sound(channels[:1], solve(channels[:1], warm=solve(channels[:1], "mmse"), rounds=3))
    assert best.converged.all() and best.rounds.float().mean() < 60
    assert (best.sum_rate > 1.02 * solve(channels, "mmse").sum_rate).all()
    assert layers[:, 6].mean() > 0.99 * best.sum_rate.mean() and (layers.diff() > -1e-5 * layers[:, 1:]).all()
    assert load_model("general", "uplink", invariant=True)(channels).sum_rate.mean() > 0.998 * layers[:, 6].mean()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_min_rate_converges_on_the_preset():
    solution = solve(drawn(2, preset="cell-free"), objective="min-rate")
    assert solution.converged.all() and (solution.rates.amax(1) < 1.01 * solution.objective).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this model has not been trained on large clusters")
def test_recipes_and_compare_take_clusters_and_count_the_draws_that_did_not_converge(tmp_path):
    table, _ = compare(SPARSE, ["quasi-newton", "quasi-newton,rounds=2", "uplink", "mmse"], draws=2)
    assert [row["not_converged"] for row in table] == [0, 2, None, 0]
    sizes = {"steps": 2, "batch": 2, "validation_draws": 2, "test_draws": 2, "learning_rate": 0.01}
    assert train(Recipe(method="uplink", model="general", scenario=SPARSE, out=tmp_path, **sizes)).large_clusters


def test_solve_prints_its_backhaul_beside_that_of_relaying_the_channels(cli):
    cli("draw --scenario cell-free --draws 1 --out c.npz")
    out = cli("solve c.npz --method uplink --out r.npz").out
    assert f"relaying all channels takes {40 * 4 * sum(range(100))};" in out
    assert int(out.split(" backhaul")[0].split()[-1]) < 12e6
