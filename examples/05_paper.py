"""
The paper's algorithm and its ρ
===============================

In the paper's ADMM every base station keeps its own copy of the phases θ, and a penalty ρ draws the copies together.
What does ρ do, and how should it be set?
"""

import torch
from matplotlib.figure import Figure

import torchcf

scenario = torchcf.Scenario.preset("strong-irs")
channels = scenario.draw(64, seed=0)

# %%
# Three fixed values, and the default, which sets ρ by itself. A tolerance of 0 makes every solver run all its rounds.

solvers = {}
for rho in (0.001, 0.03, 1):
    solvers[f"ρ = {rho}"] = torchcf.ADMM(rounds=12, tolerance=0, rho=rho)
solvers["automatic"] = torchcf.ADMM(rounds=12, tolerance=0)

# %%
# ρ can be a tensor, so a schedule can be found by gradient ascent on the rate, on other draws.

log_rho = torch.full((12,), -4.0, requires_grad=True)
optimizer = torch.optim.Adam([log_rho], lr=0.3, maximize=True)
for step in range(15):
    optimizer.zero_grad()
    solver = torchcf.ADMM(rounds=12, tolerance=0, rho=log_rho.exp())
    solver(scenario.draw(16, seed=1 + step)).sum_rate.mean().backward()
    optimizer.step()
solvers["learned"] = torchcf.ADMM(rounds=12, tolerance=0, rho=log_rho.detach().exp())

# %%
# A large ρ makes the copies agree at once, and then holds them where they are. A small one lets each base station
# please itself, but the surface has only one setting. The residual is the distance between the copies.

figure = Figure((7, 3), layout="constrained")
rate, residual = figure.subplots(1, 2)
for name, solver in solvers.items():
    trace = solver(channels, trace=True).trace
    rate.plot(trace.sum_rate.mean(0), label=name)
    residual.semilogy(range(1, 13), trace.residual.mean(0)[1:])
    print(f"{name:<10} {trace.sum_rate[:, -1].mean():.2f} bit/s/Hz")
rate.set(xlabel="Round", xticks=range(0, 13, 2), ylabel="Sum-rate (bit/s/Hz)")
residual.set(xlabel="Round", xticks=range(0, 13, 2), ylabel="Consensus residual")
figure.legend(loc="outside upper center", ncols=5)
figure.savefig("paper.png", dpi=150)
