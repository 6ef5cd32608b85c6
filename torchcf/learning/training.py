"""One training run, from a recipe to a model file."""

import dataclasses
import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from torchcf.errors import InputError
from torchcf.files.arrays import load_tensors, readable
from torchcf.files.config import write_config
from torchcf.files.paths import writable_folder, write_text
from torchcf.learning.data import Draws
from torchcf.learning.module import Learner
from torchcf.learning.recipe import Recipe
from torchcf.learning.store import load_model
from torchcf.limits import find_device
from torchcf.settings import from_mapping
from torchcf.solvers.fractional.unrolled import Unrolled
from torchcf.solvers.registry import UNROLLED, solve
from torchcf.statistics import estimate

_YARDSTICKS: dict[str, dict[str, Any]] = {
    "admm-30-rounds": {"method": "admm", "rounds": 30},
    "relay-30-rounds": {"method": "relay", "rounds": 30},
    "quasi-newton": {"method": "quasi-newton"},
    "rzf": {"method": "rzf"},
}
_FREE_ON_RESUME = {"steps", "patience", "checkpoint", "device", "processes", "memory_limit", "out"}


def train(recipe: Recipe, *, progress: bool = False) -> Unrolled:
    """Train, or resume from the checkpoint in `recipe.out`, and return the model that validated best.

    That folder gets model.safetensors, last.ckpt, recipe.yaml, test.json and TensorBoard events.
    """
    device, out = find_device(recipe.device), writable_folder(recipe.out)
    options = {"seed": recipe.seed} | recipe.solver
    model = from_mapping(UNROLLED[recipe.method], options, f"{recipe.method} option")
    learner, last = Learner(recipe, model, Draws(recipe)), out / "last.ckpt"
    _check_learnable(learner)
    resumed = last.exists()
    if resumed:
        _check_same_run(last, recipe)

    processes = int(os.environ.get("LOCAL_WORLD_SIZE", recipe.processes))
    logger = TensorBoardLogger(out, name="", version="", default_hp_metric=False)
    with _quiet_lightning():
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index is not None and device.type != "cpu" else processes,
            strategy="ddp_find_unused_parameters_true" if processes > 1 else "auto",
            max_steps=recipe.steps,
            max_epochs=-1,
            logger=logger,
            callbacks=[
                EarlyStopping(
                    "validation/objective", mode="max", patience=recipe.patience, check_on_train_epoch_end=False
                ),
                ModelCheckpoint(out, "last", enable_version_counter=False),
                _Progress(progress),
            ],
            gradient_clip_val=1.0,
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        if not resumed:
            trainer.validate(learner, verbose=False)
        trainer.fit(learner, ckpt_path=last if resumed else None, weights_only=True)

    if trainer.is_global_zero:
        learner.best.write(out / "model.safetensors")
        write_config(out / "recipe.yaml", dataclasses.asdict(recipe), "The recipe of this run.")
        _test(learner, load_model(out / "model.safetensors"), out, device, logger)
    trainer.strategy.barrier()
    return load_model(out / "model.safetensors")


def _test(learner: Learner, model: Unrolled, out: Path, device: torch.device, logger: TensorBoardLogger) -> None:
    channels = learner.draws.test.to(device)
    solutions = {"learned": model(channels), "classical": learner.classical(channels, model.rounds)}
    solutions |= {name: solve(channels, irs=model.irs, **options) for name, options in _YARDSTICKS.items()}
    rates = {name: estimate(solution.sum_rate.numpy(force=True)) for name, solution in solutions.items()}
    counts = {"draws": len(channels), "rounds": model.rounds, "mm_steps": model.policy.steps}
    means = {name: rate._asdict() for name, rate in rates.items()}
    write_text(out / "test.json", json.dumps(counts | {"sum_rates": means}, indent=2))
    logger.log_metrics({f"test/{name}": rate.mean for name, rate in rates.items()}, learner.global_step)
    for name, curve in learner.layer_curves.items():
        for layer, value in enumerate(curve, 1):
            logger.log_metrics({f"by_layer/{name}": value}, layer)
    logger.finalize("success")


def _check_learnable(learner: Learner) -> None:
    model, example = learner.model, learner.draws.validation[:1]
    if model.bits or model.tolerance:
        raise InputError("training needs continuous phases and tolerance 0: set bits and tolerance when you solve")
    if not model(example).sum_rate.requires_grad:
        raise InputError("with no IRS, admm has no constants to learn: use the method relay")


def _check_same_run(last: Path, recipe: Recipe) -> None:
    with readable(last, "a torchcf checkpoint"):
        stored = dataclasses.asdict(Recipe()) | load_tensors(last, recipe.memory_limit)["torchcf"]["recipe"]
    differing = {key for key, value in dataclasses.asdict(recipe).items() if stored[key] != value}
    if changed := sorted(differing - _FREE_ON_RESUME):
        raise InputError(f"{last.parent} holds a run with another {', '.join(changed)}: choose a new --out")


class _Progress(Callback):
    """One bar for the whole run; Lightning's would start again at each validation."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        hidden = not (self.shown and trainer.is_global_zero)
        self.bar = tqdm(
            total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden, mininterval=1
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
        if (rate := trainer.callback_metrics.get("validation/sum_rate")) is not None:
            self.bar.set_postfix_str(f"validation {rate:.3f} bit/s/Hz", refresh=False)
        self.bar.update()

    def on_train_end(self, *_: object) -> None:
        self.bar.close()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's tips on loaders, folders and its own internals are nothing that a user can act on."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
