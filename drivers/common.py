"""What the drivers share: launching hpcpf, and printing tables."""

import hashlib
import io
import json
import math
import os
import shlex
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from hpcpf.errors import DivergenceError, InputError
from hpcpf.parallel.launcher import keep_freed_memory, limit_threads
from hpcpf.settings.loading import read_text
from hpcpf.storage.files import write_text

limit_threads()
keep_freed_memory()

RELEASE, ROOT = "5dd37a4", Path(__file__).resolve().parents[1]


@contextmanager
def release(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with a release, from git. For the first, HPCPF_RELEASE_TREE may name one."""
    kept = os.environ.get("HPCPF_RELEASE_TREE") if commit == RELEASE else None
    with tempfile.TemporaryDirectory() as folder:
        if not kept:
            archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
        yield Path(kept or folder)


def command(ranks: int) -> list[str]:
    """How to start hpcpf. HPCPF_LAUNCHER replaces mpirun, as in "srun --mpi=pmi2"."""
    launcher = shlex.split(os.environ.get("HPCPF_LAUNCHER", "mpirun"))
    return [*launcher, "-n", str(ranks), sys.executable, "-m", "hpcpf"]


def run(experiment: str, settings: Mapping[str, Any] | None = None, ranks: int = 1) -> Any:
    """Run an experiment in a scratch folder and return its summary.

    `seconds` is added: the whole job as a user waits for it, launcher and imports included.
    So is `by_rank`, from performance.json.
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
        summary, spent = (
            json.loads(Path(folder, f"{name}.json").read_text())
            for name in ("summary", "performance")
        )
        return summary | {"seconds": seconds, "by_rank": spent["ranks"]}


def suits(preset: str, settings: Mapping[str, Any]) -> bool:
    """Whether these settings are valid."""
    try:
        load_preset(preset, settings)
    except InputError:
        return False
    return True


def run_here(preset: str, settings: Mapping[str, Any], series: bool = False) -> Any:
    """Run in this process, which spares small runs the start-up. Divergence scores infinity.

    With `series`, the summary also has the scores of every cycle, under that name.
    """
    from hpcpf.cycling.run import Run
    from hpcpf.parallel.communicator import Communicator
    from hpcpf.storage.folder import RunFolder

    experiment = load_preset(preset, {"output.fields_every": 0, **settings})
    with tempfile.TemporaryDirectory() as folder:
        try:
            with Run(experiment, Communicator(), RunFolder(Path(folder))) as job:
                return job.complete() | ({"series": job.recorder.history.series} if series else {})
        except DivergenceError:
            return dict.fromkeys(("rmse", "spread", "crps"), math.inf)


def run_kept(preset: str, settings: Mapping[str, Any], folder: Path) -> Any:
    """`run_here`, with the summary kept in `folder` so that a study can be stopped and resumed."""
    name = hashlib.sha256(load_preset(preset, settings).to_toml().encode()).hexdigest()[:20]
    path = folder / f"{name}.json"
    if not path.exists():
        write_text(path, json.dumps({"settings": settings, **run_here(preset, settings)}))
    return json.loads(path.read_text())


def run_many(preset: str, settings: Sequence[Mapping[str, Any]]) -> list[Any]:
    """`run_here` for each of `settings`, on all of this machine's cores."""
    return list(_pool().map(run_here, [preset] * len(settings), settings))


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor()


def load_preset(preset: str, settings: Mapping[str, Any]) -> Any:
    from hpcpf.settings.experiment import load

    return load(read_text(preset), preset, [f"{key}={value}" for key, value in settings.items()])


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    cells = [[_cell(v) for v in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    print(flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
