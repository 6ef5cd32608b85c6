"""The fractional-programming surrogate f. For fixed γ and ξ it is a least-squares fit of a."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcf.model.channels import Channels
from torchcf.model.graph import Graph, Topology
from torchcf.model.rates import interference, received, signal
from torchcf.tensors import abs2, energy


class Fit(NamedTuple):
    """γ and ξ, in the form that the W and θ steps use: f = ‖target − gain ⊙ a‖² + terms without a."""

    target: Tensor  # diag(c), c_k = √(ω_k (1+γ_k)), (S,K,K)
    gain: Tensor  # ξ*, (S,K,1)

    def error(self, a: Tensor) -> Tensor:
        return torch.addcmul(self.target, self.gain, a, value=-1)


def _target(gamma: Tensor, weights: Tensor) -> Tensor:
    if weights.requires_grad:  # The root has no gradient at 0.
        return weights.where(weights > 0, 1).sqrt() * (weights > 0) * (1 + gamma).sqrt()
    return weights.sqrt() * (1 + gamma).sqrt()


def best_auxiliaries(wanted: Tensor, unwanted: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(γ, c, ξ) that minimise f, from a_kk and the interference plus noise, each (S,K)."""
    power = abs2(wanted)
    gamma = power / unwanted
    c = _target(gamma, weights)
    return gamma, c, wanted * (c / (power + unwanted))


def best_fit(wanted: Tensor, unwanted: Tensor, weights: Tensor) -> Fit:
    _, c, xi = best_auxiliaries(wanted, unwanted, weights)
    return Fit(torch.diag_embed(c.to(xi.dtype)), xi.conj_physical().unsqueeze(-1))


def fit_at(a: Tensor, weights: Tensor) -> Fit:
    """The fit at which f touches minus the weighted sum-rate of `a`."""
    return best_fit(signal(a), interference(a) + 1, weights)


class Surrogate(nn.Module):
    r"""The surrogate of fractional programming.

    .. math:: f = \sum_k |\xi_k|^2 \Big(\sum_j |a_{kj}|^2 + \delta_k^2\Big) - 2 c_k \mathrm{Re}(\xi_k^* a_{kk})
        - \omega_k \ln(1 + \gamma_k) + \omega_k \gamma_k

    Here c_k = √(ω_k (1+γ_k)). The minimum over γ and ξ is minus the weighted sum-rate in nats.
    """

    def forward(self, channels: Channels, w: Tensor, theta: Tensor | None, gamma: Tensor, xi: Tensor) -> Tensor:
        """Compute the surrogate f of a design.

        Args:
            channels: the links, the noise and the weights.
            w: the precoders (S,B,K,Nt), in √W.
            theta: the phases (S,M), or a copy for each BS (S,B,M).
            gamma: the auxiliary variables γ (S,K).
            xi: the auxiliary variables ξ (S,K), in 1/√W.

        Returns:
            f (S), in nats.
        """
        a, xi, weights = received(channels, w, theta), xi * channels.noise.sqrt(), channels.weights
        quadratic = abs2(xi) * (abs2(a).sum(-1) + 1)
        linear = 2 * _target(gamma, weights) * (xi.conj() * signal(a)).real
        return (quadratic - linear + weights * (gamma - gamma.log1p())).sum(-1)

    def auxiliaries(self, channels: Channels, w: Tensor, theta: Tensor | None) -> tuple[Tensor, Tensor]:
        """Find the auxiliary variables that minimise f for a design.

        Args:
            channels: the links, the noise and the weights.
            w: the precoders (S,B,K,Nt), in √W.
            theta: the phases (S,M), or a copy for each BS (S,B,M).

        Returns:
            γ (S,K), which is the SINR, and ξ (S,K) in 1/√W.
        """
        a = received(channels, w, theta)
        gamma, _, xi = best_auxiliaries(signal(a), interference(a) + 1, channels.weights)
        return gamma, xi * channels.noise.rsqrt()


class AugmentedLagrangian(nn.Module):
    r"""The function that ADMM lowers, with t_e = θ_b − θ_l on each edge e = (b, l), b < l.

    .. math:: L = f + \sum_b \mu_b (\|W_b\|^2 - P_b) + \frac{\rho}{2} \|t + \lambda / \rho\|^2

    Args:
        graph: "ring", "path", "star", "complete" or pairs of BS indices. Edges count in sorted order.
    """

    def __init__(self, graph: Topology = "ring") -> None:
        super().__init__()
        self.graph = graph
        self.surrogate = Surrogate()

    def forward(
        self,
        channels: Channels,
        w: Tensor,
        theta: Tensor,
        gamma: Tensor,
        xi: Tensor,
        dual: Tensor,
        rho: Tensor | float,
        mu: Tensor | float = 0.0,
    ) -> Tensor:
        """Compute the augmented Lagrangian L of a design.

        Args:
            channels: the links, the noise and the weights.
            w: the precoders (S,B,K,Nt), in √W.
            theta: each BS's copy of the phases, (S,B,M), of modulus 1.
            gamma: the auxiliary variables γ (S,K).
            xi: the auxiliary variables ξ (S,K), in 1/√W.
            dual: the multipliers λ of the consensus, (S,E,M).
            rho: the penalty ρ, one number or (S).
            mu: the multipliers μ of the power limits, (S,B), in 1/W.

        Returns:
            L (S), in nats.
        """
        t = theta.new_tensor(Graph.build(self.graph, channels.sizes.stations).incidence()) @ theta
        rho = torch.as_tensor(rho, dtype=t.real.dtype, device=t.device).reshape(-1, 1, 1)
        excess = energy(w)[..., 0, 0] - channels.power
        penalty = (rho / 2 * energy(t + dual / rho))[:, 0, 0]
        return self.surrogate(channels, w, theta, gamma, xi) + (mu * excess).sum(-1) + penalty
