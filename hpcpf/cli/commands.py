"""What each command does. Those in `PARALLEL` run on all ranks, the others on the first alone."""

import json
import os
import socket
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from hpcpf import __version__
from hpcpf.errors import InputError
from hpcpf.experiment import source
from hpcpf.parallel import launcher

if TYPE_CHECKING:
    from hpcpf.parallel.world import World


def run(arguments: Namespace, world: "World", started: float) -> None:
    from hpcpf.cli import report
    from hpcpf.cli.progress import Progress
    from hpcpf.experiment.loop import Run
    from hpcpf.experiment.settings import load
    from hpcpf.storage.folder import RunFolder

    comm = world.comm
    text = comm.on_root(lambda: source.read_text(arguments.experiment))
    experiment = load(text, arguments.experiment, arguments.overrides)
    folder = RunFolder(Path(arguments.output or Path("runs", Path(arguments.experiment).stem)))
    with Run(experiment, comm, folder, arguments.overwrite, arguments.resume, started) as job:
        if not comm.is_root:
            job.complete()
            return
        print(report.outline(experiment, comm.size), flush=True)
        for warning in job.warnings:
            report.warn(warning)
        if done := job.state.history.cycles:
            print(f"Resuming after cycle {done}", flush=True)
        with Progress(experiment.run.cycles, arguments.progress) as progress:
            summary = job.complete(progress.update)
    report.print_summary(summary, folder.path)


def check(arguments: Namespace) -> None:
    from hpcpf.cli import report
    from hpcpf.experiment import resources
    from hpcpf.experiment.settings import load

    ranks = launcher.detect().size if arguments.ranks is None else arguments.ranks
    if ranks < 1:
        raise InputError(f"--ranks must be at least 1, not {ranks}.")
    text = source.read_text(arguments.experiment)
    experiment = load(text, arguments.experiment, arguments.overrides)
    resources.require_memory(experiment, ranks, ranks_here=1)
    memory, available = resources.memory_per_rank(experiment, ranks), resources.machine_memory()
    print(report.outline(experiment, ranks))
    print(f"Memory: about {resources.in_units(memory)} per rank")
    print(f"Disk: about {resources.in_units(resources.disk(experiment))}")
    if ranks * memory > available:
        print(f"At most {available // memory} of these ranks fit on a node like this one.")
    print("The settings are valid.")


def list_names(arguments: Namespace) -> None:
    from hpcpf.filters.registry import FILTERS
    from hpcpf.models.registry import MODELS

    groups = {
        "filters": {name: cls.__doc__ or "" for name, cls in FILTERS.items()},
        "models": {name: cls.__doc__ or "" for name, cls in MODELS.items()},
        "presets": {name: source.preset_text(name).lstrip("# ") for name in source.presets()},
    }
    if arguments.json:
        print(json.dumps({group: list(entries) for group, entries in groups.items()}))
        return
    for group, entries in groups.items():
        print(f"{group.capitalize()}:")
        for name, description in entries.items():
            print(f"  {name:<22}{description.splitlines()[0]}")


def show(arguments: Namespace) -> None:
    print(source.preset_text(arguments.preset), end="")


def plot(arguments: Namespace) -> None:
    from hpcpf.experiment.figures import draw
    from hpcpf.storage.folder import RunFolder

    for folder in arguments.folders:
        for path in draw(RunFolder(Path(folder))):
            print(path)


def doctor(arguments: Namespace, world: "World", started: float) -> None:
    import shutil

    usable = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    reports = world.comm.all_texts(json.dumps([socket.gethostname(), list(usable)]))
    if not world.comm.is_root:
        return
    ranks: Counter[str] = Counter()
    cores: dict[str, set[int]] = {}
    for host, allowed in map(json.loads, reports):
        ranks[host] += 1
        cores.setdefault(host, set()).update(allowed)
    threads = os.environ["OMP_NUM_THREADS"]
    print(f"hpcpf        {__version__}")
    print(f"MPI library  {world.library}")
    print(f"launcher     {launcher.detect().name}")
    print(f"mpirun       {shutil.which('mpirun') or 'not on the PATH'}")
    print(f"ranks        {world.comm.size}")
    print(f"threads      {threads} per rank")
    for host, count in ranks.items():
        crowded = " (too many for timing)" if count > len(cores[host]) else ""
        print(f"node         {host}: {count} of the ranks, {len(cores[host])} cores{crowded}")


PARALLEL = {"run": run, "doctor": doctor}
SERIAL = {"check": check, "list": list_names, "show": show, "plot": plot}
