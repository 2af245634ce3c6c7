"""What the drivers share: launching hpcpf, and printing tables."""

import json
import math
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from hpcpf.errors import InputError, RunError
from hpcpf.experiment.source import preset_text
from hpcpf.parallel.launcher import keep_freed_memory, limit_threads

limit_threads()
keep_freed_memory()


def command(ranks: int) -> list[str]:
    """How to start hpcpf. HPCPF_LAUNCHER replaces mpirun, as in "srun --mpi=pmi2"."""
    launcher = shlex.split(os.environ.get("HPCPF_LAUNCHER", "mpirun"))
    return [*launcher, "-n", str(ranks), sys.executable, "-m", "hpcpf"]


def run(experiment: str, settings: Mapping[str, Any] | None = None, ranks: int = 1) -> Any:
    """Run an experiment in a scratch folder and return its summary.

    `seconds` is added: the whole job as a user waits for it, launcher and imports included.
    """
    with tempfile.TemporaryDirectory(prefix=".hpcpf-", dir=".") as folder:
        arguments = [*command(ranks), "run", experiment, "-o", folder, "--progress", "none"]
        for key, value in (settings or {}).items():
            arguments += ["--set", f"{key}={value}"]
        started = time.perf_counter()
        done = subprocess.run(arguments, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if done.returncode:
            sys.exit(f"{shlex.join(arguments)}\n{done.stderr}")
        return json.loads(Path(folder, "summary.json").read_text()) | {"seconds": seconds}


def suits(preset: str, settings: Mapping[str, Any]) -> bool:
    """Whether these settings are valid."""
    try:
        _load(preset, settings)
    except InputError:
        return False
    return True


def run_here(preset: str, settings: Mapping[str, Any]) -> Any:
    """Run in this process, which spares small runs the start-up. Divergence scores infinity."""
    from hpcpf.experiment.loop import Run
    from hpcpf.parallel.communicator import Communicator
    from hpcpf.storage.folder import RunFolder

    experiment = _load(preset, {"output.fields_every": 0, **settings})
    with tempfile.TemporaryDirectory() as folder:
        try:
            return Run(experiment, Communicator(), RunFolder(Path(folder))).complete()
        except RunError:
            return dict.fromkeys(("rmse", "spread"), math.inf)


def run_many(preset: str, settings: Sequence[Mapping[str, Any]]) -> list[Any]:
    """`run_here` for each of `settings`, on all of this machine's cores."""
    return list(_pool().map(run_here, [preset] * len(settings), settings))


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor()


def _load(preset: str, settings: Mapping[str, Any]) -> Any:
    from hpcpf.experiment.settings import load

    return load(preset_text(preset), preset, [f"{key}={value}" for key, value in settings.items()])


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    cells = [
        [f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    print(flush=True)
