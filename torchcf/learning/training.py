"""One training run, from a recipe to a model file."""

import dataclasses
import json
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from tqdm import tqdm

from torchcf.errors import InputError
from torchcf.files.config import write_config
from torchcf.files.formats.torch_files import load_tensors, standing_in
from torchcf.files.formats.variable import readable
from torchcf.files.paths import writable_folder, write_text
from torchcf.learning.board import Board
from torchcf.learning.cluster import Stop, placement, run_workers, stopped, under_launcher
from torchcf.learning.data import Draws
from torchcf.learning.module import Learner
from torchcf.learning.recipe import Recipe, inputs_from
from torchcf.learning.store import load_model
from torchcf.limits import find_device
from torchcf.settings import from_mapping
from torchcf.solvers.fractional.unrolled import Unrolled
from torchcf.solvers.registry import UNROLLED, make_solver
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

    That folder gets model.safetensors, last.ckpt, recipe.yaml, test.json and TensorBoard events. SIGTERM and Ctrl-C
    save the run after the step under way, and then raise a `KeyboardInterrupt` that says how to resume.

    Example:
        model = train(Recipe(method="relay", model="general", channels="mine.npz", out="runs/mine"))
    """
    device, out, stop = find_device(recipe.device), writable_folder(recipe.out), Stop()
    with torch.inference_mode(False), torch.enable_grad(), stop.listening():
        learner = Learner(recipe, _first_model(recipe), Draws(recipe))
        _check_learnable(learner)
        steps = _resume(learner, out / "last.ckpt")
        if recipe.processes > 1 and not under_launcher():
            run_workers(recipe, progress, stop)
            return load_model(out / "model.safetensors")
        with _quiet_lightning():
            _fit(learner, steps, device, _Supervisor(stop, progress))
        return learner.best.model(out)


def _first_model(recipe: Recipe) -> Unrolled:
    if recipe.model is not None:
        return load_model(recipe.model, recipe.method, **recipe.solver).requires_grad_()
    return from_mapping(UNROLLED[recipe.method], {"seed": recipe.seed} | recipe.solver, f"{recipe.method} option")


def _fit(learner: Learner, steps: int | None, device: torch.device, supervisor: "_Supervisor") -> None:
    """Train on from `steps`, which is None for a new run."""
    recipe, out = learner.recipe, Path(learner.recipe.out)
    trainer = lightning.Trainer(
        **placement(device),
        max_steps=recipe.steps,
        max_epochs=-1,
        logger=False,
        callbacks=[supervisor, ModelCheckpoint(out, "last", enable_version_counter=False)],
        gradient_clip_val=1.0,
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    if trainer.is_global_zero:
        write_config(out / "recipe.yaml", recipe.stored(), "The recipe of this run.")
        learner.board = Board(out)
    with closing(learner.board):
        if steps is None or (steps < recipe.steps and learner.stale < recipe.patience):
            (out / "test.json").unlink(missing_ok=True)  # It would pass an unfinished run for a finished one.
            with standing_in(out / "last.ckpt"):
                trainer.fit(learner, ckpt_path=None if steps is None else out / "last.ckpt", weights_only=True)
        if trainer.is_global_zero:
            learner.best.write(out / "model.safetensors")
            if not supervisor.agreed:
                _test(learner, out, device)
    trainer.strategy.barrier()
    if supervisor.agreed:
        raise stopped(recipe, supervisor.agreed)


def _test(learner: Learner, out: Path, device: torch.device) -> None:
    model, classical, recipe = learner.best.model(out), learner.classical(), learner.recipe
    classical.rounds = model.rounds  # type: ignore[assignment]
    solvers = {"learned": model} | ({"before-training": _first_model(recipe)} if recipe.model else {})
    others = {name: make_solver(irs=model.irs, **options) for name, options in _YARDSTICKS.items()}
    rates = {}
    for name, solver in (solvers | {"classical": classical} | others).items():
        with torch.no_grad():
            samples = torch.cat([solver(scene.to(device)).sum_rate for scene in learner.draws.test])
        rates[name] = estimate(samples.numpy(force=True))
    counts = {"draws": len(samples), "rounds": model.rounds, "mm_steps": model.policy.steps}
    means = {name: rate._asdict() for name, rate in rates.items()}
    write_text(out / "test.json", json.dumps(counts | {"sum_rates": means}, indent=2))
    if learner.global_step:
        learner.board.test({name: f"{rate:.3f}" for name, rate in rates.items()}, learner.global_step)
        learner.board.by_layer(learner.layer_curves, learner.baseline)


def _check_learnable(learner: Learner) -> None:
    model, example = learner.model, learner.draws.validation[0][:1]
    if model.bits or model.tolerance:
        raise InputError("training needs continuous phases and tolerance 0: set bits and tolerance when you solve")
    if not model(example).sum_rate.requires_grad:
        raise InputError(
            "with no IRS, admm has constants to learn only as a general model: add `general: true` to solver"
        )


def _resume(learner: Learner, last: Path) -> int | None:
    """How many steps the checkpoint has taken, once it is seen to be of the same run. None if there is none."""
    if not last.exists():
        return None
    recipe = learner.recipe
    with readable(last, "a torchcf checkpoint"):
        checkpoint = load_tensors(last, recipe.memory_limit)
        then = Recipe(**inputs_from(last.parent, checkpoint["torchcf"]["recipe"]))
        stored = dataclasses.replace(then, out=recipe.out).stored()
        learner.on_load_checkpoint(checkpoint)
    differing = {key for key, value in recipe.stored().items() if stored[key] != value}
    if changed := sorted(differing - _FREE_ON_RESUME):
        raise InputError(f"{last.parent} holds a run with another {', '.join(changed)}: choose a new --out")
    return checkpoint["global_step"]


class _Supervisor(Callback):
    """Shows one bar for the whole run, and stops all processes after the same step when one gets a signal."""

    def __init__(self, stop: Stop, shown: bool) -> None:
        self.stop, self.shown, self.agreed = stop, shown, 0

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        self.stop.listen()
        hidden = not (self.shown and trainer.is_global_zero)
        self.bar = tqdm(
            total=trainer.max_steps, initial=trainer.global_step, unit="step", disable=hidden, mininterval=1
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, learner: Any, *_: object) -> None:
        self.agreed = int(learner.all_gather(torch.tensor(self.stop.signal, device=learner.device)).max())
        trainer.should_stop |= bool(self.agreed)
        if not math.isnan(learner.rate):
            self.bar.set_postfix_str(f"validation {learner.rate:.3f} bit/s/Hz", refresh=False)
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
