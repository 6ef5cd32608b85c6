"""The Lightning module: an unsupervised loss on the sum-rate, less the cost of rounds and MM steps."""

import dataclasses
import math
from collections import defaultdict
from functools import cached_property
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchcf.errors import InputError
from torchcf.learning.board import Board, Curves
from torchcf.learning.data import Draws
from torchcf.learning.recipe import Recipe
from torchcf.learning.store import Snapshot
from torchcf.solvers.base import Solver
from torchcf.solvers.fractional.unrolled import Unrolled
from torchcf.solvers.registry import make_solver
from torchcf.tensors import NEGLIGIBLE

_EARLY_LAYERS = 0.1
"""The weight of the mean rate of all layers in the loss. It keeps a prefix of the model useful."""
_COUNT_PACE = 5
"""Counts have whole steps to travel where the other parameters have fractions, so they learn this much faster."""
_LAST_WIDTH, _NARROWING = 0.25, 0.6
"""The bell over exits ends a quarter of a layer wide, which is one exit, in time for the last 40 % to polish that."""
_OUTLIER = 3
"""A draw's gradient may be this many times the median: enough to pass hard draws, and to stop chaotic ones."""
_PERCENT = 100


class Learner(lightning.LightningModule):
    """A batch is the number of its step; the draws are made from that. An epoch ends at each validation.

    Attributes:
        best: the model that has validated best, with its `best_objective` and `layer_curves`.
        stale: how many validations have passed since.
    """

    def __init__(self, recipe: Recipe, model: Unrolled, draws: Draws) -> None:
        super().__init__()
        self.recipe, self.model, self.draws, self.layers = recipe, model, draws, model.rounds
        self.depth = nn.Parameter(torch.tensor(float(self.layers)), requires_grad=recipe.round_cost > 0)
        model.policy.counts.requires_grad_(recipe.mm_cost > 0)
        model.policy.inputs.register_forward_hook(lambda _, __, x: x.detach())  # Its gradient is chaotic.
        model.policy.outputs.register_forward_hook(_clip_outliers)
        self.best, self.best_objective, self.stale = self._snapshot(), -math.inf, 0
        self.layer_curves: Curves = {}
        self.board, self.rate = Board(None), math.nan

    def classical(self) -> Solver:
        """The classical solver with its own defaults, on the same problem."""
        shared = {key: getattr(self.model, key) for key in ("irs", "graph") if hasattr(self.model, key)}
        return make_solver(self.model.name, rounds=self.layers, tolerance=0, **shared)

    @cached_property
    def baseline(self) -> Curves:
        return self._curves(self.classical())[0]

    def train_dataloader(self) -> DataLoader[int]:
        every, step = self.recipe.validate_every, self.global_step
        return DataLoader(range(step, min((step // every + 1) * every, self.recipe.steps)), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        counts, rate = [self.depth, self.model.policy.counts], self.recipe.learning_rate
        others = [p for p in self.parameters() if all(p is not count for count in counts)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": counts, "lr": _COUNT_PACE * rate}]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.99))
        cosine = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: math.cos(math.pi / 2 * step / self.recipe.steps) ** 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def training_step(self, step: int) -> Tensor:
        self._set_rounds(self.layers)
        channels = self.draws.batch(step, self.global_rank).to(self.device)
        trace = self.model(channels, trace=True, checkpoint=self.recipe.checkpoint, chunk=len(channels)).trace
        rates = trace.sum_rate.mean(0)
        logged = self.trainer.strategy.reduce(torch.stack([rates[-1], trace.residual[:, -1].mean()]).detach())
        self.board.add("train", dict(zip(("sum_rate", "residual"), logged.tolist(), strict=True)), step)
        merits = self._merit(rates[1:])
        worth = merits - self._costs(self.model.policy.counts)
        objective = (self._exits(step) * worth).sum() if self.depth.requires_grad else worth[-1]
        return -objective - _EARLY_LAYERS * merits.mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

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
        self._set_rounds(round(self.depth.item()))
        rounds, factors = self.model.rounds, defaultdict(list)
        with self.model.policy.register_forward_hook(lambda _, view, out: factors[view[0].round].append(out.rho)):
            curves, merit = self._curves(self.model)
        curves["mm_steps"] = [float(steps) for steps in self.model.policy.steps[:rounds]]
        if self.model.name == "admm" and factors:
            curves["rho_factor"] = [torch.cat(values).log().mean().exp().item() for values in factors.values()]
        objective = merit - self._costs(torch.tensor(self.model.policy.steps))[rounds - 1].item()
        self.rate, self.stale = curves["sum_rate"][-1], self.stale + 1
        if objective > self.best_objective:
            self.best, self.best_objective, self.layer_curves, self.stale = self._snapshot(), objective, curves, 0
        self.board.validation(self.global_step, curves, self.baseline, objective)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = {"best": tuple(self.best), "objective": self.best_objective, "curves": self.layer_curves}
        checkpoint["torchcf"] = kept | {"stale": self.stale, "recipe": self.recipe.stored()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint["torchcf"]
        self.best, self.best_objective, self.layer_curves = (Snapshot(*kept["best"]), kept["objective"], kept["curves"])
        # Checkpoints of release 0.1 keep the count in the state of Lightning's EarlyStopping.
        waited = [state.get("wait_count", 0) for state in checkpoint["callbacks"].values()]
        self.stale = kept.get("stale", max(waited, default=0))

    def _curves(self, solver: Solver) -> tuple[Curves, float]:
        """The means by layer over the validation draws, and the merit of the last layer."""
        with torch.no_grad():
            traces = [solver(scene.to(self.device), trace=True).trace for scene in self.draws.validation]
        rates = torch.stack([trace.sum_rate.mean(0)[1:] for trace in traces])
        residuals = torch.stack([trace.residual.mean(0)[1:] for trace in traces])
        curves = {"sum_rate": rates.mean(0).tolist(), "residual": residuals.mean(0).tolist()}
        return curves, self._merit(rates[:, -1]).mean().item()

    def _merit(self, rate: Tensor) -> Tensor:
        """A scene's mean rate. Over a family it is the logarithm, in per cent, so that faint scenes count as much."""
        return _PERCENT * (rate + NEGLIGIBLE).log() if self.recipe.scenes else rate

    def _set_rounds(self, rounds: int) -> None:
        self.model.policy.recount()
        self.depth.data.clamp_(1, self.layers)
        self.model.rounds = min(max(rounds, 1), self.layers)

    def _costs(self, counts: Tensor) -> Tensor:
        """Of stopping after each layer."""
        return (self.recipe.round_cost + self.recipe.mm_cost * counts).cumsum(0)

    def _exits(self, step: int) -> Tensor:
        """The chance of stopping after each layer: a bell round the learned depth, which narrows with time.

        With one exit alone, the layer before it learns to finish the job, and then looks too good to drop.
        """
        width = _LAST_WIDTH + self.layers / 4 * max(1 - step / (_NARROWING * self.recipe.steps), 0)
        layers = torch.arange(1, self.layers + 1, device=self.device)
        return (-0.5 * ((layers - self.depth) / width).square()).softmax(0)

    def _snapshot(self) -> Snapshot:
        recipe = {key: value for key, value in dataclasses.asdict(self.recipe).items() if key != "out"}
        return Snapshot.of(self.model, self.model.rounds, {"recipe": recipe})


def _clip_outliers(_: nn.Module, __: Any, outputs: Tensor) -> None:
    """A few draws sit where the iteration is chaotic. Keep their gradients from drowning all others."""

    def clip(gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num(0, 0, 0)
        norms = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True)
        return gradient * (_OUTLIER * norms.median() / norms).nan_to_num(0).clamp_max(1)

    if outputs.requires_grad:
        outputs.register_hook(clip)
