"""Any methods on the same draws: check everything, solve, and write the table and the figures."""

import dataclasses
import json
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.figure

from torchcf.distributed.group import launched
from torchcf.errors import InputError
from torchcf.experiments.jobs import Job, Outcome, Source
from torchcf.experiments.own.curves import UNTUNED, tuning
from torchcf.experiments.own.idle import warn_if_unmoved, warn_of_idle_keys
from torchcf.experiments.own.results import Results
from torchcf.experiments.own.runs import FileRun, Run, SolverRun
from torchcf.experiments.own.study import Comparison
from torchcf.experiments.plots import draw_figure, write_figure, write_points
from torchcf.experiments.sweep import RUN_CONFIG, sweep, write_run_config
from torchcf.files.channels import read_channels, save_channels
from torchcf.files.config import CONFIGS
from torchcf.files.paths import PathLike, writable_folder
from torchcf.limits import check_memory, find_device
from torchcf.model.channels import Channels
from torchcf.model.idle_fields import idle_fields
from torchcf.model.pilots.fitting import Draws, check_fit
from torchcf.model.pilots.pilots import Pilots
from torchcf.model.targets import Targets
from torchcf.model.tunable import Tunable
from torchcf.no_effect import Reasons
from torchcf.solvers.base import check_solve_size, checked_input, idle_options


class Compared(NamedTuple):
    table: list[dict[str, Any]]
    figure: matplotlib.figure.Figure


class _Task(NamedTuple):
    label: str
    run: Run
    job: Job
    here: bool  # it holds a user's code or files, so it runs in the first process and is never cached
    timed: bool = False


def compare(
    source: Any,
    methods: Sequence[Any] | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    device: Any = None,
    progress: bool = False,
    **keys: Any,
) -> Compared:
    """Run several methods on the same draws, and make their table and their figure.

    Args:
        source: a `Scenario`, a preset or a scenario file; or `Channels`, or channel files; or a `Tunable`. That is
            tuned by the curves of quasi-newton. The others solve its start, as does the added baseline "untuned".
        methods: the curves, as a list or by label. Each is a method's name, a config for `solve`, a solver,
            {"results": file}, or your own module or callable from `Channels` to (w, theta).
        out: a folder for the figures, the tables and the config. A run there resumes.
        device: where to solve. By default the CPU, or where the given `Channels` are.
        progress: show a bar.
        keys: those of a study file, such as `vary={"power": ["0 dBm", "10 dBm"]}`, `draws`, `plots` or `surface`.

    Returns:
        The pair (table, figure). The table is a list of rows, ready for `pandas.DataFrame`. A row has a mean in the
        metric's unit, such as bit/s/Hz, with its 95 % confidence interval, its difference from the baseline paired by
        draw, and any constraint that the design breaks. The figure is matplotlib's, of the first plot.

    Raises:
        InputError: if a key is unknown, or a curve cannot take the channels. Our own methods are checked before any
            solving.

    Example:
        >>> table, figure = compare("strong-irs", ["rzf", "no-irs"], vary={"users": [2, 4]}, draws=4)
        >>> [(row["method"], row["users"]) for row in table]
        [('rzf', 2), ('rzf', 4), ('no-irs', 2), ('no-irs', 4)]
    """
    if out is None and launched()[1] > 1:
        raise InputError("under torchrun the ranks share their work through a folder: give out=")
    with tempfile.TemporaryDirectory() if out is None else nullcontext(out) as folder:
        if isinstance(source, Tunable):
            source, methods, keys = source._untuned, tuning(methods, source), {"baseline": UNTUNED} | keys
        folder, given = writable_folder(folder), source if isinstance(source, Channels) else None
        if given is not None:
            keys = {"precision": "single" if given.direct.element_size() == 8 else "double"} | keys
            source, device = folder / "compare-channels.npz", device or given.direct.device
        first = source[0] if isinstance(source, list | tuple) and source else source
        is_file = isinstance(first, str | os.PathLike) and Path(first).suffix.lower() not in ("", *CONFIGS)
        study = Comparison.of(keys | {"channels" if is_file else "scenario": source, "methods": methods})
        if given is not None:
            save_channels(source, given)
        # Worker processes would import the caller's script again, so Python solves in its own.
        results = run_comparison(study, folder, str(find_device(device or "cpu")), 1, progress, write=out is not None)
    if results is None:
        return Compared([], matplotlib.figure.Figure())
    return Compared(results.table(), draw_figure(*results.figure(study.plots[0])))


def run_comparison(
    study: Comparison, out: Path, device: str, workers: int | None, progress: bool, write: bool = True
) -> Results | None:
    """Ranks other than 0 return None."""
    config = out / "config.yaml"
    if config.is_file() and not config.read_bytes().startswith(f"# {RUN_CONFIG}compare".encode()):
        raise InputError(f"{config} would be overwritten, and is not that of a comparison: choose another --out")
    idle: dict[str, list[Reasons]] = {entry.label: [] for entry in study.methods}
    tasks = [task for index in range(len(study.values)) for task in _tasks(study, index, device, idle)]
    warn_of_idle_keys(study, idle)
    for source in dict.fromkeys(task.job.source for task in tasks):  # Once, and not in each worker.
        source.pilots(out / "cache", progress)
    mine = [index for index, task in enumerate(tasks) if task.here and launched()[0] == 0]
    outcomes: dict[int, Outcome] = {}
    for index in sorted(mine, key=lambda index: not isinstance(tasks[index].run, FileRun)):  # A bad file fails first.
        label, run, job, *_ = tasks[index]
        with _blaming(label):
            outcomes[index] = run.outcome(job.source.channels(device, out / "cache"), job)
    shared = sweep(
        list(dict.fromkeys(task.job for task in tasks if not task.here)), out / "cache", device, workers, progress
    )
    if shared is None:
        return None
    results = Results(study, {entry.label: [] for entry in study.methods}, {})
    for index, task in enumerate(tasks):
        (results.timed if task.timed else results.points).setdefault(task.label, []).append(
            outcomes[index] if task.here else shared[task.job]
        )
    warn_if_unmoved(results)
    if write:
        write_run_config(out, "compare", study.stored(out), device)
        results.write_tables(out)
        for plot in study.plots:
            figure, looks = results.figure(plot)
            write_figure(figure, looks, out)
            if plot != "mean":
                write_points(figure, out / f"compare-{plot}.csv")
    return results


