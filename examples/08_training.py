"""
Training an unrolled solver
===========================

The unrolled uplink is a classical iteration whose step lengths come from small networks. Training needs no labels: the
loss is minus the sum-rate. Here it gets only three layers, for a network whose backhaul is scarce.
"""

import tempfile

import torchcf

with tempfile.TemporaryDirectory() as out:
    recipe = torchcf.Recipe(
        method="uplink", solver={"rounds": 3}, scenario="strong-irs", steps=150, out=out
    )
    model = torchcf.train(recipe)

# %%
# A gain means little alone. Set it beside the same iteration untrained, and beside the best classical solver, against
# the symbols that each sends. With a folder that you keep, ``tensorboard --logdir`` shows the learning curve.

curves = {
    "Untrained uplink": {"method": "uplink", "rounds": 3},
    "Trained uplink": model,
    "Quasi-Newton": {"method": "quasi-newton", "rounds": 6},
}
table, figure = torchcf.compare("strong-irs", curves, draws=128, plots="symbols")
for row in table:
    rate, symbols = row["mean"], row["mean_symbols"]
    print(f"{row['method']:<17} {rate:.2f} bit/s/Hz for {symbols:,.0f} symbols")
figure.savefig("training.png", dpi=200)
