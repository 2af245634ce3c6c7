"""Sharing a sweep's runs among groups of ranks, and among the jobs of an array."""

import contextlib
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpcpf.cycling.inputs import read_inputs
from hpcpf.cycling.noise_files import names_files
from hpcpf.cycling.resume import require_same
from hpcpf.cycling.run import Run
from hpcpf.engine.evidence import Estimate
from hpcpf.errors import DivergenceError, InputError, RunError, Stopped, is_raised_by_all
from hpcpf.fitting.fit import Fit
from hpcpf.parallel import signals
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import Experiment, load
from hpcpf.settings.resources import ranks_on_this_node, require_memory
from hpcpf.storage.sharing import require_shared
from hpcpf.storage.sweeps import Outcome, SweepFolder
from hpcpf.sweep.checksums import checksums
from hpcpf.sweep.plan import Member, Plan
from hpcpf.sweep.queue import Queue

#: gets a run that has ended, on the root of its group
Report = Callable[[Member, Outcome], None]


@dataclass(frozen=True)
class Sweep:
    """All ranks of `comm` call a public method, unless that says otherwise."""

    plan: Plan
    folder: SweepFolder
    comm: Communicator
    #: the fewest ranks for a run, if the user has said
    group_size: int | None
    #: when the job started, from which run.walltime counts
    started: float
    #: of each run's input files, by its label, from `prepare` on
    _checksums: dict[str, dict[str, str]] = field(default_factory=dict)

    def prepare(self, score: str | None, overwrite: bool) -> None:
        """Refuse the sweep if any of its runs would be refused, and only then touch the folder."""
        comm, members, inputs = self.comm, self.plan.members, set[str]()
        neighbours = ranks_on_this_node(comm)
        ranks = self.group_size or max(1, comm.size // len(members))

        def check_mine() -> None:
            seen: dict[object, dict[str, str]] = {}
            for member in members[comm.rank :: comm.size]:
                experiment = self.plan.experiment(member)
                require_memory(experiment, ranks, neighbours)
                _require_score(experiment, score or "")
                if (files := _names_of_files(experiment)) not in seen:
                    read = read_inputs(experiment, Communicator())
                    inputs.update(map(str, read.paths))
                    seen[files] = checksums(read)
                self._checksums[member.label] = seen[files]

        comm.together(check_mine)
        self._checksums.update(comm.all_items(self._checksums.items()))
        paths = list(map(Path, comm.all_items(sorted(inputs))))
        labels = [member.label for member in members]
        comm.on_root(
            lambda: self.folder.prepare(overwrite, [*paths, Path(self.plan.origin)], labels)
        )
        require_shared(self.folder.path, comm)

    def pending(self, members: Sequence[Member]) -> tuple[list[Member], list[Member]]:
        """The runs that have not ended, and the failed ones that can be tried again on one rank."""
        states = self.comm.on_root(lambda: list(map(self.status, members)))
        pairs = list(zip(members, states, strict=True))
        failed = [m for m, status in pairs if status == "failed" and self.group_size in (None, 1)]
        return [member for member, status in pairs if not status], failed

    def complete(self, members: Sequence[Member], report: Report, alone: bool = False) -> None:
        """Give each run to whichever group of ranks is free. If `alone`, each group is one rank."""
        comm, stopped = self.comm, False
        groups = max(1, min(len(members), comm.size // (self.group_size or 1)))
        groups = comm.size if alone else groups
        mine = comm.rank * groups // comm.size
        name = comm.on_root(lambda: secrets.token_hex(8))
        queue = Queue(self.folder.path / f".queue-{name}", groups, len(members), groups > 1)
        neighbours = ranks_on_this_node(comm)
        with comm.split(mine) as group:
            try:
                number = mine
                while number < len(members):
                    self._run(members[number], group, report, neighbours, is_first=number == mine)
                    number = group.on_root(queue.take)
            except Stopped:
                stopped = True
        comm.rest_until_all_arrive()
        comm.on_root(queue.remove)
        if comm.anyone(stopped):
            raise Stopped("the sweep has stopped early. Run the same command again to go on.")

    def status(self, member: Member) -> str:
        """How the run ended, or an empty text if it may have cycles to do. Any one rank may ask."""
        if (outcome := self.folder.read_outcome(member.label)) is None:
            return ""
        now, run = self.plan.experiment(member), self.folder.run(member.label)
        changed = [k for k, v in outcome.checksums.items() if v != self._checksums[member.label][k]]
        if {"members", "noise"} & set(changed) and outcome.status != "failed":
            whose = "first members'" if "members" in changed else "noise's"
            raise InputError(
                f"the {whose} files have changed since {run.path} was run, so its scores "
                "cannot be compared with new ones. Put the files back, choose another folder "
                "with -o, or start again with --overwrite."
            )
        if fit := self.plan.fit(member):
            if outcome.config != fit.to_toml():
                return ""  # its own checkpoint tells what may change
        elif outcome.config != now.to_toml():
            require_same(now, outcome.config, run)
            then = load(outcome.config, str(run.config))
            if (then.run.cycles, then.observations) != (now.run.cycles, now.observations):
                return ""
        # Resuming takes later observations, and refuses a change in those already used.
        return "" if "observations" in changed else outcome.status

    def _run(
        self, member: Member, group: Communicator, report: Report, neighbours: int, is_first: bool
    ) -> None:
        given, folder, label = self.plan.experiment(member), self.folder, member.label
        experiment = self._in_the_time_left(given, group, is_first)
        fit = self.plan.fit(member)
        inputs = (fit or given).to_toml(), self._checksums[label]
        try:
            run = folder.run(label)
            job: Fit | Run
            if fit:
                job = Fit(replace(fit, experiment=experiment), group, run, resume=True)
            else:
                job = Run(experiment, group, run, resume=True, ranks_here=neighbours)
            with job:
                group.on_root(lambda: folder.forget_outcome(label))
                summary = job.complete()
            outcome = Outcome("finished", "; ".join(summary["warnings"][:3]), *inputs)
        except (RunError, np.linalg.LinAlgError) as error:
            status = "diverged" if isinstance(error, DivergenceError) else "failed"
            outcome = Outcome(status, str(error), *inputs)
            if group.size > 1 and not is_raised_by_all(error):
                with contextlib.suppress(RunError):  # another failing rank is writing it
                    folder.write_outcome(label, outcome)
                raise RunError(f"{label}: {error} Run the sweep again to go on past it.") from error
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
        if group.is_root:
            folder.write_outcome(label, outcome)
            report(member, outcome)

    def _in_the_time_left(
        self, given: Experiment, group: Communicator, is_first: bool
    ) -> Experiment:
        """The experiment with run.walltime cut to what is left. Raises `Stopped` if nothing is.

        A group's first run always starts, so that every job gets somewhere.
        """
        limit = given.run.walltime
        left = group.on_root(lambda: limit - (time.perf_counter() - self.started))
        signalled = group.anyone(bool(signals.received))
        if not is_first and (signalled or (limit and left <= 0)):
            raise Stopped
        return replace(given, run=replace(given.run, walltime=max(left, 1e-3))) if limit else given


def _names_of_files(experiment: Experiment) -> object:
    """Runs for which this is the same read the same files, and would refuse the same in them."""
    design = experiment.observations
    return (
        *((each.file, each.predicted) for each in design.each),
        experiment.ensemble.file,
        experiment.prior and (experiment.prior, experiment.model),
        (experiment.prior or names_files(experiment))
        and repr((experiment.errors, experiment.ensemble)),
    )


def _require_score(experiment: Experiment, score: str) -> None:
    design = experiment.observations
    if experiment.fit:
        if experiment.fit.method == "pmmh" or score not in ("", "log_evidence"):
            raise InputError(
                'a sweep ranks fits by log_evidence alone. Set fit.method = "smc2" or "if2", and '
                "leave out --score."
            )
        return
    if score == "log_evidence" and not Estimate.of(experiment.filter, design):
        raise InputError(
            f"filter '{experiment.filter_name}' has no estimate of log_evidence. Use another, such "
            "as bootstrap or letkf, or another --score."
        )
    if score == "verified_crps":
        if not experiment.leads:
            raise InputError("--score verified_crps needs forecasts. Set forecast.leads.")
        return
    if experiment.output.scores == "none" and score != "log_evidence":
        raise InputError(
            'a sweep ranks runs by their scores. Remove output.scores = "none", or add --score '
            "log_evidence."
        )
    if design.given and score.endswith(("crps", "mse")):
        raise InputError(
            f"--score {score} needs a twin's truth, and this experiment reads its observations "
            "from files. Try --score innovation_rms."
        )
    if "withheld" in score and not (design.given or design.withhold):
        raise InputError(
            f"--score {score} is measured on withheld observations, and none are withheld. Add "
            "--set observations.withhold=0.1, or another share."
        )
