"""The variables of a channel file, and their axes. A new variable is added here.

The axes are S draws, F subcarriers, B BSs, K users, Nr antennas of a user, Nt antennas of a BS, and M elements of the
surfaces. A bar separates the orders in which an array may be stored. The first is the one that `Channels` has.
"""

from torchcf.model.channels import LINKS

NARROW = {
    "direct": "S,B,K,Nt | B,K,Nt",
    "bs_irs": "S,B,M,Nt | B,M,Nt",
    "irs_ue": "S,K,M | S,B,K,M | K,M",
    "cascaded": "S,B,K,M,Nt | B,K,M,Nt",
    "served": "S,B,K | B,K",
}
"""The arrays of a network with one subcarrier, whose users have one antenna."""

WIDE = NARROW | {
    "direct": "S,F,B,K,Nr,Nt",
    "bs_irs": "S,F,B,M,Nt | F,B,M,Nt",
    "irs_ue": "S,F,K,Nr,M | S,F,B,K,Nr,M | F,K,Nr,M",
    "cascaded": "S,F,B,K,Nr,M,Nt",
}
"""The same arrays in a network with subcarriers or user antennas."""

CHANNELS = (*LINKS, "cascaded")
"""The arrays that hold channel coefficients. Each may have an estimate, named as `direct_estimate` is."""

ARRAYS = [*NARROW, *(f"{name}_estimate" for name in CHANNELS)]
"""The arrays whose axes are settled together. They give the sizes of the network."""

PARAMETERS = ["power", "antenna_power", "noise", "weights", "streams", "side", "realizations", "prelog"]
"""Numbers and short vectors, which are read, passed to `Channels` and saved under these names."""

VECTOR_AXES = {"power": "B", "noise": "K", "weights": "K"}
"""The parameters whose length can settle a size that the arrays leave open."""

ERROR = "estimate_error"
"""The variances (S,B,K) or covariances (S,B,K,Nt,Nt) of an estimate's error. `reading/uncertainty` reads them."""

COVARIANCE = "covariance"
"""The covariances (B,K,Nt,Nt) of the direct links. They are read as an error is. Both may lead with the drops."""

GIVEN = ("power", "noise", "streams", "realizations", "prelog")
"""The parameters for which an argument or a flag takes the place of the file's variable."""

KEYS = [*ARRAYS, *PARAMETERS, ERROR, COVARIANCE]
"""Every name that `--key` takes for a channel file."""
