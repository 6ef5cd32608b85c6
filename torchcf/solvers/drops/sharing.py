"""The uplink filters of a team of BSs, by how much each BS knows of the others' channels.

BS b hears Y_b (Nt×K), which it alone knows. User k's filter is x_bk at each BS of its cluster, and together they lower

    E ‖e_k − Σ_b Y_b^H x_bk‖² + Σ_b E ‖x_bk‖²

Each kind of sharing has two steps. `fitted` takes means over the drop, which are its `coupling`. `applied` then needs
only that coupling, and what the BSs may know in a realization. Y and x are (B,R,Nt,K).
"""

import torch
from torch import Tensor

from torchcf.model.blocks import identity, inverse_root


class Sharing:
    """The clusters of one drop, from its mask (B,K). Users with the same cluster form a group, and share work."""

    def __init__(self, served: Tensor) -> None:
        self.served = served
        self.clusters, self.group_of = served.unique(dim=1, return_inverse=True)

    def fitted(self, heard: Tensor) -> tuple[Tensor, Tensor | None]:
        """The filters for these realizations, and the coupling that their means give."""
        return self.applied(heard, None), None

    def applied(self, heard: Tensor, coupling: Tensor | None) -> Tensor:
        """The filters for any realizations of a drop that has been fitted."""
        raise NotImplementedError

    def errors(self, heard: Tensor) -> Tensor:
        """The matrix of mean squared errors (groups,K,K) that each cluster would leave if it served all users."""
        raise NotImplementedError

    def symbols(self, antennas: int) -> int:
        """The numbers that cross the backhaul in one realization, each counted once a hop."""
        raise NotImplementedError

    def coupling_size(self) -> int:
        """How many K×K matrices the coupling holds."""
        return 0

    def groups(self) -> list[tuple[Tensor, Tensor]]:
        """The BSs and the users of each group that is served."""
        pairs = ((cluster, self.group_of == group) for group, cluster in enumerate(self.clusters.T))
        return [(cluster.nonzero()[:, 0], members.nonzero()[:, 0]) for cluster, members in pairs if cluster.any()]


def local_filters(heard: Tensor) -> Tensor:
    """(I + Y Y^H)^-1 Y: the MMSE filters of each BS by itself."""
    root = _inverse_root(heard @ heard.mH)
    return root.mH @ (root @ heard)


def _inverse_root(gram: Tensor) -> Tensor:
    """Z with Z^H Z = (I + gram)^-1. At high SNR the inverse itself would lose the weak directions to rounding."""
    return inverse_root(gram + identity(gram))[0].mH.to(gram)


def joint_filters(heard: Tensor, users: Tensor) -> Tensor:
    """Y (I + Y^H Y)^-1 e_k (B,R,Nt,users): the MMSE filters of some users, with these BSs as one array."""
    stacked = heard.transpose(0, 1).flatten(1, 2)
    gram = stacked.mH @ stacked
    errors = torch.cholesky_solve(identity(gram)[:, users], torch.linalg.cholesky(gram + identity(gram)))
    return (stacked @ errors).unflatten(1, (len(heard), -1)).transpose(0, 1)


class ShareAll(Sharing):
    """Every BS relays its estimates to BS 0, which forms each cluster's MMSE filter."""

    def applied(self, heard: Tensor, coupling: Tensor | None) -> Tensor:
        filters = torch.zeros_like(heard)
        for stations, users in self.groups():
            filters[stations.unsqueeze(1), :, :, users] = joint_filters(heard[stations], users).movedim(3, 1)
        return filters

    def errors(self, heard: Tensor) -> Tensor:
        stacks = (heard[cluster].transpose(0, 1).flatten(1, 2) for cluster in self.clusters.T)
        return torch.stack([torch.linalg.inv(identity(heard) + y.mH @ y).mean(0) for y in stacks])

    def symbols(self, antennas: int) -> int:
        return int(self.served.any(0).sum()) * antennas * sum(range(len(self.served)))


