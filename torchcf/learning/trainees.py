"""What is trained: one of our unrolled solvers, or any module of a user's. `Learner` sees both alike."""

import dataclasses
import warnings
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from torchcf.errors import InputError
from torchcf.learning.recipe import Recipe
from torchcf.learning.store import Snapshot
from torchcf.model.audit import broken_constraints
from torchcf.model.channels import Channels
from torchcf.model.designs import design_of, projected
from torchcf.model.objectives import Objective, SumRate
from torchcf.model.scores import score_design
from torchcf.model.targets import TARGET_KEYS
from torchcf.solvers.base import Solver
from torchcf.solvers.fractional.policy import Policy
from torchcf.solvers.learnable import Learnable
from torchcf.solvers.modules import check_same_surface, seen_by, solved_if_channels, surface_of
from torchcf.solvers.registry import make_solver
from torchcf.steps.taps import Output, Reading

_OUTLIER = 3
"""A draw's gradient may be this many times the median: enough to pass hard draws, and to stop chaotic ones."""

ByLayer = dict[str, Tensor]
"""Means over the draws, after each layer: the `objective`, the `sum_rate` and any `residual` and `rho`."""


class Trainee:
    """A module from `Channels` to a `Solution` or to (w, theta). It counts as one layer."""

    layers = 1

    def __init__(self, model: Any, recipe: Recipe) -> None:
        self.model, self.recipe = model, recipe
        self.surface, objective = surface_of(model), getattr(model, "objective", None)
        self.objective = objective if isinstance(objective, Objective) else SumRate()

    def run(self, channels: Channels, every_layer: bool) -> ByLayer:
        """On the true channels. A design is made feasible first, so that no module learns to break a limit."""
        design = projected(channels, *self._design(channels), self.surface)
        scores = score_design(channels, *design, self.surface, self.objective)
        merit = -scores.objective if self.objective.minimised else scores.objective
        return {"objective": merit.mean()[None], "sum_rate": scores.sum_rate.mean()[None]}

    def rates(self, channels: Channels) -> Tensor:
        """The sum-rate (S) of the trained model."""
        design = self._design(channels)
        if broken := broken_constraints(channels, *design, self.surface, None):
            mend = "end its forward with project_power(channels, w), and with phases that its surface can apply"
            warnings.warn(f"the model was scored after a projection, because {broken[0]}: {mend}", stacklevel=2)
        return score_design(
            channels, *projected(channels, *design, self.surface), self.surface, self.objective
        ).sum_rate

    def _design(self, channels: Channels) -> tuple[Tensor, Tensor | None]:
        answer = solved_if_channels(self.model(seen_by(self.model, channels)))
        try:
            check_same_surface(answer, self.surface)
            return design_of(answer, channels, self.surface)
        except InputError as error:
            raise InputError(f"the model {type(self.model).__name__}: {error}") from None

    def classical(self) -> Solver:
        """What the model is charted against."""
        if not isinstance(self.model, Solver) or not hasattr(self.model, "rounds"):
            return make_solver("quasi-newton", surface=self.surface)
        options = {
            key: getattr(self.model, key)
            for key in ("irs", "graph", "surface", "objective", *TARGET_KEYS)
            if hasattr(self.model, key)
        }
        return make_solver(self.model.name, rounds=self.model.rounds, tolerance=0, **options)

    def counts(self) -> Tensor | None:
        return None

    def run_to(self, rounds: int) -> list[int]:
        """Run so many layers from now on. It returns the MM steps of each."""
        return []

    def validated(self, scenes: list[Channels]) -> tuple[list[ByLayer], dict[str, list[float]]]:
        """`run` on each scene, and any further curves by layer."""
        return [self.run(scene, every_layer=True) for scene in scenes], {}

    def snapshot(self) -> Snapshot:
        recipe = {key: value for key, value in dataclasses.asdict(self.recipe).items() if key != "out"}
        return Snapshot.of(self.model, {"recipe": recipe})

    def take_hold(self) -> list[Any]:
        """Hooks for the time of the training, which steady it."""
        parts = list(self.model.modules())
        detaching = [part.register_forward_hook(lambda _, __, x: x.detach()) for part in parts if type(part) is Reading]
        return detaching + [part.register_forward_hook(_clip_outliers) for part in parts if type(part) is Output]


class UnrolledTrainee(Trainee):
    """A solver with a layer for each round, whose depth and MM steps can be learned too."""

    def __init__(self, model: Any, recipe: Recipe) -> None:
        super().__init__(model, recipe)
        self.layers = model.rounds
        if model.bits or model.tolerance:
            raise InputError("training needs continuous phases and tolerance 0: set bits and tolerance when you solve")
        if recipe.round_cost and not self.objective.linear:
            raise InputError(f"the depth is learned for the sum-rate alone, not for {self.objective.name}")

    def run(self, channels: Channels, every_layer: bool) -> ByLayer:
        # The paper's family has each layer's rate anyway. The uplink must close a layer to know it.
        traced = (every_layer or self.counts() is not None) and self.objective.linear
        solution = self.model(channels, trace=traced, checkpoint=self.recipe.checkpoint, chunk=len(channels))
        return by_layer(solution)

    def rates(self, channels: Channels) -> Tensor:
        return self.model(channels).sum_rate

    def counts(self) -> Tensor | None:
        return self.model._counts()

    def run_to(self, rounds: int) -> list[int]:
        self.model.rounds = min(max(rounds, 1), self.layers)
        return self.model._recount()

    def validated(self, scenes: list[Channels]) -> tuple[list[ByLayer], dict[str, list[float]]]:
        policy, factors = self.model._stored(), defaultdict(list)
        if not isinstance(policy, Policy) or self.model.name != "admm":
            return super().validated(scenes)
        with policy.register_forward_hook(lambda _, view, out: factors[view[0].round].append(out.rho)):
            results, _ = super().validated(scenes)
        rho = [torch.cat(values).log().mean().exp().item() for values in factors.values()]
        return results, {"rho_factor": rho} if rho else {}


def by_layer(solution: Any) -> ByLayer:
    """The means of a solution: after each round if it has a trace, and otherwise after the last."""
    if solution.trace is None:
        return {"objective": solution.objective.mean()[None], "sum_rate": solution.sum_rate.mean()[None]}
    rates = solution.trace.sum_rate.mean(0)[1:]
    curves = {"objective": rates, "sum_rate": rates, "residual": solution.trace.residual.mean(0)[1:]}
    return curves if solution.trace.rho is None else curves | {"rho": solution.trace.rho.mean(0)[1:]}


def trainee_for(model: nn.Module, recipe: Recipe) -> Trainee:
    return (UnrolledTrainee if isinstance(model, Learnable) else Trainee)(model, recipe)


def _clip_outliers(_: nn.Module, __: Any, outputs: Tensor) -> None:
    """A few draws sit where the iteration is chaotic. Keep their gradients from drowning all others."""

    def clip(gradient: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True)
        return gradient * (_OUTLIER * norms.nanmedian() / norms).nan_to_num(0).clamp_max(1)

    if outputs.requires_grad:
        outputs.register_hook(clip)
