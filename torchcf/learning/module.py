"""The Lightning module: an unsupervised loss on the sum-rate, less the cost of rounds and MM steps."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchcf.errors import GradientWarning, InputError
from torchcf.learning.board import Board, Curves
from torchcf.learning.data import Draws
from torchcf.learning.identity import Identity, digest
from torchcf.learning.recipe import Recipe
from torchcf.learning.store import Snapshot
from torchcf.learning.trainees import ByLayer, Trainee, by_layer
from torchcf.model.channels import Channels
from torchcf.solvers.learnable import Learnable
from torchcf.solvers.modules import evaluating
from torchcf.tensors import NEGLIGIBLE

_EARLY_LAYERS = 0.1
"""The weight of the mean rate of all layers in the loss. It keeps a prefix of the model useful."""
_COUNT_PACE = 5
"""Counts have whole steps to travel where the other parameters have fractions, so they learn this much faster."""
_LAST_WIDTH, _NARROWING = 0.25, 0.6
"""The bell over exits ends a quarter of a layer wide, which is one exit, in time for the last 40 % to polish that."""
_PERCENT = 100


class Learner(lightning.LightningModule):
    """A batch is the number of its step; the draws are made from that. An epoch ends at each validation.

    Attributes:
        best: the model that has validated best, with its `best_objective` and `layer_curves`.
        stale: how many validations have passed since.
        lost: how many draws had a gradient that was not finite.
    """

    def __init__(self, recipe: Recipe, trainee: Trainee, draws: Draws) -> None:
        super().__init__()
        self.recipe, self.trainee, self.draws, self.layers = recipe, trainee, draws, trainee.layers
        self.model = _in_training_mode(trainee.model)
        self.depth = nn.Parameter(torch.tensor(float(self.layers)), requires_grad=recipe.round_cost > 0)
        if (counts := trainee.counts()) is not None:
            counts.requires_grad_(recipe.mm_cost > 0)
        self.best, self.best_objective, self.stale = trainee.snapshot(), -math.inf, 0
        self.layer_curves: Curves = {}
        self.lost, self.identity = 0, Identity(digest(self.model), math.nan)
        self.board, self.rate, self.classical = Board(None), math.nan, trainee.classical()

    @cached_property
    def baseline(self) -> Curves:
        layered = self.layers > 1 and self.trainee.objective.linear
        with torch.no_grad():
            return _curves([by_layer(self.classical(scene, trace=layered)) for scene in self._validation()])

    def train_dataloader(self) -> DataLoader[int]:
        every, step = self.recipe.validate_every, self.global_step
        return DataLoader(range(step, min((step // every + 1) * every, self.recipe.steps)), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        counts, rate = [x for x in (self.depth, self.trainee.counts()) if x is not None], self.recipe.learning_rate
        others = [p for p in self.parameters() if all(p is not count for count in counts)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": counts, "lr": _COUNT_PACE * rate}]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.99))
        cosine = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: math.cos(math.pi / 2 * step / self.recipe.steps) ** 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def training_step(self, step: int) -> Tensor:
        self._set_rounds(self.layers)
        self.step, self.batch = step, self.draws.batch(step, self.global_rank).to(self.device)
        loss, means = self._loss(self.batch)
        logged = self.trainer.strategy.reduce(torch.stack([curve[-1] for curve in means.values()]).detach())
        self.board.add("train", dict(zip(means, logged.tolist(), strict=True)), step)
        if not loss.requires_grad:  # No draw of this batch has a surface to learn from.
            loss = loss + 0 * sum(weights.real.sum() for weights in self.parameters())
        return loss

    def _loss(self, channels: Channels) -> tuple[Tensor, ByLayer]:
        means = self.trainee.run(channels, every_layer=self.depth.requires_grad)
        merits = self._merit(means.pop("objective"))
        worth = merits - self._costs(self.trainee.counts())[-len(merits) :]
        objective = (self._exits(self.step) * worth).sum() if self.depth.requires_grad else worth[-1]
        return -objective - _EARLY_LAYERS * merits.mean(), means

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A draw whose gradient is not finite spoils the whole batch's, so the step is taken on the others."""
        weights = [x for x in self.parameters() if x.grad is not None]
        lost = 0
        if not _finite([x.grad for x in weights]):
            with evaluating(self.model), torch.enable_grad():
                kept = [s for s in range(len(self.batch)) if _finite(self._gradient(self.batch[s], weights))]
                gradient = self._gradient(self.batch[kept], weights) if kept else []
            if not kept or not _finite(gradient):
                kept, gradient = [], [torch.zeros_like(x) for x in weights]
            for x, part in zip(weights, gradient, strict=True):
                x.grad = self.trainer.strategy.reduce(part)
            lost = int(
                self.trainer.strategy.reduce(self.depth.new_tensor(len(self.batch) - len(kept)), reduce_op="sum")
            )
        if lost and not self.lost:
            told = f"the gradient of {lost} draws of step {self.step} is not finite, so they are left out of it"
            warnings.warn(f"{told}: see train/non_finite_draws in TensorBoard", GradientWarning, stacklevel=1)
        self.lost += lost
        self.board.add("train", {"non_finite_draws": lost}, self.step)

    def _gradient(self, channels: Channels, weights: list[nn.Parameter]) -> Sequence[Tensor]:
        return torch.autograd.grad(self._loss(channels)[0], weights, materialize_grads=True)

    def on_train_start(self) -> None:
        strategy = self.trainer.strategy
        if not strategy.reduce_boolean_decision(strategy.broadcast(self.global_step) == self.global_step):
            raise InputError(f"the nodes find different runs in {self.recipe.out}: give them one shared --out folder")
        if not self.global_step:
            self.validate()

    def on_train_batch_end(self, *_: object) -> None:
        if self.global_step % self.recipe.validate_every == 0 or self.global_step == self.recipe.steps:
            self.validate()
            self.trainer.should_stop |= self.trainer.strategy.broadcast(self.stale >= self.recipe.patience)

    def validate(self) -> None:
        depth = round(self.depth.clamp(1, self.layers).item())
        steps = self._set_rounds(depth)
        with evaluating(self.model), torch.no_grad():
            results, more = self.trainee.validated(self._validation())
        curves = _curves(results) | more | ({"mm_steps": [float(count) for count in steps[:depth]]} if steps else {})
        merit = self._merit(torch.stack([result["objective"][-1] for result in results])).mean().item()
        objective = merit - self._costs(self.depth.new_tensor(steps) if steps else None)[depth - 1].item()
        self.rate, self.stale = curves["sum_rate"][-1], self.stale + 1
        if objective > self.best_objective:
            self.best, self.best_objective, self.layer_curves, self.stale = (
                self.trainee.snapshot(),
                objective,
                curves,
                0,
            )
            self.identity = self.identity._replace(probe=self.probe())
        self.board.validation(self.global_step, curves, self.baseline, objective, self.depth.requires_grad)

    def probe(self) -> float:
        """The objective of two validation draws, which tells a model from another with the same weights."""
        device = next((x.device for x in self.model.parameters()), self.device)
        with evaluating(self.model), torch.no_grad(), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return self.trainee.run(self.draws.validation[0][:2].to(device), False)["objective"][-1].item()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = {"best": tuple(self.best), "objective": self.best_objective, "curves": self.layer_curves}
        checkpoint["torchcf"] = kept | {
            "stale": self.stale,
            "recipe": self.recipe.stored(),
            "lost": self.lost,
            "identity": tuple(self.identity),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint["torchcf"]
        self.best, self.best_objective, self.layer_curves = (Snapshot(*kept["best"]), kept["objective"], kept["curves"])
        if isinstance(self.model, Learnable):  # A run goes on with the model that it began with.
            self.model.invariant = self.best.invariant(Path(self.recipe.out))
        # Checkpoints of release 0.1 keep the count in the state of Lightning's EarlyStopping.
        waited = [state.get("wait_count", 0) for state in checkpoint["callbacks"].values()]
        self.stale = kept.get("stale", max(waited, default=0))
        self.lost, self.identity = kept.get("lost", 0), Identity(*kept.get("identity", self.identity))

    def _validation(self) -> list[Channels]:
        return [scene.to(self.device) for scene in self.draws.validation]

    def _merit(self, mean: Tensor) -> Tensor:
        """A scene's mean objective. In a family, a rate counts by its logarithm, in per cent, so faint ones count."""
        return _PERCENT * (mean + NEGLIGIBLE).log() if self.recipe.scenes and self.trainee.objective.linear else mean

    def _set_rounds(self, rounds: int) -> list[int]:
        self.depth.data.clamp_(1, self.layers)
        return self.trainee.run_to(rounds)

    def _costs(self, counts: Tensor | None) -> Tensor:
        """Of stopping after each layer."""
        counts = self.depth.new_zeros(self.layers) if counts is None else counts[: self.layers]
        return (self.recipe.round_cost + self.recipe.mm_cost * counts).cumsum(0)

    def _exits(self, step: int) -> Tensor:
        """The chance of stopping after each layer: a bell round the learned depth, which narrows with time.

        With one exit alone, the layer before it learns to finish the job, and then looks too good to drop.
        """
        width = _LAST_WIDTH + self.layers / 4 * max(1 - step / (_NARROWING * self.recipe.steps), 0)
        layers = torch.arange(1, self.layers + 1, device=self.device)
        return (-0.5 * ((layers - self.depth) / width).square()).softmax(0)


def _finite(gradient: Sequence[Any]) -> bool:
    return bool(torch.stack([part.isfinite().all() for part in gradient]).all())


def _in_training_mode(model: nn.Module) -> nn.Module:
    """A part that is frozen, or that its owner has put in evaluation mode, keeps its batch statistics."""
    if not model.training:  # As `train` and many loaders leave a whole model.
        model.train()
    for part in model.modules():
        if (weights := list(part.parameters())) and not any(x.requires_grad for x in weights):
            part.eval()
    return model


def _curves(results: list[ByLayer]) -> Curves:
    """The means over the scenes that have each curve. One with no surface has no ρ."""
    names = dict.fromkeys(name for result in results for name in result if name != "objective")
    return {name: torch.stack([x[name] for x in results if name in x]).mean(0).tolist() for name in names}