def _tasks(study: Comparison, index: int, device: str, idle: Mapping[str, list[Reasons]]) -> Iterator[_Task]:
    """The work at one value of the varied key, once it is seen that none of it will be refused.

    What has no effect on a curve there is added to its list in `idle`.
    """
    value, last = study.values[index], index == len(study.values) - 1
    varied = {study.key: value} if study.key and not study.varies_channels else {}
    examples = {study.source(value): _example(study.source(value), device, study.memory_limit)}
    for entry in study.methods:
        with _blaming(entry.label):
            source, run = study.source(value, entry), entry.run(study.options, varied)
            example, draws = examples.get(source) or _example(source, device, study.memory_limit)
            job = Job(
                source, "{}", last and bool({"rounds", "symbols"} & set(study.plots)), study.scoring(entry, value)
            )
            Targets.among(json.loads(job.scoring)).check(example.weights)
            if (study.metric == "hardening" or study.of_bounds) and example.realizations == 1:
                raise InputError("the hardening bound takes means over a drop, so it needs realizations above 1")
            task, reasons = _task(entry.label, run, job), idle_fields(source.scenario) if source.scenario else {}
            if task.here or not task.job.by_drop or example.realizations == 1:  # It holds all draws at once.
                _check_whole(source, study.memory_limit)
            else:
                draws = len(example)
            if isinstance(run, FileRun):
                run = _with_files(run, study, source, index)
            elif isinstance(run, SolverRun):
                check_solve_size(solver := run.solver(), example, study.memory_limit, draws)
                if run.network is not None:
                    solver._check_tunable(run.theta)
                reasons |= idle_options(solver, example, checked_input(solver, example, theta=run.theta))
        idle[entry.label].append(reasons)
        yield _task(entry.label, run, job)
        if last and "time" in study.plots and isinstance(run, SolverRun):
            for limited in _with_rising_limits(run):
                yield _task(entry.label, limited, job._replace(traced=False))._replace(timed=True)


def _task(label: str, run: Run, job: Job) -> _Task:
    if not isinstance(run, SolverRun):
        return _Task(label, run, job, here=True)
    text = run.as_text()
    return _Task(label, run, job._replace(options=text or json.dumps({"theta": run.theta})), here=text is None)


def _with_rising_limits(run: SolverRun) -> Iterator[SolverRun]:
    """With 1, 2, 4, … rounds, and then as it is."""
    if isinstance(run.options, Mapping):
        most = getattr(run.solver(), "rounds", 1)
        limits = (2**n for n in range(most.bit_length()) if 2**n < most)
        yield from (dataclasses.replace(run, options={**run.options, "rounds": limit}) for limit in limits)
    yield run


def _example(source: Source, device: str, memory_limit: float) -> tuple[Channels, int]:
    """One drop, and how many draws there are in all."""
    if source.scenario is not None and source.draws:
        scenario = source.scenario
        _check_whole(source._replace(draws=1) if scenario.realizations > 1 else source, memory_limit)
        if scenario.pilots is not None:  # Least squares gives an estimate of the same form, with nothing to fit.
            check_fit(Pilots(**dataclasses.asdict(scenario.pilots)), Draws.of(scenario, None, 0), memory_limit)
            scenario = scenario.replace(pilots={"estimator": "ls", "patterns": "random"})
        return source._replace(scenario=scenario, draws=1).channels(device), source.draws * scenario.realizations
    channels = source.channels(device)
    if channels.drops < (source.draws or 0):
        drops = f" drops of {channels.realizations} realizations" * (channels.realizations > 1)
        raise InputError(f"draws is {source.draws}, but the channels hold {channels.drops}{drops}")
    return channels[: channels.realizations], len(channels)


def _check_whole(source: Source, memory_limit: float) -> None:
    if source.scenario is not None and source.draws:
        check_memory(f"{source.draws} draws", source.scenario.footprint(source.draws), memory_limit)


def _with_files(run: FileRun, study: Comparison, source: Source, index: int) -> FileRun:
    """With its file at this value of the varied key, read as the study says. Other channels need other results."""
    files = run.path
    if not isinstance(files, list | tuple):
        files = [str(files).replace("{}", str(value)) for value in study.values]
    if len(files) != len(study.values) or (study.varies_channels and len(set(files)) < len(files)):
        raise InputError(
            f"it needs a result file for each {study.key}: list them, or put {{}} for the value in the name"
        )
    shared, formula = study.reading(designs=True), None
    if source.files and "formula" in (how := json.loads(source.read)):
        formula = read_channels(source.files, dtype=None, device="cpu", memory_limit=source.memory_limit, **how).surface
    keys, axes = shared["keys"] | dict(run.keys), shared["axes"] | dict(run.axes)
    return dataclasses.replace(run, path=files[index], keys=keys, axes=axes, formula=formula)


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"the curve {label!r}: {error}") from None
