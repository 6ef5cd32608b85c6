"""One training run, from a recipe to a model file."""

import dataclasses
import json
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import nn
from tqdm import tqdm

from torchcf.errors import InputError
from torchcf.files.config import write_config
from torchcf.files.formats.torch_files import standing_in
from torchcf.files.paths import replacing, writable_folder, write_text
from torchcf.learning.board import Board
from torchcf.learning.cluster import Stop, placement, run_workers, stopped, under_launcher
from torchcf.learning.data import Draws
from torchcf.learning.module import Learner
from torchcf.learning.recipe import OWN_MODULE, Recipe
from torchcf.learning.resuming import steps_taken
from torchcf.learning.store import load_model
from torchcf.learning.trainees import trainee_for
from torchcf.limits import find_device
from torchcf.model.pilots.pilots import Pilots
from torchcf.settings import from_mapping
from torchcf.solvers.base import checked_input
from torchcf.solvers.learnable import Learnable
from torchcf.solvers.modules import evaluating
from torchcf.solvers.registry import UNROLLED, make_solver
from torchcf.statistics import estimate

_YARDSTICKS: dict[str, dict[str, Any]] = {
    "admm-30-rounds": {"method": "admm", "rounds": 30},
    "relay-30-rounds": {"method": "relay", "rounds": 30},
    "quasi-newton": {"method": "quasi-newton"},
    "rzf": {"method": "rzf"},
    "mmse": {"method": "mmse"},
}


def train(recipe: Recipe, *, model: nn.Module | None = None, progress: bool = False) -> Any:
    """Train, or resume from the checkpoint in `recipe.out`, and return the model that validated best.

    That folder gets model.safetensors, last.ckpt, recipe.yaml, test.json and TensorBoard events. SIGTERM and Ctrl-C
    save the run after the step under way, and then raise a `KeyboardInterrupt` that says how to resume.

    Args:
        recipe: the draws, the steps and the folder.
        model: a module of your own, from `Channels` to a `Solution` or to (w, theta), in place of the recipe's method.
            It is trained in place. It sees the estimate if there is one, and is scored on the truth.
        progress: show a bar.

    Returns:
        The model that validated best.

    Raises:
        InputError: if the folder holds another run, or the recipe does not suit the model or the draws.

    Example:
        model = train(Recipe(method="relay", model="general", channels="mine.npz", out="runs/mine"))
    """
    device, out, stop = find_device(recipe.device), writable_folder(recipe.out), Stop()
    with torch.inference_mode(False), torch.enable_grad(), stop.listening():
        recipe = recipe if model is None else dataclasses.replace(recipe, method=OWN_MODULE)
        trainee = trainee_for(_first_model(recipe) if model is None else _own_model(model, recipe), recipe)
        draws = Draws(recipe)
        for part in trainee.model.modules():
            if isinstance(part, Pilots):  # Its patterns take their sizes from the channels.
                part._prepare(draws.validation[0].sizes)
        learner = Learner(recipe, trainee, draws)
        _check_learnable(learner)
        if not _unfinished(learner, steps := steps_taken(learner, out)) and (out / "test.json").exists():
            told = f"{out} holds a finished run of {steps} steps, whose model is returned: nothing was trained"
            warnings.warn(f"{told}. For a new run, choose a new --out", stacklevel=2)
        if recipe.processes > 1 and not under_launcher():
            run_workers(recipe, progress, stop)
            return load_model(out / "model.safetensors")
        with _quiet_lightning(), ExitStack() as hooks:
            for hook in trainee.take_hold():
                hooks.enter_context(hook)
            _fit(learner, steps, device, _Supervisor(stop, progress))
        return _best_model(learner, own=model is not None)


def _unfinished(learner: Learner, steps: int | None) -> bool:
    return steps is None or (steps < learner.recipe.steps and learner.stale < learner.recipe.patience)


def _first_model(recipe: Recipe) -> Any:
    if recipe.method == OWN_MODULE:
        raise InputError("this recipe trains a module of your own: give it in Python, as train(recipe, model=...)")
    if recipe.model is not None:
        kind = UNROLLED[recipe.method]
        defaults = {name: getattr(kind, name) for name in kind.unless_stored}
        return load_model(recipe.model, recipe.method, **defaults | recipe.solver).requires_grad_()
    return from_mapping(UNROLLED[recipe.method], {"seed": recipe.seed} | recipe.solver, f"{recipe.method} option")


