"""``hpcpf fit``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.cli import report
from hpcpf.cli.progress import Progress
from hpcpf.fitting.fit import Fit
from hpcpf.fitting.plan import load_fit
from hpcpf.parallel import launcher
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.watchdog import watchdog
from hpcpf.settings.experiment import load_on_all
from hpcpf.storage.folder import RunFolder

_HEADINGS = {"low": "2.5%", "high": "97.5%", "r_hat": "R-hat", "ess": "ESS"}


def fit(arguments: Namespace, comm: Communicator, output: Path, started: float) -> None:
    plan = load_on_all(arguments.experiment, arguments.overrides, comm, load_fit)
    if any(choice.file for choice in plan.experiment.choices.values()):
        launcher.hide_from_children()
    folder = RunFolder(output)
    if comm.is_root and arguments.progress != "none":
        print("Trying the first filters", flush=True)
    with (
        watchdog(comm, plan.experiment.run.watchdog, "go on with --resume") as notes,
        Fit(plan, comm, folder, arguments.overwrite, arguments.resume, started) as job,
    ):
        if not comm.is_root:
            job.complete()
            return
        done, total, _ = job.method.progress
        outline = report.outline(job.likelihoods.experiment, comm.size)
        print(f"{plan.settings.method} of {', '.join(plan.priors)}, by {outline}", flush=True)
        for warning in notes + job.warnings:
            report.warn(warning)
        unit = "cycle" if plan.settings.method == "smc2" else "iteration"
        if job.is_resumed:
            print(f"Resuming after {unit} {done}", flush=True)
        with Progress(total, arguments.progress, unit, done) as progress:
            summary = job.complete(lambda done, total, words: progress.show(done, words))
    _print_summary(summary, folder.path)
    for warning in summary["warnings"][len(job.warnings) :]:
        report.warn(warning)


def _print_summary(summary: dict[str, Any], folder: Path) -> None:
    parameters = summary["parameters"]
    scores = list(dict.fromkeys(score for own in parameters.values() for score in own))
    rows = [["", *(_HEADINGS.get(score, score) for score in scores)]]
    for name, own in parameters.items():
        columns = np.broadcast_arrays(
            *(np.array(own.get(score), float, ndmin=1) for score in scores)
        )
        for place, values in enumerate(np.column_stack(columns)[:20]):
            label = f"{name}[{place}]" if len(columns[0]) > 1 else name
            rows.append([label, *(f"{value:.4g}".replace("nan", "") for value in values)])
    print()
    report.print_columns(rows)
    if "searches" in summary:
        found = (f"{np.float64(own['log_evidence'] or -np.inf):.2f}" for own in summary["searches"])
        print(f"The searches' log-likelihoods: {', '.join(found)}")
    if (evidence := summary["log_evidence"]) is not None:
        what = "Log-likelihood at the best parameters" if "searches" in summary else "Log evidence"
        error = summary["log_evidence_error"]
        print(f"{what}: {evidence:.2f}{'' if error is None else f' ± {error:.2f}'}")
    print(f"Filters: {summary['filters_run']:,}, the last with {summary['particles']:,} particles")
    print(f"Time: {summary['wall_seconds']:.1f} s")
    print(f"Results: {folder}", flush=True)
