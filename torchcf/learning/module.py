"""The Lightning module: an unsupervised loss on the sum-rate, less the cost of rounds and MM steps."""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchcf.learning.data import Draws
from torchcf.learning.recipe import Recipe
from torchcf.learning.store import Snapshot
from torchcf.model.channels import Channels
from torchcf.solvers.fractional.unrolled import Unrolled
from torchcf.solvers.registry import make_solver
from torchcf.solvers.solution import Solution

_EARLY_LAYERS = 0.1
"""The weight of the mean rate of all layers in the loss. It keeps a prefix of the model useful."""
_COUNT_PACE = 5
_LAST_WIDTH, _NARROWING = 0.25, 0.6  # in layers, and as a share of the steps
_OUTLIER = 3


class Learner(lightning.LightningModule):
    """A batch is the number of its step; the draws are made from that."""

    def __init__(self, recipe: Recipe, model: Unrolled, draws: Draws) -> None:
        super().__init__()
        self.recipe, self.model, self.draws, self.layers = recipe, model, draws, model.rounds
        self.depth = nn.Parameter(torch.tensor(float(self.layers)), requires_grad=recipe.round_cost > 0)
        model.policy.counts.requires_grad_(recipe.mm_cost > 0)
        model.policy.tap.register_forward_hook(_clip_outliers)
        self.best, self.best_objective = self._snapshot(), -math.inf
        self.baseline: Solution | None = None
        self.layer_curves: dict[str, list[float]] = {}

    def classical(self, channels: Channels, rounds: int) -> Solution:
        """The classical solver with its own defaults, on the same problem."""
        shared = {key: getattr(self.model, key) for key in ("irs", "graph") if hasattr(self.model, key)}
        return make_solver(self.model.name, rounds=rounds, tolerance=0, **shared)(channels, trace=True)

    def train_dataloader(self) -> DataLoader[int]:
        last = min(self.global_step + self.recipe.validate_every, self.recipe.steps)
        return DataLoader(range(self.global_step, last), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(1), batch_size=None)  # type: ignore[arg-type]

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
        worth = rates[1:] - self._costs(self.model.policy.counts)
        objective = (self._exits(step) * worth).sum() if self.depth.requires_grad else worth[-1]
        self._log({"train/sum_rate": rates[-1], "train/residual": trace.residual[:, -1].mean()})
        return -objective - _EARLY_LAYERS * rates[1:].mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def validation_step(self, _: int) -> None:
        self._set_rounds(round(self.depth.item()))
        channels, rounds = self.draws.validation.to(self.device), self.model.rounds
        self.baseline = self.baseline or self.classical(channels, self.layers)
        factors = defaultdict(list)
        with self.model.policy.register_forward_hook(lambda _, view, out: factors[view[0].round].append(out.rho)):
            trace = self.model(channels, trace=True).trace
        assert self.baseline.trace is not None
        curves = {
            "sum_rate": trace.sum_rate.mean(0)[1:].tolist(),
            "residual": trace.residual.mean(0)[1:].tolist(),
            "classical_sum_rate": self.baseline.trace.sum_rate.mean(0)[1 : rounds + 1].tolist(),
            "mm_steps": self.model.policy.steps[:rounds],
        }
        if self.model.name == "admm" and factors:
            curves["rho_factor"] = [torch.cat(values).log().mean().exp().item() for values in factors.values()]
        objective = curves["sum_rate"][-1] - self._costs(torch.tensor(self.model.policy.steps))[rounds - 1].item()
        if objective > self.best_objective:
            self.best, self.best_objective, self.layer_curves = self._snapshot(), objective, curves
        final = {f"validation/{name}": curves[name][-1] for name in ("sum_rate", "residual", "classical_sum_rate")}
        by_layer = {f"{name}/layer_{r}": x for name, curve in curves.items() for r, x in enumerate(curve, 1)}
        self._log(final | by_layer | {"validation/objective": objective, "validation/rounds": rounds})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = {"best": tuple(self.best), "objective": self.best_objective, "curves": self.layer_curves}
        checkpoint["torchcf"] = kept | {"recipe": dataclasses.asdict(self.recipe)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kept = checkpoint["torchcf"]
        self.best, self.best_objective, self.layer_curves = (Snapshot(*kept["best"]), kept["objective"], kept["curves"])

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

    def _log(self, values: dict[str, Any]) -> None:
        numbers = {name: float(x.detach() if isinstance(x, Tensor) else x) for name, x in values.items()}
        self.log_dict(numbers, batch_size=1, sync_dist=True)


def _clip_outliers(_: nn.Module, __: Any, outputs: Tensor) -> None:
    """A few draws sit where the iteration is chaotic. Keep their gradients from drowning all others."""

    def clip(gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num(0, 0, 0)
        norms = torch.linalg.vector_norm(gradient, dim=(1, 2), keepdim=True)
        return gradient * (_OUTLIER * norms.median() / norms).nan_to_num(0).clamp_max(1)

    if outputs.requires_grad:
        outputs.register_hook(clip)
