import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import gaussian
from torchcf import InputError, QuasiNewton, from_deepmimo, from_sionna

# [rx, rx_ant, tx, tx_ant, time, freq] for 3 users, 2 BSs of 4 antennas, 2 surfaces of 5 elements, 6 subcarriers.
LINKS = gaussian(3, 1, 2, 4, 1, 6), gaussian(2, 5, 2, 4, 1, 6, seed=1), gaussian(3, 1, 2, 5, 1, 6, seed=2)


def assert_rates_follow_y_equals_hx(direct, bs_irs, irs_ue, **powers):
    solution = QuasiNewton(rounds=20)(from_sionna(direct, bs_irs, irs_ue, **powers))
    direct, bs_irs, irs_ue = (torch.as_tensor(x)[..., 0, :] for x in (direct, bs_irs, irs_ue))
    reflection = solution.theta.conj().unflatten(1, bs_irs.shape[:2])
    h = direct[:, 0] + torch.einsum("krmf,frm,rmbnf->kbnf", irs_ue[:, 0], reflection, bs_irs)
    power = torch.einsum("kbnf,fbjn->fkj", h, solution.w).abs().square()
    others = (power * (1 - torch.eye(len(h)))).sum(2) + powers["noise"]
    assert_close(solution.rates, (1 + power.diagonal(dim1=1, dim2=2) / others).log2(), atol=1e-3, rtol=0)


def log_det_rates(y):
    """From y[f, user, antenna, stream's user, stream] at a noise of 1."""
    covariances = torch.einsum("fkajd,fkbjd->fkjab", y, y.conj())
    total = covariances.sum(2) + torch.eye(y.shape[2])
    own = covariances.diagonal(dim1=1, dim2=2).movedim(-1, 1)
    return (total.slogdet()[1] - (total - own).slogdet()[1]).mean(0) / np.log(2)


def test_sionna_arrays_are_conjugated_rightly():
    assert_rates_follow_y_equals_hx(*LINKS, power=1, noise=1)


def test_a_batch_axis_gives_more_draws():
    channels = from_sionna(torch.stack([LINKS[0], 2 * LINKS[0]]), *LINKS[1:], power=1, noise=1)
    assert channels.sizes == (12, 2, 3, 4, 10)
    assert_close(channels.direct[6:], 2 * channels.direct[:6])


def test_deepmimo_arrays_lose_their_scaling():
    lists = ([x.numpy() / 8 for x in link[..., 0, :].unbind(2)] for link in LINKS)
    ours, theirs = from_deepmimo(*lists, subcarriers=64, power=1, noise=1), from_sionna(*LINKS, power=1, noise=1)
    assert_close(vars(ours), vars(theirs))


def test_users_with_several_antennas_are_refused():
    with pytest.raises(InputError, match="rx_ant = 5"):
        from_sionna(LINKS[1], power=1, noise=1)


def test_subcarriers_and_antennas_can_be_kept():
    direct, bs_irs, irs_ue = gaussian(3, 2, 2, 4, 1, 6), LINKS[1], gaussian(3, 2, 2, 5, 1, 6, seed=2)
    wide = {"keep_subcarriers": True, "keep_antennas": True, "power": 1, "noise": 1}
    solution = QuasiNewton(rounds=5)(channels := from_sionna(direct, bs_irs, irs_ue, **wide))
    h = direct + torch.einsum("karmtf,rm,rmbntf->kabntf", irs_ue, solution.phi.view(2, 5), bs_irs)
    assert_close(solution.rates[0], log_det_rates(torch.einsum("kabnf,fbjdn->fkajd", h[..., 0, :], solution.w[0])))
    lists = ([x / 8 for x in link[..., 0, :].unbind(2)] for link in (direct, bs_irs, irs_ue))
    assert_close(vars(from_deepmimo(*lists, subcarriers=64, **wide)), vars(channels))
    assert from_sionna(direct, keep_antennas=True, power=1, noise=1).direct.shape == (6, 1, 2, 3, 2, 4)


def test_an_impulse_response_is_told_from_a_frequency_response():
    a, tau = gaussian(3, 1, 2, 4, 7, 1), torch.ones(3, 2, 7)
    with pytest.raises(InputError, match="cfr"):
        from_sionna((a, tau), power=1, noise=1)
    with pytest.warns(UserWarning, match="cfr"):
        from_sionna(a, power=1, noise=1)
    assert len(from_sionna(a[..., :1, :] * torch.exp(0.1j * torch.arange(7))[:, None], power=1, noise=1)) == 7


def test_against_the_ofdm_channel_of_sionna_itself():
    phy = pytest.importorskip("sionna.phy", reason="needs the sionna-no-rt package")
    frequencies = phy.channel.subcarrier_frequencies(6, 30e3)

    def response(rx, rx_ant, tx, tx_ant, seed):
        gains = gaussian(1, rx, rx_ant, tx, tx_ant, 3, 1, seed=seed).to(torch.complex64)
        return phy.channel.cir_to_ofdm_channel(frequencies, gains, 1e-6 * gaussian(1, rx, tx, 3).abs().float())

    direct = response(3, 1, 2, 4, 0)
    assert_rates_follow_y_equals_hx(direct[0], response(2, 5, 2, 4, 1)[0], response(3, 1, 2, 5, 2)[0], power=1, noise=1)

    # Sionna sends our precoders through its channel: column j of y is what stream j delivers.
    solution = QuasiNewton(rounds=20)(from_sionna(direct, power=1, noise=1))
    sent = solution.w.permute(2, 1, 3, 0)[:, :, :, None]  # [stream, tx, tx_ant, time, freq]
    power = phy.channel.ApplyOFDMChannel()(sent, direct.expand(3, *direct.shape[1:]))[:, :, 0, 0].abs().square()
    wanted = power.diagonal()
    np.testing.assert_allclose(solution.rates, (1 + wanted / (power.sum(0).T - wanted + 1)).log2(), atol=1e-3)

    # The same for users of two antennas, with one design for all subcarriers.
    direct = response(3, 2, 2, 4, 3)
    solution = QuasiNewton(rounds=20)(from_sionna(direct, keep_subcarriers=True, keep_antennas=True, power=1, noise=1))
    sent = solution.w[0].permute(2, 3, 1, 4, 0).flatten(0, 1)[:, :, :, None]
    y = phy.channel.ApplyOFDMChannel()(sent, direct.expand(6, *direct.shape[1:]))[:, :, :, 0]
    assert_close(solution.rates[0], log_det_rates(y.unflatten(0, (3, 2)).permute(4, 2, 3, 0, 1)), atol=1e-3, rtol=0)
