"""
My MATLAB channels
==================

You have channels and a design of your own in .mat files. How far is your design from the best that can be found?

These lines stand in for your MATLAB code. It turns the surface towards the first user's first antenna, and
zero-forces. As is usual there, the draws are the last axis, and ``theta`` holds angles.
"""

import tempfile

import numpy as np
import scipy.io

import torchcf

folder, random = tempfile.TemporaryDirectory(), np.random.default_rng(0)
Hd, Hr, G = (
    random.normal(size=(50, *shape, 2)) @ [1, 1j]
    for shape in [(3, 4), (3, 32), (32, 4)]
)
theta = np.angle(Hd[:, 0, :1]) - np.angle(Hr[:, 0] * G[:, :, 0])
W = np.linalg.pinv(Hd + np.sqrt(0.04) * (Hr * np.exp(1j * theta)[:, None]) @ G)
W /= np.linalg.norm(W, axis=(1, 2), keepdims=True)

arrays = {
    name: np.moveaxis(x, 0, -1)
    for name, x in {"Hd": Hd, "Hr": Hr, "G": G, "W": W, "theta": theta}.items()
}
scipy.io.savemat(mine := f"{folder.name}/mine.mat", arrays | {"beta": 0.04})

# %%
# Copy the line of your code that makes the channel. It tells torchcf the names, the conjugates, and that ``theta`` is
# in radians. Always check the sizes that come back.

formula = "Hd + sqrt(beta)*Hr*diag(exp(1j*theta))*G"
print(torchcf.load_channels(mine, formula=formula, power="1 W", noise="1 W").describe())

# %%
# Every curve is scored by the same code, on the same draws. The second keeps nothing of yours but has no better
# surface than chance; the distance from it to the third is what the phases are worth.

curves = {
    "Mine": {"results": mine},
    "Random phases, best W": "random-phases",
    "Quasi-Newton": "quasi-newton",
}
read = {"formula": formula, "power": "1 W", "noise": "1 W"}
table, figure = torchcf.compare(mine, curves, read=read, plots="cdf")
for row in table:
    print(f"{row['method']:<22} {row['mean']:.2f} bit/s/Hz")
folder.cleanup()
figure.savefig("matlab.png", dpi=200)
