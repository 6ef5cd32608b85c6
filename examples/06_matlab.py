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

random = np.random.default_rng(0)


def rayleigh(rows: int, columns: int) -> np.ndarray:
    """50 draws of a complex Gaussian matrix."""
    return random.normal(size=(50, rows, columns, 2)) @ [1, 1j]


users, antennas, elements, beta = 3, 4, 32, 0.04
Hd = rayleigh(users, antennas)
Hr = rayleigh(users, elements)
G = rayleigh(elements, antennas)

theta = np.angle(Hd[:, 0, :1]) - np.angle(Hr[:, 0] * G[:, :, 0])
H = Hd + np.sqrt(beta) * (Hr * np.exp(1j * theta)[:, None]) @ G
W = np.linalg.pinv(H)
W /= np.linalg.norm(W, axis=(1, 2), keepdims=True)

# %%
# Save it all as MATLAB would.

arrays = {"Hd": Hd, "Hr": Hr, "G": G, "W": W, "theta": theta}
draws_last = {name: np.moveaxis(array, 0, -1) for name, array in arrays.items()}
folder = tempfile.TemporaryDirectory()
mine = f"{folder.name}/mine.mat"
scipy.io.savemat(mine, draws_last | {"beta": beta})

# %%
# Copy the line of your code that makes the channel. It tells torchcf the names, the conjugates, and that ``theta`` is
# in radians. Always check the sizes that come back.

formula = "Hd + sqrt(beta)*Hr*diag(exp(1j*theta))*G"
channels = torchcf.load_channels(mine, formula=formula, power="1 W", noise="1 W")
print(channels.describe())

# %%
# Every curve is scored by the same code, on the same draws. The second has the best precoder for random phases, so
# its distance from the third is what the phases are worth.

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
