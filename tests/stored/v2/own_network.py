"""Train a small network that sets the phases, and compare it with the baselines: python examples/own_network.py"""

from typing import Any

import torch
from torch import Tensor, nn

import torchcf


class PhaseNetwork(nn.Module):
    """Turns each element to a weighted sum of the turns that its users ask for. It learns whom to listen to."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.attention = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
        self.precoder = torchcf.QuasiNewton()

    def phases(self, channels: torchcf.Channels) -> Tensor:
        # The θ that would line up each element's path with the direct path of user k, (S,K,M).
        wishes = torch.einsum("skm,sbmn,sbkn->skm", channels.irs_ue.conj(), channels.bs_irs, channels.direct)
        strength = wishes.abs().log()
        features = torch.stack([strength - strength.mean(axis, keepdim=True) for axis in (1, 2)], 3)
        return (self.attention(features.float()).squeeze(3).softmax(1) * wishes.sgn()).sum(1).sgn()

    def forward(self, channels: torchcf.Channels) -> torchcf.Solution:
        """The best W for its phases. The sum-rate's gradient reaches them."""
        return self.precoder(channels, theta=self.phases(channels))


def main(steps: int = 100, draws: int = 100, out: str = "runs/own-network") -> list[dict[str, Any]]:
    scenario, network = torchcf.Scenario.preset("strong-irs"), PhaseNetwork(seed=0)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03, maximize=True)
    for step in range(steps):
        optimizer.zero_grad()
        network(scenario.draw(16, seed=1 + step)).sum_rate.mean().backward()  # Seed 0 is kept for the comparison.
        optimizer.step()

    curves = {
        "My network": network,
        "Quasi-Newton": "quasi-newton",
        "Random phases": "random-phases",
        "No IRS": "no-irs",
    }
    table, _ = torchcf.compare(scenario, curves, vary={"elements": [8, 16, 32]}, draws=draws, out=out)
    return table


if __name__ == "__main__":
    for row in main():
        print(f"{row['method']:<15}N = {row['elements']:<4}{row['mean']:.2f} bit/s/Hz")
