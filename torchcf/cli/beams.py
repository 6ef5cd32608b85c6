"""`torchcf beams`."""

from argparse import Namespace

from torchcf.cli.options import given, memory_limit, read
from torchcf.experiments.beams import beam_pattern
from torchcf.experiments.plots import save_canvas
from torchcf.files.config import find_scenario
from torchcf.files.paths import writable
from torchcf.files.results import load_solution


def run(options: Namespace) -> None:
    *files, result = options.files
    out, solution = writable(options.out, [".pdf", ".png"]), load_solution(result, memory_limit=memory_limit(options))
    channels = read(options, path=files).channels if files else None
    picks = given(options, "draw", "station", "surface")
    save_canvas(beam_pattern(solution, find_scenario(options.scenario), channels, **picks), out)
    print(f"Wrote {out}")
