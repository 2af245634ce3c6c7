"""``hpcpf sweep``."""

import re
from argparse import Namespace
from pathlib import Path

from hpcpf.cli import report
from hpcpf.errors import InputError, RunError
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.watchdog import watchdog
from hpcpf.settings import loading
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.sweeps import Outcome, SweepFolder
from hpcpf.sweep.plan import Member, make_plan
from hpcpf.sweep.running import Sweep
from hpcpf.sweep.table import collect

_MOST_ROWS = 20
#: Jobs of an array that end together take turns at the table.
_PATIENCE_SECONDS = 600.0


def sweep(arguments: Namespace, comm: Communicator, started: float) -> None:
    name, size, share = arguments.experiment, arguments.group_size, _share(arguments)
    if size is not None and not 1 <= size <= comm.size:
        raise InputError(f"--group-size must be from 1 to the job's {comm.size} ranks, not {size}.")
    text = comm.on_root(lambda: loading.read_text(name))
    plan = comm.together(lambda: make_plan(text, name, arguments.vary, arguments.overrides))
    folder = SweepFolder(Path(arguments.output or Path("runs", f"{Path(name).stem}-sweep")))
    job = Sweep(plan, folder, comm, size, started)
    job.prepare(arguments.score, arguments.overwrite)
    mine = plan.members[share]
    fresh, failed = job.pending(mine)
    pending = fresh + failed
    if comm.is_root:
        part = f", {len(mine)} in this part" if arguments.part else ""
        print(f"Runs: {len(plan.members)}{part}, {len(pending)} to do", flush=True)

    def announce(member: Member, outcome: Outcome) -> None:
        count = f"{pending.index(member) + 1}/{len(pending)}"
        print(f"run {count} {outcome.status}: {member.label}\n", end="", flush=True)
        if outcome.message:
            report.warn(f"{member.label}: {outcome.message}")

    patience = plan.experiment(plan.members[0]).run.watchdog
    with watchdog(comm, patience, "run the same command again") as warnings:
        if comm.is_root:
            for warning in warnings:
                report.warn(warning)
        job.complete(fresh, announce)
        job.complete(failed, announce, alone=True)
    comm.on_root(lambda: _conclude(job, arguments.score, bool(arguments.part)))


def _share(arguments: Namespace) -> slice:
    if arguments.part is None:
        return slice(None)
    found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", arguments.part)
    if not found or not int(found[1]) < int(found[2]):
        raise InputError(f"--part {arguments.part}: write I/N with I from 0 to N − 1, as in 0/4.")
    if arguments.overwrite:
        raise InputError(
            "--overwrite cannot go with --part, since it would remove the other parts' runs. "
            "Choose a new folder with -o."
        )
    return slice(int(found[1]), None, int(found[2]))


def _conclude(job: Sweep, score: str | None, is_part: bool) -> None:
    plan, folder = job.plan, job.folder
    with FolderLock(RunFolder(folder.path), _PATIENCE_SECONDS):
        others_lag = is_part and not all(map(job.status, plan.members))
        if others_lag or (table := collect(plan, folder, score)) is None:
            print("The part that ends last will write the table.", flush=True)
            return
        table.write(folder)
        from hpcpf.figures.sweep import draw_sweep

        page = draw_sweep(folder, table)[-1]
    rows, failures = table.rows(), table.failures()
    print()
    report.print_columns(rows[: 1 + _MOST_ROWS])
    print(f"and {len(rows) - 1 - _MOST_ROWS} more\n" if rows[1 + _MOST_ROWS :] else "")
    print(*table.findings(), sep="\n")
    print(f"Results: {folder.csv}, {folder.netcdf}, {page}", flush=True)
    if len(failures) == len(plan.members):
        raise RunError(f"no run finished. The first of them, {failures[0]}")
