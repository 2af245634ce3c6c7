"""Reading the files that an experiment names, and settling what depends on them."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcpf.cycling.continuation import EarlierRun
from hpcpf.cycling.feed import Timetable, read_timetable, uneven_reports
from hpcpf.cycling.first_members import land_of_first_state, noise_warnings
from hpcpf.cycling.noise_files import read_noise
from hpcpf.cycling.program_inputs import ProgramInputs, read_program
from hpcpf.cycling.trial_run import TrialRun
from hpcpf.engine.start import draw_ensemble, draw_parameters, perturb_members
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.formats.calendars import GREGORIAN
from hpcpf.formats.forcing import ForcingFile, read_forcing
from hpcpf.formats.observations.formats import input_files
from hpcpf.formats.observations.table import Table
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.intake.placed import tally
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.programs.settings import FirstMembers
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.random_models import setting_warnings
from hpcpf.settings.resources import require_memory_for_job
from hpcpf.settings.validation import state_warnings


@dataclass
class Inputs:
    experiment: Experiment
    members: MemberFiles | None = None
    timetable: Timetable | None = None
    warnings: list[str] = field(default_factory=list)
    program: ProgramInputs | None = None
    #: present if the first members may have been left by a run
    earlier: EarlierRun | None = None
    #: the files that give the noise its size or its correlation
    noise_paths: list[Path] = field(default_factory=list)
    forcing_file: ForcingFile | None = None

    def fill(self, ensemble: Ensemble) -> list[str]:
        """Draw or read the first ensemble. Returns warnings. All ranks call this together."""
        experiment, members = self.experiment, self.members
        draw_parameters(ensemble, experiment)
        if self.earlier:
            self.earlier.hand_on(ensemble, experiment.parameters)
        if not members:
            spared, warnings = land_of_first_state(experiment)
            return warnings + draw_ensemble(ensemble, experiment, spared)
        if not experiment.draws_noise:
            members.read(ensemble)
            return list(members.warnings)
        given = self.given(ensemble.comm)
        return members.warnings + perturb_members(ensemble, given, experiment, members.spared)

    def given(self, comm: Communicator) -> Ensemble:
        """The first members before they get noise. All ranks call this together."""
        if self.program:
            return self.program.given.copy() if self.experiment.fit else self.program.given
        assert self.members is not None
        experiment, layout = self.experiment, self.experiment.layout
        ensemble = Ensemble(comm, self.members.count, layout.state_size)
        self.members.read(ensemble)
        noisy = experiment.ensemble.noisy(layout)
        self.members.prepare_for_noise(ensemble, noisy, experiment.variables)
        return ensemble

    @property
    def state_paths(self) -> list[Path]:
        return [
            *(self.members.paths if self.members else ()),
            *(self.program.truth.files if self.program and self.program.truth else ()),
        ]

    @property
    def observation_paths(self) -> list[Path]:
        design = self.experiment.observations
        return input_files(design.each) if design.given else []

    @property
    def paths(self) -> list[Path]:
        templates = self.program.invocation.command.templates if self.program else ()
        return [
            *self.state_paths,
            *map(Path, templates),
            *self.observation_paths,
            *self.noise_paths,
            *([self.forcing_file.path] if self.forcing_file else []),
        ]


def read_first_members(experiment: Experiment, comm: Communicator) -> Inputs:
    """All inputs but the observations."""
    inputs = Inputs(experiment)
    if settings := experiment.forcing:
        file = comm.together(
            lambda: read_forcing(settings, experiment.observations, experiment.layout)
        )
        inputs.experiment = replace(experiment, forcing_series=file.series)
        inputs.forcing_file = file
        inputs.warnings += file.warnings
    if experiment.prior:
        _read_prior(inputs, experiment.prior, comm)
    inputs.warnings += state_warnings(experiment.choices["filter"], inputs.experiment.layout)
    noise = read_noise(inputs.experiment, comm)
    inputs.experiment, inputs.noise_paths = noise.given_to(inputs.experiment), noise.paths
    inputs.warnings += noise.warnings
    if experiment.ensemble.file:
        _open_members(inputs, comm)
    if inputs.members:
        forced = bool(experiment.forcing and experiment.forcing.perturb)
        inputs.warnings += noise_warnings(
            inputs.experiment.ensemble, experiment.model_error, inputs.members, forced
        )
    return inputs


def read_inputs(experiment: Experiment, comm: Communicator) -> Inputs:
    inputs = read_first_members(experiment, comm)
    if experiment.observations.given:
        _read_observations(inputs, comm)
    if inputs.earlier:
        inputs.warnings += comm.on_root(partial(inputs.earlier.check, inputs.experiment))
    experiment = inputs.experiment
    inputs.warnings += setting_warnings(experiment)
    every = experiment.observations.every
    longest = int(np.diff(inputs.timetable.ends).max()) if inputs.timetable else every
    if experiment.smoother and experiment.smoother.method == "backward" and longest > 1:
        raise InputError(
            'smoother.method = "backward" needs the particles at every step, and a cycle has up '
            f'to {longest}. Set observations.every = 1, or use "ancestral".'
        )
    return inputs


def try_model(inputs: Inputs, comm: Communicator, by_hand: bool = False) -> None:
    """A user's takes a few steps, which show what forcing it needs for the whole run.

    If the cycles are run `by_hand`, a twin's length says nothing.
    """
    experiment = inputs.experiment
    cycles, every = experiment.run.cycles, experiment.observations.every
    steps = int(inputs.timetable.ends[-1]) if inputs.timetable else cycles * every
    steps = 1 if by_hand and not inputs.timetable and not experiment.prior else steps
    if experiment.choices["model"].file:
        first = comm.together(lambda: inputs.members.first(1)[0] if inputs.members else None)
        inputs.warnings += comm.together(TrialRun(experiment, inputs.timetable, first).warnings)
    if forcing := experiment.contexts.forcing:
        read = None if experiment.prior else sorted(experiment.contexts.forcing_read)
        inputs.warnings += comm.together(lambda: forcing.check(read, steps))
        if observed := sorted(experiment.contexts.forcing_observed):
            comm.together(lambda: forcing.check(observed, steps + 1))


def read_for_job(experiment: Experiment, comm: Communicator) -> Inputs:
    """`read_inputs`, for a job that is refused unless it fits in memory."""
    require_memory_for_job(experiment, comm)
    inputs = read_inputs(experiment, comm)
    if inputs.paths:
        require_memory_for_job(inputs.experiment, comm)
    return inputs


def _read_prior(inputs: Inputs, prior: FirstMembers, comm: Communicator) -> None:
    experiment = inputs.experiment
    forcing_name = inputs.forcing_file.name if inputs.forcing_file else ""
    program, members, warnings = read_program(experiment, prior, forcing_name, comm)
    inputs.program, inputs.members = program, members
    inputs.warnings += warnings
    inputs.earlier = comm.from_root(lambda: EarlierRun.of_folders(program.members[: members.count]))
    settings = replace(experiment.ensemble, size=len(program.members))
    inputs.experiment = replace(experiment, layout=program.layout, ensemble=settings)


def _open_members(inputs: Inputs, comm: Communicator) -> None:
    experiment, settings = inputs.experiment, inputs.experiment.ensemble
    layout, start = experiment.layout, experiment.run.start_time
    prior = PriorSettings(
        settings.member_dimension, files=(settings.file,), variables=layout.variables
    )
    members = comm.together(lambda: MemberFiles(prior, {}, layout, expanded=settings.expand))
    inputs.members, size = members, settings.size if settings.expand else members.count
    if members.in_one_file:
        path = members.members[0][0]
        inputs.earlier = comm.from_root(lambda: EarlierRun.of_file(path, settings.member_dimension))
    if settings.size not in (0, size):
        inputs.warnings.append(
            f"ensemble.file has {members.count} members, which overrides ensemble.size"
        )
    if members.time is not None and not _is_at(members, experiment):
        inputs.warnings.append(
            f"ensemble.file is of time {members.time:g}, and run.start_time is {start:g}"
        )
    inputs.experiment = replace(experiment, ensemble=replace(settings, size=size))


def _read_observations(inputs: Inputs, comm: Communicator) -> None:
    experiment = inputs.experiment
    analysed = inputs.members is not None and _is_at(inputs.members, experiment)
    if inputs.program and inputs.program.invocation.command.series:
        analysed = True  # which leaves out those of the start, where a series has no value yet
    timetable = inputs.timetable = read_timetable(experiment, analysed, comm)
    cycles, table = len(timetable.ends) - 1, timetable.given.table
    inputs.warnings += table.warnings
    if inputs.program and inputs.program.invocation.uses_dates:
        calendar = comm.on_root(lambda: table.clock.calendar if table.clock else "")
        if not (experiment.observations.calendar or calendar in ("", "standard", GREGORIAN)):
            raise InputError(
                f"{table.origin} has the calendar {calendar}, and the program's dates would be "
                "Gregorian. Say which the model has, in observations.calendar."
            )
    if cycles < experiment.run.cycles:
        inputs.warnings.append(
            f"the observations end after {cycles} cycles; observations.every would add more"
        )
    inputs.warnings += timetable.given.of_table(comm, lambda: _outside_the_run(table))
    if getattr(experiment.model, "accumulators", ()):
        inputs.warnings += comm.on_root(lambda: uneven_reports(timetable, experiment))
    own = np.bincount(np.searchsorted(timetable.ends[1:], timetable.given.steps), minlength=cycles)
    batches = table.holding.comm.sum_counts(own)
    inputs.experiment = replace(
        experiment,
        run=replace(experiment.run, cycles=cycles),
        largest_batch=comm.on_root(lambda: int(batches.max(initial=0))),
    )


def _outside_the_run(table: Table) -> list[str]:
    counted = tally(table, table.status)
    times = {Status.BEFORE_START: "before the first", Status.AFTER_END: "after the last"}
    return [
        f"{count:,} observations come {when} cycle, and are left out"
        for status, when in times.items()
        if (count := counted[status.name.lower()])
    ]


def _is_at(members: MemberFiles, experiment: Experiment) -> bool:
    """Whether the file is an analysis of ours, made at the start time."""
    time = members.time
    return time is not None and abs(time - experiment.run.start_time) < experiment.model.dt / 2
