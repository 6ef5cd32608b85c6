"""
My own layer
============

Two ways to bring a network of your own: inside one of our solvers, or in place of the whole solver.

A network in place of the MM step
---------------------------------

The majorization-minimization (MM) step moves each phase by a safe, short stride. This one learns how much longer a
stride may be. It begins as three plain MM steps.
"""

import tempfile
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchcf


class Stride(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden = nn.Linear(3, 16)
        self.out = nn.Parameter(torch.zeros(16))

    def forward(self, theta: Tensor, view: Any) -> Tensor:
        for _ in range(3):
            # Its imaginary part turns θ.
            pull = view.descent(theta) / view.zeta * theta.conj()
            progress = torch.full_like(pull.real, view.round / 4)
            features = torch.stack([pull.real, pull.imag.abs(), progress], dim=2)
            stride = (self.hidden(features).tanh() @ self.out).exp()
            theta = (theta * (1 + stride * pull)).sgn()
        return theta


# %%
# Put it into the paper's ADMM, and train the whole solver on the sum-rate.

torch.manual_seed(0)
solver = torchcf.ADMM(rounds=4, tolerance=0, start="rzf", theta_step=Stride())
with tempfile.TemporaryDirectory() as out:
    recipe = torchcf.Recipe(steps=50, batch=16, learning_rate=0.05, out=out)
    solver = torchcf.train(recipe, model=solver)

# %%
# The gain is small beside the rate itself, so plot the difference from the untrained steps, draw by draw. Set it beside
# the tuned classical ADMM, and beside our untrained uplink, which sends fewer symbols.

scenario = torchcf.Scenario.preset("strong-irs")
tuned = torchcf.tune(scenario.draw(16, seed=1), "admm", rounds=4)
channels = scenario.draw(64, seed=0)
plain = torchcf.ADMM(rounds=4, tolerance=0, start="rzf", mm_steps=3)
with torch.no_grad():
    untrained = plain(channels).sum_rate
    gains = {
        "My step": solver(channels).sum_rate - untrained,
        "Tuned ADMM": torchcf.solve(channels, **tuned).sum_rate - untrained,
        "Uplink, untrained": torchcf.solve(channels, "uplink").sum_rate - untrained,
    }

figure = Figure((6, 2.2), layout="constrained")
axes = figure.subplots()
for name, gain in gains.items():
    interval = 1.96 * gain.std().item() / len(gain) ** 0.5  # 95 %
    axes.barh(name, gain.mean().item(), xerr=interval, color="C0")
axes.set(
    xlabel=f"Gain over three plain MM steps, which give {untrained.mean():.1f} bit/s/Hz"
)
figure.savefig("own_step.png", dpi=150)

# %%
# A graph network that gives W and θ
# ----------------------------------
#
# Users and elements are the nodes of a graph. Messages along its edges decide which user each element listens to, and
# each user's power and regularization. No weight depends on a size, so it runs on surfaces that it never saw.


class GraphNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(3, 16), nn.Linear(48, 16)])
        self.edge = nn.Linear(16, 1)
        self.user = nn.Linear(16, 2)

    def forward(self, channels: torchcf.Channels) -> tuple[Tensor, Tensor]:
        # The θ that would line each element's path up with the direct path of user k, (S,K,M).
        wishes = torch.einsum(
            "skm,sbmn,sbkn->skm",
            channels.irs_ue.conj(),
            channels.bs_irs,
            channels.direct,
        )
        edges = self.pass_messages(wishes.abs())
        attention = self.edge(edges).squeeze(3).softmax(dim=1)
        theta = (attention * wishes.sgn()).sum(dim=1).sgn()
        powers, regularization = self.user(edges.mean(dim=2)).exp().unbind(2)
        return zero_forcing(channels, theta, powers, regularization), theta

    def pass_messages(self, strengths: Tensor) -> Tensor:
        relative = strengths / strengths.mean(dim=(1, 2), keepdim=True)
        edges = relative.log().unsqueeze(3)
        for layer in self.layers:
            from_element = edges.mean(dim=1, keepdim=True).expand_as(edges)
            from_user = edges.mean(dim=2, keepdim=True).expand_as(edges)
            edges = layer(torch.cat([edges, from_element, from_user], dim=3)).tanh()
        return edges


# %%
# The precoder is regularized zero forcing, with the powers and the regularization that the network gives.


def zero_forcing(
    channels: torchcf.Channels, theta: Tensor, powers: Tensor, regularization: Tensor
) -> Tensor:
    snr = channels.power[0] / channels.noise[0]
    rows = torchcf.effective_channel(channels, theta.conj()) * snr.sqrt()
    gram = (rows @ rows.mH).sum(dim=1) + regularization.diag_embed()
    mixing = torch.linalg.solve(gram, powers.diag_embed().to(rows))
    w = mixing.mT[:, None] @ rows.conj()
    # Far over the limit, so each BS ends at it.
    return torchcf.project_power(channels, 1e3 * w)


# %%
# Train it on surfaces of 16 elements, and compare it on other sizes too.

torch.manual_seed(0)
with tempfile.TemporaryDirectory() as out:
    network = torchcf.train(torchcf.Recipe(steps=200, out=out), model=GraphNetwork())

curves = {
    "My network": network,
    "Local RZF": "rzf",
    "Uplink, untrained": "uplink",
    "Quasi-Newton": "quasi-newton",
}
networks, figure = torchcf.compare(
    scenario, curves, vary={"elements": [8, 16, 32]}, draws=64
)
figure.savefig("own_network.png", dpi=200)
