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
from torch import Tensor, nn

import torchcf


class Stride(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.hidden, self.out = nn.Linear(3, 16), nn.Parameter(torch.zeros(16))

    def forward(self, theta: Tensor, view: Any) -> Tensor:
        for _ in range(3):
            pull = view.descent(theta) / view.zeta * theta.conj()  # Its imaginary part turns θ.
            features = torch.stack([pull.real, pull.imag.abs(), torch.full_like(pull.real, view.round / 4)], 2)
            theta = (theta * (1 + pull * (self.hidden(features).tanh() @ self.out).exp())).sgn()
        return theta


torch.manual_seed(0)
with tempfile.TemporaryDirectory() as out:
    solver = torchcf.ADMM(rounds=4, tolerance=0, start="rzf", theta_step=Stride())
    solver = torchcf.train(torchcf.Recipe(steps=50, batch=16, learning_rate=0.05, out=out), model=solver)

tuned = torchcf.tune(torchcf.Scenario.preset("strong-irs").draw(16, seed=1), "admm", rounds=4)
plain = {"method": "admm", "rounds": 4, "start": "rzf", "mm_steps": 3}
curves = {"Three MM steps": plain, "My step": solver, "Tuned ADMM": tuned, "Uplink, untrained": "uplink"}
steps, figure = torchcf.compare("strong-irs", curves, draws=64, plots="symbols", precision="single")
print({row["method"]: round(row["mean"], 2) for row in steps})
figure.savefig("own_step.png", dpi=200)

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
        self.edge, self.user = nn.Linear(16, 1), nn.Linear(16, 2)

    def forward(self, channels: torchcf.Channels) -> tuple[Tensor, Tensor]:
        # The θ that would line each element's path up with the direct path of user k, (S,K,M).
        wishes = torch.einsum("skm,sbmn,sbkn->skm", channels.irs_ue.conj(), channels.bs_irs, channels.direct)
        x = (wishes.abs() / wishes.abs().mean((1, 2), keepdim=True)).log().unsqueeze(3)
        for layer in self.layers:  # An edge hears from its user and from its element.
            x = layer(torch.cat(torch.broadcast_tensors(x, x.mean(1, keepdim=True), x.mean(2, keepdim=True)), 3)).tanh()
        theta = (self.edge(x).squeeze(3).softmax(1) * wishes.sgn()).sum(1).sgn()

        h = torchcf.effective_channel(channels, theta.conj()) * (channels.power[0] / channels.noise[0]).sqrt()
        power, noise = self.user(x.mean(2)).exp().unbind(2)
        w = torch.linalg.solve((h @ h.mH).sum(1) + noise.diag_embed(), power.diag_embed().to(h)).mT[:, None] @ h.conj()
        return torchcf.project_power(channels, 1e3 * w), theta  # Far over the limit, so each BS ends at it.


torch.manual_seed(0)
with tempfile.TemporaryDirectory() as out:
    network = torchcf.train(torchcf.Recipe(steps=200, out=out), model=GraphNetwork())

curves = {"My network": network, "Local RZF": "rzf", "Uplink, untrained": "uplink", "Quasi-Newton": "quasi-newton"}
networks, figure = torchcf.compare("strong-irs", curves, vary={"elements": [8, 16, 32]}, draws=64)
print({row["method"]: round(row["mean"], 2) for row in networks if row["elements"] == 16})
figure.savefig("own_network.png", dpi=200)
