"""Sharing a sweep's runs among groups of ranks, and among the jobs of an array."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcpf.errors import DivergenceError, InputError, RunError, Stopped
from hpcpf.experiment.loop import Run
from hpcpf.experiment.resources import ranks_on_this_node, require_memory
from hpcpf.experiment.resume import require_same
from hpcpf.experiment.settings import Experiment, load
from hpcpf.experiment.sweep.plan import Member, Plan
from hpcpf.parallel import signals
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.sweeps import Outcome, SweepFolder

#: gets a run that has ended, on the root of its group
Report = Callable[[Member, Outcome], None]


@dataclass(frozen=True)
class Sweep:
    """All ranks of `comm` call every public method."""

    plan: Plan
    folder: SweepFolder
    comm: Communicator
    #: when the job started, from which run.walltime counts
    started: float

    def check(self, group_size: int | None, score: str | None) -> None:
        """Refuse the sweep if any of its runs would be refused. Each rank checks a share."""
        comm, members = self.comm, self.plan.members
        neighbours, ranks = (
            ranks_on_this_node(comm),
            group_size or max(1, comm.size // len(members)),
        )

        def check_mine() -> None:
            for member in members[comm.rank :: comm.size]:
                experiment = self.plan.experiment(member)
                require_memory(experiment, ranks, neighbours)
                _require_score(experiment, score or "")

        comm.together(check_mine)

    def pending(self, members: Sequence[Member]) -> list[Member]:
        """Those that have not ended, or ended for a cause that may have passed."""
        flags = self.comm.on_root(lambda: [not self._is_settled(member) for member in members])
        return [member for member, flag in zip(members, flags, strict=True) if flag]

    def complete(self, members: Sequence[Member], group_size: int | None, report: Report) -> None:
        """Deal `members` out to the groups in turn. Ranks that are left over join the groups."""
        comm, stopped = self.comm, False
        groups = max(1, min(len(members), comm.size // (group_size or 1)))
        mine = comm.rank * groups // comm.size
        with comm.split(mine) as group:
            try:
                for turn, member in enumerate(members[mine::groups]):
                    self._run(member, group, report, is_first=not turn)
            except Stopped:
                stopped = True
        comm.rest_until_all_arrive()
        if comm.sum_counts(np.array([int(stopped)]))[0]:
            raise Stopped("the sweep has stopped early. Run the same command again to go on.")

    def _is_settled(self, member: Member) -> bool:
        if (outcome := self.folder.read_outcome(member.label)) is None:
            return False
        now, run = self.plan.experiment(member), self.folder.run(member.label)
        if outcome.config != now.to_toml():
            require_same(now, outcome.config, run)
            then = load(outcome.config, str(run.config))
            if (then.run.cycles, then.observations) != (now.run.cycles, now.observations):
                return False
        return outcome.status != "failed"

    def _run(self, member: Member, group: Communicator, report: Report, is_first: bool) -> None:
        given, folder = self.plan.experiment(member), self.folder
        experiment = self._in_the_time_left(given, group, is_first)
        group.on_root(lambda: folder.forget_outcome(member.label))
        status, message = "finished", ""
        try:
            with Run(experiment, group, folder.run(member.label), resume=True) as job:
                job.complete()
                message = "; ".join(job.warnings)
        except DivergenceError as error:  # which all ranks of a run raise together
            status, message = "diverged", str(error)
        except (RunError, np.linalg.LinAlgError) as error:
            if group.size > 1:  # the others may be waiting for this rank
                raise RunError(f"{member.label}: {error}") from error
            status, message = "failed", str(error)
        except InputError as error:
            raise InputError(f"{member.label}: {error}") from error
        if group.is_root:
            folder.write_outcome(member.label, outcome := Outcome(status, message, given.to_toml()))
            report(member, outcome)

    def _in_the_time_left(
        self, given: Experiment, group: Communicator, is_first: bool
    ) -> Experiment:
        """A group's first run always starts, so that every job gets somewhere."""
        limit = given.run.walltime
        left = group.on_root(lambda: limit - (time.perf_counter() - self.started))
        signalled = group.sum_counts(np.array([len(signals.received)]))[0]
        if not is_first and (signalled or (limit and left <= 0)):
            raise Stopped
        return replace(given, run=replace(given.run, walltime=max(left, 1e-3))) if limit else given


def _require_score(experiment: Experiment, score: str) -> None:
    design = experiment.observations
    if design.file and score.endswith(("crps", "mse")):
        raise InputError(f"--score {score} needs a twin's truth. Try --score innovation_rms.")
    if "withheld" in score and not (design.file or design.withhold):
        raise InputError(f"--score {score} needs --set observations.withhold=0.1, or the like.")
