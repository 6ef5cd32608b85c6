"""What a training run shows in TensorBoard.

TensorBoard draws one card a tag and one line a run. So the model, the classical solver and each layer are runs of
their own inside the run's folder, and share their tags with the curves that they belong beside.
"""

from collections.abc import Mapping
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

Curves = dict[str, list[float]]
"""A value after each layer, by name."""

_LEARNED = "learned"
_FIRST_CARD = "0_learning_curve"
"""TensorBoard sorts its cards by name."""
_FOLLOWED = ("sum_rate", "rho", "rho_factor")


class Board:
    """With no folder it writes nothing, as all processes but the first must."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.writers = folder, dict[str, SummaryWriter]()

    def add(self, group: str, values: Mapping[str, float], step: int, run: str = _LEARNED) -> None:
        if self.folder is None:
            return
        if run not in self.writers:
            self.writers[run] = SummaryWriter(str(self.folder / run), flush_secs=10)
        for name, value in values.items():
            self.writers[run].add_scalar(f"{group}/{name}", value, step)

    def validation(self, step: int, learned: Curves, classical: Curves, objective: float, pruning: bool) -> None:
        """The last layer beside the classical solver, and all layers on one chart.

        The run `classical` keeps all the recipe's rounds. While rounds are being pruned, a further run stops the
        classical solver where the model stops.
        """
        rounds = len(learned["sum_rate"])
        runs = [(_LEARNED, learned, rounds), ("classical", classical, None)]
        for run, curves, depth in runs + [("classical_at_learned_depth", classical, rounds)] * pruning:
            last = {name: curves[name][:depth][-1] for name in classical.keys() & learned.keys()}
            self.add(_FIRST_CARD, {"sum_rate": last["sum_rate"]}, step, run)
            self.add("validation", last, step, run)
        self.add("validation", {"objective": objective, "rounds": rounds}, step)
        for layer in range(rounds if rounds > 1 else 0):
            values = {name: learned[name][layer] for name in _FOLLOWED if name in learned}
            self.add("layers", values, step, f"layers/{layer + 1}")

    def by_layer(self, learned: Curves, classical: Curves) -> None:
        """The best model beside the classical solver, with the layer in place of the step."""
        for run, curves in ((_LEARNED, learned), ("classical", classical)):
            for name, curve in curves.items():
                for layer, value in enumerate(curve, 1):
                    self.add("by_layer", {name: value}, layer, run)

    def test(self, rates: Mapping[str, str], step: int) -> None:
        rows = "".join(f"| {name} | {rate} |\n" for name, rate in rates.items())
        self.add("test", {}, step)
        self.writers[_LEARNED].add_text("test", f"| Solver | Sum-rate (bit/s/Hz) |\n|---|---|\n{rows}", step)

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()
