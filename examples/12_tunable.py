"""
Movable antennas and hybrid precoding
=====================================

Not every design problem has an IRS. ``Tunable`` takes any channel that is a differentiable function of some real
variables, and ``solve`` tunes those together with the precoders. Here the variables are first the positions of
antennas, and then the phases of an analog precoder.
"""

import math

import torch
from matplotlib.figure import Figure

import torchcf

source = torch.Generator().manual_seed(0)
draws, users, paths = 8, 4, 5
powers_db = [0, 5, 10, 15]


def fading(*shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.complex128, generator=source)


def uniform(*shape: int) -> torch.Tensor:
    """Between -1 and 1."""
    return 2 * torch.rand(shape, dtype=torch.float64, generator=source) - 1


def mean_rate(network: torchcf.Tunable | torchcf.Channels) -> float:
    return torchcf.solve(network, tolerance=1e-5).sum_rate.mean().item()


# %%
# Movable antennas
# ----------------
#
# A BS has four antennas, and each can move within a square of one wavelength. The variables are free, so a sine keeps
# each antenna inside its square. The squares are half a wavelength apart, and so the antennas are too.
#
# The function gets the variables and then the data. Both lead with the draws. It returns ``direct``, (S,B,K,Nt).

centres = torch.tensor([[0, 0], [1.5, 0], [0, 1.5], [1.5, 1.5]], dtype=torch.float64)


def positions(variables: torch.Tensor) -> torch.Tensor:
    return centres + 0.5 * variables.sin()  # (S,Nt,2), in wavelengths


def movable(
    variables: torch.Tensor, gains: torch.Tensor, directions: torch.Tensor
) -> torch.Tensor:
    lead = torch.einsum("sklc,snc->skln", directions, positions(variables))
    return (gains[..., None] * torch.exp(2j * math.pi * lead)).sum(dim=2)[:, None]


still = torch.zeros(draws, 4, 2, dtype=torch.float64)
gains = fading(draws, users, paths) / paths**0.5
directions = uniform(draws, users, paths, 2) / 2**0.5
moving: dict[str, list[float]] = {"Movable antennas": [], "Fixed antennas": []}
for decibels in powers_db:
    network = torchcf.Tunable(
        movable, still, (gains, directions), power=10 ** (decibels / 10), noise=1
    )
    moving["Movable antennas"].append(mean_rate(network))
    moving["Fixed antennas"].append(mean_rate(network.at(still)))
solution = torchcf.solve(network)
assert solution.variables is not None
found = positions(solution.variables)

# %%
# Each draw has its own paths, so its antennas go to their own places. There the users' channels are strong and nearly
# orthogonal.

figure = Figure((4.6, 4.2), layout="constrained")
axes = figure.subplots()
for x, y in centres.tolist():
    axes.fill_between([x - 0.5, x + 0.5], y - 0.5, y + 0.5, color="0.92")
axes.plot(*found[1:].flatten(0, 1).T, ".", color="0.5", label="Other draws")
for centre, place in zip(centres, found[0], strict=True):
    axes.plot(*torch.stack([centre, place]).T, color="C0")
axes.plot(*centres.T, "k+", label="Start")
axes.plot(*found[0].T, "o", color="C0", label="First draw")
axes.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)", aspect="equal")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("tunable_positions.png", dpi=150)

# %%
# Hybrid precoding
# ----------------
#
# A BS of 16 antennas has only four RF chains. It sends F w, where the analog precoder F (16,4) can only shift phases
# and the digital w has four entries. User k receives hᴴ F w, so the solver sees four antennas with the channel Fᴴ h.
#
# The solver limits the power of w, but the antennas radiate that of F w. The two are equal only if the columns of F are
# orthonormal. Otherwise the solver learns to make the columns alike, which radiates more than the limit allows. So we
# factor F = Q R and give the solver Q. The real digital precoder is then R⁻¹ w, and F R⁻¹ w = Q w has the power of w.


def hybrid(angles: torch.Tensor, h: torch.Tensor) -> torch.Tensor:
    orthonormal = torch.linalg.qr(torch.exp(1j * angles)).Q
    return (h @ orthonormal.conj())[:, None]


steering = torch.exp(1j * math.pi * uniform(draws, users, paths, 1) * torch.arange(16))
h = (fading(draws, users, paths, 1) * steering).sum(dim=2) / paths**0.5  # (S,K,Nt)
matched = h.mT.angle()  # Each RF chain begins by pointing at one user.
precoding: dict[str, list[float]] = {"Full digital": [], "Hybrid": [], "Untuned": []}
for decibels in powers_db:
    power = 10 ** (decibels / 10)
    network = torchcf.Tunable(hybrid, matched, (h,), power=power, noise=1)
    digital = torchcf.Channels(h[:, None], power=power, noise=1)
    precoding["Full digital"].append(mean_rate(digital))
    precoding["Hybrid"].append(mean_rate(network))
    precoding["Untuned"].append(mean_rate(network.at(matched)))

solution = torchcf.solve(network, tolerance=1e-5)
assert solution.variables is not None
analog = torch.exp(1j * solution.variables)
baseband = torch.linalg.solve(torch.linalg.qr(analog).R, solution.w[:, 0].mT)
radiated = (analog @ baseband).abs().square().sum(dim=(1, 2)) / power
print(f"The antennas radiate {radiated.max():.3f} times the limit.")

# %%
# For comparison, here is the mistake: columns of length 1 that are not orthogonal.


def careless(angles: torch.Tensor, h: torch.Tensor) -> torch.Tensor:
    return (h @ torch.exp(-1j * angles) / 4)[:, None]


wrong = torchcf.solve(torchcf.Tunable(careless, matched, (h,)), tolerance=1e-5)
assert wrong.variables is not None
sent = torch.exp(1j * wrong.variables) / 4 @ wrong.w[:, 0].mT
excess = sent.abs().square().sum(dim=(1, 2)).mean()
print(f"Without the factorization they radiate {excess:.2f} times the limit.")

# %%
# The rates
# ---------

figure = Figure((8, 3.2), layout="constrained")
for axes, curves in zip(figure.subplots(1, 2), [moving, precoding], strict=True):
    for (label, rates), style in zip(curves.items(), ["o-", "s--", "^:"], strict=False):
        axes.plot(powers_db, rates, style, label=label)
    axes.set(xlabel="Power over noise (dB)", ylabel="Sum-rate (bit/s/Hz)")
    axes.set_xticks(powers_db)
    axes.legend()
figure.savefig("tunable_rates.png", dpi=150)
