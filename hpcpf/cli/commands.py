"""What each command does. Those in `PARALLEL` run on all ranks, the others on the first alone."""

import json
import os
import socket
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hpcpf.parallel import launcher
from hpcpf.settings import loading
from hpcpf.version import __version__

if TYPE_CHECKING:
    from hpcpf.parallel.world import World


def run(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli import report
    from hpcpf.cli.progress import Progress
    from hpcpf.cycling.run import Run
    from hpcpf.parallel.watchdog import watchdog
    from hpcpf.settings.experiment import load, load_on_all
    from hpcpf.storage.folder import RunFolder

    comm = world.comm
    experiment = load_on_all(arguments.experiment, arguments.overrides, comm, load)
    if any(choice.file for choice in experiment.choices.values()):
        launcher.hide_from_children()
    folder = RunFolder(_output(arguments))
    with (
        watchdog(comm, experiment.run.watchdog, "go on with --resume") as notes,
        Run(experiment, comm, folder, arguments.overwrite, arguments.resume, started) as run,
    ):
        if not comm.is_root:
            run.complete()
            return
        print(report.outline(run.experiment, comm.size), flush=True)
        for warning in notes + run.warnings + run.job.state.warnings:
            report.warn(warning)
        if done := run.job.state.cycles:
            print(f"Resuming after cycle {done}", flush=True)
        with Progress(run.experiment.run.cycles, arguments.progress, done=done) as progress:
            summary = run.complete(progress.update)
    report.print_summary(summary, folder.path)
    for warning in run.closing:
        report.warn(warning)


def analyse(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli import report
    from hpcpf.diagnostics.timers import Timers
    from hpcpf.offline.on_files import analyse_files
    from hpcpf.parallel.watchdog import PATIENCE_SECONDS, watchdog
    from hpcpf.settings.analysis import load_analysis
    from hpcpf.storage.folder import RunFolder

    comm, name, folder = world.comm, arguments.experiment, RunFolder(_output(arguments))
    text = comm.on_root(lambda: loading.read_text(name))
    settings = comm.together(lambda: load_analysis(text, name, arguments.overrides))
    with watchdog(comm, PATIENCE_SECONDS, "run the analysis again") as notes:
        timers = Timers(comm, started)
        outcome = analyse_files(settings, timers, folder, arguments.overwrite, [Path(name)])
    if comm.is_root:
        for warning in notes + outcome.warnings:
            report.warn(warning)
        report.print_summary(outcome.summary, folder.path)


def perturb(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli import report
    from hpcpf.cycling.perturbing import perturb
    from hpcpf.parallel.watchdog import PATIENCE_SECONDS, watchdog
    from hpcpf.settings.experiment import load
    from hpcpf.settings.perturbation import load_perturbation
    from hpcpf.storage.folder import RunFolder

    def warn(warnings: Sequence[str]) -> None:
        for warning in warnings if comm.is_root else ():
            report.warn(warning)

    comm, name, overrides = world.comm, arguments.experiment, arguments.overrides
    text = comm.on_root(lambda: loading.read_text(name))
    tables = comm.together(lambda: loading.combine(text, name, overrides))
    read = load if "model" in tables else load_perturbation
    settings = comm.together(lambda: read(text, name, overrides))
    with watchdog(comm, PATIENCE_SECONDS, "run it again") as notes:
        warn(notes)
        written = perturb(settings, RunFolder(Path(arguments.output)), comm, warn)
    if comm.is_root:
        print(written.advice)


def forecast(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli.forecasting import forecast

    forecast(arguments, world.comm)


def fit(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli.fitting import fit

    fit(arguments, world.comm, _output(arguments, "-fit"), started)


def sweep(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli.sweeping import sweep

    sweep(arguments, world.comm, started)


def check(arguments: Namespace) -> None:
    from hpcpf.cli.checking import check

    ranks = launcher.detect().size if arguments.ranks is None else arguments.ranks
    check(arguments.experiment, arguments.overrides, ranks, arguments.run)


def coupler(arguments: Namespace) -> None:
    from hpcpf.programs.coupler import SOURCES, write_sources

    write_sources(Path(arguments.folder))
    print(f"Wrote {', '.join(SOURCES)} in {arguments.folder}")


def list_names(arguments: Namespace) -> None:
    from hpcpf.filters.registry import FILTERS
    from hpcpf.settings.experiment import MODEL_CHOICES
    from hpcpf.settings.plugins import installed

    groups = {
        "filters": {name: cls.__doc__ or "" for name, cls in FILTERS.items()},
        "models": {name: cls.__doc__ or "" for name, cls in MODEL_CHOICES.items()},
        "presets": {name: loading.preset_text(name).lstrip("# ") for name in loading.presets()},
    }
    for kind in ("filter", "model"):
        groups[f"{kind}s"] |= {
            n: t for n, t in installed(kind).items() if n not in groups[f"{kind}s"]
        }
    if arguments.json:
        print(json.dumps({group: list(entries) for group, entries in groups.items()}))
        return
    width = max(len(name) for entries in groups.values() for name in entries)
    for group, entries in groups.items():
        print(f"{group.capitalize()}:")
        for name, description in entries.items():
            print(f"  {name:<{width}}  {description.splitlines()[0]}")


def show(arguments: Namespace) -> None:
    print(loading.preset_text(arguments.preset), end="")


def plot(arguments: Namespace) -> None:
    from hpcpf.cli.plotting import plot

    plot(list(map(Path, arguments.folders)), arguments.output, arguments.variable, arguments.point)


def doctor(arguments: Namespace, world: "World", started: float) -> None:
    import shutil

    from hpcpf.kernels import threads

    usable = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    reports = world.comm.all_items([(socket.gethostname(), list(usable))])
    if not world.comm.is_root:
        return
    ranks: Counter[str] = Counter()
    cores: dict[str, set[int]] = {}
    for host, allowed in reports:
        ranks[host] += 1
        cores.setdefault(host, set()).update(allowed)
    print(f"hpcpf        {__version__}")
    print(f"MPI library  {world.library}")
    print(f"launcher     {launcher.detect().name}")
    print(f"mpirun       {shutil.which('mpirun') or 'not on the PATH'}")
    print(f"ranks        {world.comm.size}")
    print(f"threads      {threads.count()} per rank")
    for host, count in ranks.items():
        crowded = " (too many for timing)" if count > len(cores[host]) else ""
        print(f"node         {host}: {count} of the ranks, {len(cores[host])} cores{crowded}")


def _output(arguments: Namespace, ending: str = "") -> Path:
    return Path(arguments.output or Path("runs", Path(arguments.experiment).stem + ending))


PARALLEL = {
    "run": run,
    "forecast": forecast,
    "fit": fit,
    "sweep": sweep,
    "analyse": analyse,
    "perturb": perturb,
    "doctor": doctor,
}
SERIAL = {"check": check, "coupler": coupler, "list": list_names, "show": show, "plot": plot}
