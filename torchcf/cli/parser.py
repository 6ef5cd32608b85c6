"""Flags and help. It imports nothing heavy. Values stay text here; the library's typed settings check them."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from torchcf.defaults import DROP_METHODS, MEMORY_LIMIT, METHODS, STATION_TIMEOUT, TUNING_DRAWS
from torchcf.errors import InputError
from torchcf.files.paths import expanded
from torchcf.version import VERSION

SOLVER_FLAGS = {
    "surface": ("KIND", "passive, lossy, active, star or beyond-diagonal, with any keys: beyond-diagonal,group=4"),
    "objective": ("NAME", "sum-rate, min-rate, proportional, least-power, or energy-efficiency,static_power=4.5W"),
    "min_rates": ("R", "the least rate of each user in bit/s/Hz; one a user with commas"),
    "min_sinr": ("X", "the same as an SINR, such as 10dB"),
    "max_received": ("P", "caps on received power, as none,none,-84dBm; one alone is for all receivers of weight 0"),
    "min_received": ("P", "floors on it, likewise"),
    "sharing": ("NAME", "team: what a BS knows of the others' channels: none, next (default) or all"),
    "precoder": ("NAME", "textbook: mr, lp-mmse, l-mmse, p-mmse or mmse (default)"),
    "bits": ("U", "phases of U bits (default: continuous)"),
    "starts": ("N", "quasi-newton: keep the best of N starts"),
    "tolerance": ("T", "stop a draw when its rate moves by less than T, relatively; 0 runs every round"),
    "mm_steps": ("N", "MM steps in each phase update"),
    "start": ("NAME", "mrt, rzf or ones"),
    "quantization": ("NAME", "refit, or project as in the paper"),
    "rho": ("RHO", "admm: auto, a number, or a schedule such as 0.001,0.01,0.1"),
    "graph": ("GRAPH", "admm: ring, path, star, complete, or edges such as 0-1,1-2,1-3"),
    "dual": ("NAME", "admm: round, or printed as in the paper"),
}
_FORMATS = ".npz, .npy, .mat, .h5, .pt or .csv; several are pooled or, if they are numbered, are the draws"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}: see `{self.prog} --help`")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    joined: list[str] = []
    for word in arguments:  # argparse would take the -84dBm of `--noise -84dBm` for a flag.
        if re.match(r"-[\d.]", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    parser = _build()
    options, rest = parser.parse_known_args(joined)
    if rest and (not hasattr(options, "files") or options.command == "train" or any(w.startswith("-") for w in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:  # argparse ends a list of files at the first flag.
        options.files += rest
    for name in ("files", "train"):
        if isinstance(getattr(options, name, None), list):
            setattr(options, name, expanded(getattr(options, name)))
    return options


def _build() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchcf", description="Beamforming for IRS-aided cell-free networks.")
    parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags in (
        ("reproduce", "remake the paper's figures and write a report", _reproduce),
        ("draw", "draw channels from a scenario", _draw),
        ("estimate", "send pilots over a channel file, and add the estimate and its error to it", _estimate),
        ("solve", "find precoders and phases for a channel file", _solve),
        ("compare", "plot methods against each other, on the same draws", _compare),
        ("inspect", "print the sizes and link budgets of a channel file, or what a model has learned", _inspect),
        ("score", "rate anyone's w and theta; the status is 1 if they break a constraint", _score),
        ("beams", "plot the beam patterns of a result", _beams),
        ("train", "train an unrolled solver", _train),
        ("tune", "search a classical solver's constants within a budget", _tune),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add_flags(command)
        command.add_argument("--device", help="cpu (default), cuda, cuda:1, ...")
        limit = f"refuse work that needs more (default {MEMORY_LIMIT:g})"
        command.add_argument("--memory-limit", type=float, metavar="GB", help=limit)
    return parser


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="few draws and points, in under a minute")
    parser.add_argument("--out", metavar="DIR", help="default runs/reproduce, or runs/quick; a run there resumes")
    parser.add_argument("--config", metavar="FILE", help="the config.yaml of a run, to remake or change it")
    parser.add_argument("--draws", metavar="S", help="draws a point")
    parser.add_argument("--seed", metavar="N")
    _jobs(parser)


def _jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", metavar="N", help="worker processes (default: one a core, eight at most)")


def _draw(parser: argparse.ArgumentParser) -> None:
    _scenario(parser, draws=100)
    parser.add_argument("--realizations", metavar="R", help="of the fading in each drop; --draws then counts drops")
    parser.add_argument("--prelog", metavar="X", help="the share of a block that carries data")
    parser.add_argument("--out", metavar="FILE", required=True, help=".npz or .mat")
    _precision(parser)


def _estimate(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", f"the true channels: {_FORMATS}")
    parser.add_argument("--out", metavar="FILE", required=True, help=".npz or .mat")
    keys = "length=15,power=15dBm,noise=-100dBm, and sequences=N if users share them"
    parser.add_argument("--pilots", metavar="KEYS", help=keys)
    parser.add_argument("--estimator", metavar="NAME", help="ls, lmmse, mixture (default), or known from a covariance")
    parser.add_argument("--patterns", metavar="NAME", help="of the surface: random (default) or learned")
    training = "other draws of the same network, or a scenario, to fit the prior and the patterns to"
    parser.add_argument("--train", nargs="+", metavar="FILE", help=training)
    parser.add_argument("--save", metavar="FILE", help="keep what was fitted, as .safetensors")
    parser.add_argument("--model", metavar="FILE", help="take what --save has kept, in place of fitting it")
    parser.add_argument("--tensorboard", metavar="DIR", help="log the squared error of the fit")
    parser.add_argument("--seed", metavar="N", default=0, help="of the noise (default %(default)s)")
    _precision(parser)
    _reading(parser)


def _solve(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", f"{_FORMATS}; under torchrun, {{rank}} in a name gives each BS its own file")
    parser.add_argument("--out", metavar="FILE", required=True, help=".npz or .mat")
    parser.add_argument("--method", metavar="M", help=f"{', '.join(METHODS + DROP_METHODS)} (default {METHODS[0]})")
    parser.add_argument("--rounds", metavar="N", help="the most rounds that may run")
    parser.add_argument(
        "--model", metavar="NAME|FILE", help="a learned uplink, admm or relay: general, paper, strong-irs or yours"
    )
    parser.add_argument("--config", metavar="FILE", help="solver options, as `tune` writes them; flags win")
    parser.add_argument("--seed", metavar="N", help="of the random starts, and of --theta random")
    parser.add_argument("--warm", metavar="RESULT", help="go on from an earlier result")
    parser.add_argument("--theta", metavar="FILE|random", help="keep these phases, and find W")
    parser.add_argument("--tensorboard", metavar="DIR", help="log the sum-rate and any residual by round")
    parser.add_argument("--chunk", metavar="S", help="draws solved at once")
    wait = f"under torchrun, seconds to wait for another BS (default {STATION_TIMEOUT:g})"
    parser.add_argument("--timeout", metavar="S", type=float, default=STATION_TIMEOUT, help=wait)
    _precision(parser)
    _solver(parser)
    _reading(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    _files(parser, "*", "the channels, unless there is a --scenario")
    parser.add_argument("--scenario", metavar="NAME|FILE", help="a preset, such as paper or demir, or a config file")
    parser.add_argument("--config", metavar="FILE", help="a study file; flags win")
    parser.add_argument("--out", metavar="DIR", default="runs/compare", help="default %(default)s; a run there resumes")
    curve = "a curve: a method with any options (relay,rounds=6), random-phases, no-irs, or a result file"
    parser.add_argument("--method", dest="methods", action="append", metavar="M", help=curve)
    varied = "a scenario field or a solver option, as in power=0dBm,10dBm or surface.group=2,4"
    parser.add_argument("--vary", action="append", type=_pair, metavar="KEY=A,B", help=varied)
    plots = "mean (default), cdf, rounds, symbols or time; it can be given again"
    parser.add_argument("--plot", dest="plots", action="append", metavar="NAME", help=plots)
    parser.add_argument(
        "--metric", metavar="NAME", help="an objective (default: that of the curves), ergodic or hardening"
    )
    parser.add_argument("--baseline", metavar="LABEL", help="for the paired differences (default: the first curve)")
    parser.add_argument("--x-label", metavar="TEXT", help="of the first plot; it may hold $mathematics$")
    parser.add_argument("--y-label", metavar="TEXT", help="likewise")
    parser.add_argument("--no-bands", dest="bands", action="store_false", default=None, help="hide the intervals")
    parser.add_argument("--draws", metavar="S", help="default 100, or all of a file")
    parser.add_argument("--seed", metavar="N", help="of the draws and of random phases")
    parser.add_argument("--rounds", metavar="N", help="the most rounds of every method")
    parser.add_argument("--precision", choices=["single", "double"], help="default double")
    _jobs(parser)
    _solver(parser)
    _reading(parser)


def _inspect(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", f"channels, as {_FORMATS}; or a model: a .safetensors file, a checkpoint or a shipped name")
    parser.add_argument("--method", metavar="M", help="of a shipped model: admm (default), relay or uplink")
    _reading(parser)


def _score(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", "the channels, and last a file with w (S,B,K,Nt), in root watts, and phi or theta (S,M)")
    parser.add_argument("--config", metavar="FILE", help="the surface, the objective and any targets, as for solve")
    for name in ("surface", "objective", "min_rates", "min_sinr", "max_received", "min_received"):
        parser.add_argument(f"--{name.replace('_', '-')}", metavar=SOLVER_FLAGS[name][0], help=SOLVER_FLAGS[name][1])
    parser.add_argument("--power-limit", choices=["each", "mean"], help="it holds in each draw, or in a drop's mean")
    parser.add_argument("--bits", metavar="U", help="also check that the phases have U bits")
    _reading(parser)


def _beams(parser: argparse.ArgumentParser) -> None:
    _files(parser, "+", "the result; with the channels before it, a surface's pattern is drawn too")
    parser.add_argument("--scenario", metavar="NAME|FILE", required=True, help="the geometry of the arrays")
    parser.add_argument("--out", metavar="FILE", required=True, help=".pdf or .png")
    for name in ("draw", "station", "surface"):
        parser.add_argument(f"--{name}", metavar="N", type=int, help="which one, from 0 (default 0)")
    _reading(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a recipe (default: a small admm on strong-irs)")
    parser.add_argument("--out", metavar="DIR", help="default runs/<recipe>; a run there resumes")
    parser.add_argument(
        "--channels", dest="files", nargs="+", metavar="FILE", help="train on these instead of a scenario"
    )
    parser.add_argument("--method", metavar="M", help="uplink, admm or relay")
    parser.add_argument("--model", metavar="NAME|FILE", help="start from this model, such as general")
    parser.add_argument("--steps", metavar="N")
    parser.add_argument("--seed", metavar="N")
    parser.add_argument("--processes", metavar="N", help="for distributed data-parallel training")
    _reading(parser)


def _tune(parser: argparse.ArgumentParser) -> None:
    _files(parser, "*", "channels to tune on (default: draws of --scenario)")
    parser.add_argument("--out", metavar="FILE", default="runs/tuned.yaml", help="for `solve --config` (%(default)s)")
    parser.add_argument("--logs", metavar="DIR", help="for TensorBoard (default: beside the config)")
    parser.add_argument("--method", metavar="M", default="admm", help="admm (default), relay or centralized")
    budget = parser.add_argument_group("budget for one draw; give at least one")
    budget.add_argument("--rounds", metavar="N")
    budget.add_argument("--symbols", metavar="N", help="start-up included")
    budget.add_argument("--milliseconds", metavar="T")
    _scenario(parser, draws=TUNING_DRAWS)
    parser.set_defaults(draws=None, seed=None)  # So that it can be told whether they were given beside a file.
    _precision(parser)
    _solver(parser)
    _reading(parser)


def _files(parser: argparse.ArgumentParser, count: str, summary: str) -> None:
    parser.add_argument("files", nargs=count, metavar="FILE", help=summary)


def _scenario(parser: argparse.ArgumentParser, draws: int) -> None:
    parser.add_argument(
        "--scenario", metavar="NAME|FILE", help="paper (default), strong-irs, cell-free, demir, jiang or a config file"
    )
    parser.add_argument("--draws", metavar="S", default=draws, help=f"default {draws}")
    parser.add_argument("--seed", metavar="N", default=0, help="default 0")


def _precision(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--precision", choices=["single", "double"], default="double", help="default %(default)s")


def _solver(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("solver options")
    group.add_argument("--no-irs", action="store_true", help="leave the IRS out")
    group.add_argument("--no-robust", action="store_true", help="take an estimate as true, though its error is known")
    group.add_argument("--robust", action="store_true", help="count a known error as interference (the default)")
    for name, (metavar, summary) in SOLVER_FLAGS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=summary)


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading your own files")
    pairs: dict[str, Any] = {"action": "append", "type": _pair, "default": []}
    group.add_argument("--formula", metavar="TEXT", help="your K-by-Nt channel, as in \"hd' + hr'*diag(phi)*G\"")
    group.add_argument("--key", metavar="ARRAY=NAME", help="another variable name, as in direct=Hd", **pairs)
    group.add_argument(
        "--axes", metavar="ARRAY=ORDER", help="as direct=K,Nt,B,S; or sizes, as B=4 or Nt=4,2,2", **pairs
    )
    group.add_argument("--streams", metavar="D", help="for each user, where the file does not say")
    group.add_argument("--realizations", metavar="R", help="each run of R draws is the fading of one drop")
    group.add_argument("--prelog", metavar="X", help="the share of a block that carries data, for a drop's rates")
    group.add_argument("--power", metavar="P", type=_power, help="as 20dBm or 0.1W; one a BS with commas")
    group.add_argument("--noise", metavar="P", type=_power, help="as -84dBm or 4e-12W; one a user with commas")


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not value:
        raise argparse.ArgumentTypeError(f"{text!r} must look like direct=...")
    return name.strip().lower(), value.strip()


def _power(text: str) -> str:
    if not all(part.strip().lower().endswith(("w", "dbm")) for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} needs a unit, as in 20dBm or 0.1W")
    return text