class ShareNone(Sharing):
    """Each BS uses its own estimates, and mixes its local MMSE filters by a matrix that is fixed for the drop.

    In the mean BS b leaves the error E_b = E (I + Y_b^H Y_b)^-1, as a BS with no fading and Γ_b = E_b^-1 − I would.
    So user k's column of that matrix is (I + Γ_b) (I + Σ Γ)^-1 e_k, with the sum over its cluster.
    """

    def fitted(self, heard: Tensor) -> tuple[Tensor, Tensor]:
        local, users = local_filters(heard), torch.arange(heard.shape[3], device=heard.device)
        inverses, errors = self._means(heard, local)
        coupling = inverses @ errors[self.group_of, :, users].T * self.served.unsqueeze(1)
        return _mixed(local, coupling), coupling

    def errors(self, heard: Tensor) -> Tensor:
        return self._means(heard, local_filters(heard))[1]

    def _means(self, heard: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
        """I + Γ_b of each BS, and (I + Σ Γ)^-1 of each cluster."""
        eye = identity(heard)
        inverses = torch.linalg.inv(eye - heard.flatten(1, 2).mH @ local.flatten(1, 2) / heard.shape[1])
        return inverses, torch.linalg.inv(eye + torch.einsum("bg,bij->gij", self.clusters.to(eye), inverses - eye))

    def applied(self, heard: Tensor, coupling: Tensor | None) -> Tensor:
        assert coupling is not None
        return _mixed(local_filters(heard), coupling)

    def symbols(self, antennas: int) -> int:
        return 0

    def coupling_size(self) -> int:
        return len(self.served)


def _mixed(filters: Tensor, matrices: Tensor) -> Tensor:
    return (filters.flatten(1, 2) @ matrices).view(filters.shape)


class ShareNext(Sharing):
    """One pass round the ring. Each BS gets what the earlier ones have left of e_k, takes its part, and passes it on.

    It weighs that residual r by A, the mean error that the later BSs of the cluster will leave of it:

        x = (I + Y A Y^H)^-1 Y A r        r ← r − Y^H x

    The fit finds each A backwards, from A = I at the last BS. The coupling is A for each BS and each of its groups.
    """

    def fitted(self, heard: Tensor) -> tuple[Tensor, Tensor]:
        weights, roots, _ = self._backwards(heard)
        return self._passed(heard, weights, roots), torch.cat(weights)

    def errors(self, heard: Tensor) -> Tensor:
        return self._backwards(heard)[2]

    def _backwards(self, heard: Tensor) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Each BS's matrices A and roots of (I + Y A Y^H)^-1, and the error that each whole cluster leaves."""
        _, realizations, antennas, _ = heard.shape
        left = identity(heard).expand(self.clusters.shape[1], -1, -1)
        weights, roots = [], []
        for y, groups in zip(heard.unbind()[::-1], self.clusters.unbind()[::-1], strict=True):
            weights.append(weight := left[groups])
            roots.append(root := _weighted_root(y, weight))
            # The mean of Y^H (I + Y A Y^H)^-1 Y is one product over the realizations, for each group.
            halves = (root.flatten(1, 2) @ y).unflatten(1, (len(weight), antennas)).transpose(0, 1).flatten(1, 2)
            left = left.index_put((groups,), weight - weight @ (halves.mH @ halves / realizations) @ weight)
        return weights[::-1], roots[::-1], left

    def applied(self, heard: Tensor, coupling: Tensor | None) -> Tensor:
        assert coupling is not None
        weights = list(coupling.split(self.clusters.sum(1).tolist()))
        return self._passed(
            heard, weights, [_weighted_root(y, weight) for y, weight in zip(heard, weights, strict=True)]
        )

    def _passed(self, heard: Tensor, weights: list[Tensor], roots: list[Tensor]) -> Tensor:
        """The pass round the ring, for all realizations at once. The message is each user's residual (R,K)."""
        residuals = list(identity(heard).unsqueeze(1).expand(-1, heard.shape[1], -1))
        places, filters = self.clusters.cumsum(1)[:, self.group_of] - 1, []
        for y, weight, root, served, place in zip(heard, weights, roots, self.served, places, strict=True):
            users = served.nonzero()[:, 0]
            if not len(users):
                filters.append(torch.zeros_like(y))
                continue
            received = torch.stack([residuals[user] for user in users.tolist()])
            matched = y @ (received @ weight[place[users]].mT).permute(1, 2, 0)
            root = root[:, place[users]]
            own = (root.conj() * (root * matched.mT.unsqueeze(2)).sum(3, keepdim=True)).sum(2).mT
            for user, residual in zip(users.tolist(), received - (y.mH @ own).permute(2, 0, 1), strict=True):
                residuals[user] = residual
            filters.append(torch.zeros_like(y).index_copy_(2, users, own))
        return torch.stack(filters)

    def symbols(self, antennas: int) -> int:
        """A user's residual travels from the first BS of its cluster to the last."""
        begun, unfinished = self.served.cumsum(0) > 0, self.served.flip(0).cumsum(0).flip(0) > 0
        return int(self.served.any(0).sum() * (begun[:-1] & unfinished[1:]).sum())

    def coupling_size(self) -> int:
        return int(self.clusters.sum())


def _weighted_root(y: Tensor, weights: Tensor) -> Tensor:
    """The root of (I + Y A Y^H)^-1 (R,n,Nt,Nt) at one BS, for each of its n matrices A."""
    (realizations, antennas, users), count = y.shape, len(weights)
    weighted = y.flatten(0, 1) @ weights.transpose(0, 1).flatten(1)
    gram = (weighted.view(realizations, antennas * count, users) @ y.mH).unflatten(1, (antennas, count)).transpose(1, 2)
    return _inverse_root(gram)


SHARING: dict[str, type[Sharing]] = {"none": ShareNone, "next": ShareNext, "all": ShareAll}