def _own_model(model: Any, recipe: Recipe) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise InputError(f"model is {model!r:.60}, but must be an nn.Module: a stored model goes in the recipe")
    if recipe.model is not None or recipe.solver:
        raise InputError("a module is given, so the recipe can have no `model` and no `solver`: remove them")
    if (recipe.round_cost or recipe.mm_cost) and not isinstance(model, Learnable):
        raise InputError("round_cost and mm_cost are for the unrolled solvers: remove them")
    if recipe.processes > 1 and not under_launcher():
        raise InputError(
            "workers cannot rebuild a module of yours: start your script with torchrun, or use one process"
        )
    return model


def _best_model(learner: Learner, own: bool) -> Any:
    out = Path(learner.recipe.out)
    return learner.best.load_into(learner.model, out).eval() if own else learner.best.model(out)


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning drafts a checkpoint in the system's temporary folder, from which a move may be a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with replacing(path) as file:
            torch.save(checkpoint, file)


def _fit(learner: Learner, steps: int | None, device: torch.device, supervisor: "_Supervisor") -> None:
    """Train on from `steps`, which is None for a new run."""
    recipe, out = learner.recipe, Path(learner.recipe.out)
    trainer = lightning.Trainer(
        **placement(device, [_AtomicCheckpoints()]),
        default_root_dir=out,  # Under SLURM it would resume from any hpc_ckpt in the working folder.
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
        if _unfinished(learner, steps):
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
    """The best model against the same iteration untrained, and against our other solvers that take these channels."""
    recipe, trainee, scenes = learner.recipe, learner.trainee, [scene.to(device) for scene in learner.draws.test]
    model = learner.best.load_into(learner.model, out).to(device).eval()
    counts = (
        {"rounds": model.rounds, "mm_steps": model._recount()[: model.rounds]} if isinstance(model, Learnable) else {}
    )
    solvers = (
        {"before-training": load_model(recipe.model, recipe.method, **recipe.solver).to(device)} if recipe.model else {}
    )
    solvers["classical"] = trainee.classical()
    problem: dict[str, Any] = {
        "irs": getattr(model, "irs", True),
        "surface": trainee.surface,
        "objective": trainee.objective,
    }
    for name, options in _YARDSTICKS.items():
        with suppress(InputError):
            checked_input(solver := make_solver(**options, **problem), scenes[0])
            solvers[name] = solver
    with torch.no_grad():
        samples = {"learned": torch.cat(list(map(trainee.rates, scenes)))}
        samples |= {name: torch.cat([solver(scene).sum_rate for scene in scenes]) for name, solver in solvers.items()}
    rates = {name: estimate(x.numpy(force=True)) for name, x in samples.items()}
    gains = {name: estimate((samples["learned"] - samples[name]).numpy(force=True)) for name in solvers}
    means = {
        key: {name: x._asdict() for name, x in part.items()} for key, part in (("sum_rates", rates), ("gains", gains))
    }
    write_text(
        out / "test.json",
        json.dumps({"draws": len(samples["learned"]), "non_finite_draws": learner.lost} | counts | means, indent=2),
    )
    if learner.global_step:
        learner.board.test({name: f"{rate:.3f}" for name, rate in rates.items()}, learner.global_step)
        learner.board.by_layer(learner.layer_curves, learner.baseline)


def _check_learnable(learner: Learner) -> None:
    """Two draws mostly settle it. But a model may have no use for its weights where the surface is blocked."""
    model, scenes = learner.model, learner.draws.validation
    device = next((parameter.device for parameter in model.parameters()), scenes[0].direct.device)
    runs = (learner.trainee.run(example.to(device), every_layer=False) for example in (scenes[0][:2], *scenes))
    with evaluating(model):
        learnable = any(run["objective"].requires_grad for run in runs)
    if not learnable:
        mend = "its rate must depend on parameters that require a gradient"
        if isinstance(model, Learnable):
            mend = "give it `hidden` units or, for admm with no IRS, add `general: true` to solver"
        raise InputError(f"{type(model).__name__} has nothing to learn here: {mend}")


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
