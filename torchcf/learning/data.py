"""Training, validation and test draws that never overlap. A batch depends on (seed, step, rank) alone."""

from contextlib import nullcontext

import torch

from torchcf.errors import InputError
from torchcf.files.channels import load_channels
from torchcf.files.config import find_scenario
from torchcf.learning.recipe import Recipe
from torchcf.limits import check_memory
from torchcf.model.channels import Channels
from torchcf.model.estimates import with_estimate
from torchcf.model.scenario import Scenario
from torchcf.no_effect import one_of_many
from torchcf.tensors import DTYPES, generator, unheard_of_seed

_TRAINING, _VALIDATION, _TEST, _SPLIT = range(4)


class Draws:
    """Fresh draws of a recipe's scenario, or three parts of its channel file.

    `validation` and `test` hold one batch for each scene.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.dtype = recipe, DTYPES[recipe.precision]
        self.pool: Channels | None = None
        if recipe.channels is None:
            self.scenario = find_scenario(recipe.scenario).replace(realizations=1)  # Each draw is a new drop.
            for key, values in recipe.vary.items():
                for value in values:
                    self.scenario.replace(**{key: value})  # A bad value is refused now, not an hour in.
            most = recipe.validation_draws + recipe.test_draws + recipe.batch
            check_memory("the draws", self.scenario.footprint(most), recipe.memory_limit)
            self.validation = self._held_out(recipe.validation_draws, _VALIDATION)
            self.test = self._held_out(recipe.test_draws, _TEST)
        else:
            validation, test, self.pool = self._split(recipe.channels)
            self.validation = [with_estimate(validation, recipe.csi_error, self._seed(_VALIDATION))]
            self.test = [with_estimate(test, recipe.csi_error, self._seed(_TEST))]

    def batch(self, step: int, rank: int) -> Channels:
        seed = self._seed(_TRAINING, step, rank)
        if self.pool is None:
            return self._draw(self._scene(seed), self.recipe.batch, seed)
        order = torch.randperm(len(self.pool), generator=generator(seed), device="cpu")
        return with_estimate(self.pool[order[: self.recipe.batch]], self.recipe.csi_error, seed)

    def _held_out(self, draws: int, purpose: int) -> list[Channels]:
        if not (scenes := self.recipe.scenes):
            return [self._draw(self.scenario, draws, self._seed(purpose))]
        seeds = (self._seed(purpose, scene) for scene in range(scenes))
        return [self._draw(self._scene(seed), max(draws // scenes, 1), seed) for seed in seeds]

    def _scene(self, seed: int) -> Scenario:
        """The scenario with one of its values for each field that varies."""
        source, vary = generator(seed), self.recipe.vary.items()
        picks = {
            key: values[int(torch.randint(len(values), (), generator=source, device="cpu"))] for key, values in vary
        }
        return self.scenario.replace(**picks)

    def _draw(self, scenario: Scenario, draws: int, seed: int) -> Channels:
        with one_of_many() if self.recipe.vary or self.recipe.csi_error else nullcontext():
            channels = scenario.draw(draws, seed, dtype=self.dtype)
        return with_estimate(channels, self.recipe.csi_error, seed, known=scenario.csi_error_known)

    def _seed(self, *keys: int) -> int:
        return unheard_of_seed(self.recipe.seed, *keys)

    def _split(self, path: str | list[str]) -> list[Channels]:
        recipe = self.recipe
        channels = load_channels(path, dtype=self.dtype, memory_limit=recipe.memory_limit, **recipe.read)
        size, drops = channels.realizations, channels.drops
        if drops < 3:
            held = f"{drops} draws" if size == 1 else f"{drops} drops, which stay whole unless realizations is set to 1"
            raise InputError(f"{path} has {held}: training, validation and test need one each")
        counts = [min(-(-n // size), max(drops // 6, 1)) for n in (recipe.validation_draws, recipe.test_draws)]
        order = torch.randperm(drops, generator=generator(recipe.seed, _SPLIT), device="cpu")
        draws = torch.arange(len(channels), device="cpu").view(drops, size)
        return [channels._apart()[draws[part].flatten()] for part in order.split([*counts, drops - sum(counts)])]
