"""Reading the files that an experiment names, and settling what depends on them."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hpcpf.experiment.feed import Timetable, read_timetable
from hpcpf.formats.observations.formats import input_files
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.validation import state_warnings


@dataclass
class Inputs:
    experiment: Experiment
    members: MemberFiles | None = None
    timetable: Timetable | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def paths(self) -> list[Path]:
        design = self.experiment.observations
        return [
            *(self.members.paths if self.members else ()),
            *input_files(design.each * design.given),
        ]


def read_inputs(experiment: Experiment, comm: Communicator) -> Inputs:
    inputs = Inputs(
        experiment, warnings=state_warnings(experiment.choices["filter"], experiment.layout)
    )
    if experiment.ensemble.file:
        _open_members(inputs, comm)
    if experiment.observations.given:
        _read_observations(inputs, comm)
    return inputs


def _open_members(inputs: Inputs, comm: Communicator) -> None:
    experiment, settings = inputs.experiment, inputs.experiment.ensemble
    layout, start = experiment.layout, experiment.run.start_time
    prior = PriorSettings(
        settings.member_dimension, files=(settings.file,), variables=layout.variables
    )
    members = inputs.members = comm.together(lambda: MemberFiles(prior, {}, layout))
    if settings.size not in (0, members.count):
        inputs.warnings.append(
            f"ensemble.file has {members.count} members, which overrides ensemble.size"
        )
    if members.time is not None and not _is_at(members, experiment):
        inputs.warnings.append(
            f"ensemble.file is of time {members.time:g}, and run.start_time is {start:g}"
        )
    inputs.experiment = replace(experiment, ensemble=replace(settings, size=members.count))


def _read_observations(inputs: Inputs, comm: Communicator) -> None:
    experiment = inputs.experiment
    analysed = inputs.members is not None and _is_at(inputs.members, experiment)
    timetable = inputs.timetable = comm.from_root(lambda: read_timetable(experiment, analysed))
    cycles, given = len(timetable.ends) - 1, timetable.given
    inputs.warnings += given.table.warnings
    if cycles < experiment.run.cycles:
        inputs.warnings.append(
            f"the observations end after {cycles} cycles; observations.every would add more"
        )
    for status, when in (
        (Status.BEFORE_START, "before the first"),
        (Status.AFTER_END, "after the last"),
    ):
        if count := (given.table.status == status).sum():
            inputs.warnings.append(f"{count:,} observations come {when} cycle, and are left out")
    inputs.experiment = replace(
        experiment,
        run=replace(experiment.run, cycles=cycles),
        largest_batch=int(
            np.unique(timetable.analysis_steps, return_counts=True)[1].max(initial=0)
        ),
    )


def _is_at(members: MemberFiles, experiment: Experiment) -> bool:
    """Whether the file is an analysis of ours, made at the start time."""
    time = members.time
    return time is not None and abs(time - experiment.run.start_time) < experiment.model.dt / 2
