"""What a model that is a program starts from: its command, and its first members."""

import os
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.errors import InputError
from hpcpf.filters.traits import Trait
from hpcpf.formats.clock import Clock
from hpcpf.formats.states.companions.revision import Revision
from hpcpf.formats.states.member_checks import ALL_THE_SAME
from hpcpf.formats.states.members import MemberFiles
from hpcpf.geometry.layout import Layout
from hpcpf.offline.coordinates import suited
from hpcpf.parallel.communicator import Communicator
from hpcpf.programs.invocation import Invocation
from hpcpf.programs.origins import Origin, find_origins
from hpcpf.programs.series import with_series
from hpcpf.programs.settings import Coupled, FirstMembers
from hpcpf.settings.experiment import Experiment
from hpcpf.settings.resources import require_memory_for_analysis


@dataclass
class ProgramInputs:
    invocation: Invocation
    members: list[Origin]
    truth: Origin | None
    #: the states that the files hold, which may be fewer than the `members` and have no noise yet
    given: Ensemble
    #: whether the members hold more than the state
    holds_more: bool
    #: what else changes in their files with the state
    revision: Revision
    #: that of the state, and that of its first variables, which are those in the members' files
    layout: Layout
    stored: Layout

    @property
    def size(self) -> int:
        """The bytes of all working folders."""
        folders = len(self.members) + 1 if self.truth else len(self.members)
        return self.members[0].size * folders


def read_program(
    experiment: Experiment, prior: FirstMembers, forcing_name: str, comm: Communicator
) -> tuple[ProgramInputs, MemberFiles, list[str]]:
    """Its state is known only from its files, and its land from their values.

    Also returns warnings. All ranks call this together.
    """
    command, settings = experiment.choices["model"].instance, experiment.ensemble
    start, series = experiment.run.start_time, command.series_settings
    origins, truth, warnings = comm.from_root(lambda: _choose_origins(experiment, prior))
    invocation = comm.from_root(
        lambda: Invocation(command, experiment.seed, start, forcing_name, experiment.observations)
    )
    means = experiment.parameters.named(experiment.parameters.column("mean"))
    comm.on_root(lambda: invocation.check(origins, means, prior.variables))
    paths = [origin.files for origin in origins]
    sets = experiment.observations.each if experiment.observations.given else ()
    simulated = {name.lower() for name in series.variables} if series else set()
    simulated -= {name.lower() for name in prior.variables}
    describe = partial(
        MemberFiles,
        variables={
            name: keys for name, keys in experiment.variables.items() if name not in simulated
        },
        members=paths,
        expanded=settings.expand,
        auxiliary=prior.auxiliary,
    )
    _, members = suited(prior, describe, sets, comm, cycling=True)
    size = members.layout.state_size
    require_memory_for_analysis(members.count, size, experiment.filter.copies[0] + 1, comm)
    ensemble = Ensemble(comm, members.count, size)
    layout = stored = members.read(ensemble)
    if settings.is_careful:
        members.prepare_for_noise(ensemble, settings.noisy(layout), experiment.variables)
    if series:
        layout = with_series(stored, series, experiment.variables)
        more = 0, layout.state_size - size
        ensemble.states = np.pad(ensemble.states, ((0, 0), more))
        members.spared = None if members.spared is None else np.pad(members.spared, more)
    is_perturbed = bool(experiment.forcing and experiment.forcing.perturb)
    if experiment.parameters or settings.has_noise or is_perturbed:  # which part equal members
        members.warnings = [w for w in members.warnings if w != ALL_THE_SAME]
    known = {*origins[0].names, *invocation.written}
    others = origins[0].folder and set(os.listdir(origins[0].folder)) - known
    holds_more = members.hold_more or bool(others)
    revision = members.revision
    if isinstance(command, Coupled):  # whose files hold no more of its state
        holds_more, revision = bool(prior.auxiliary), Revision([], list(revision.loose))
    dealt = [origins[k % len(origins)] for k in range(settings.size or len(origins))]
    warnings += _other_date(experiment, members.clock) + _untold_length(experiment, invocation)
    program = ProgramInputs(
        invocation, dealt, truth, ensemble, holds_more, revision, layout, stored
    )
    return program, members, warnings


def _untold_length(experiment: Experiment, invocation: Invocation) -> list[str]:
    """A program whose runs have a fixed length may be meant to be cut up in just that way."""
    cuts = {
        "model.restart_every": bool(invocation.command.restart_every),
        "filter.window": Trait.SHORT_WINDOW in experiment.filter.traits,
    }
    told = invocation.names_used & {"steps", "end", "last", "duration"}
    if told or isinstance(invocation.command, Coupled):
        return []
    warnings = [
        f"{key} cuts a forecast into several runs, and the program is never told how far to go. "
        "Unless each run takes just that many steps, put {steps}, {end} or {duration} in "
        "model.command or a template"
        for key in cuts
        if cuts[key]
    ]
    if (forcing := experiment.forcing) and forcing.closing_row is None:
        doubt = (
            "the program is never told how far to go, and its forcing would end with a row that "
            "belongs to the next run. Set forcing.closing_row = false if it takes a step for "
            "every row, or else true"
        )
        if forcing.headings or invocation.command.series:  # most such programs do
            raise InputError(f"{doubt}.")
        warnings.append(doubt)
    return warnings


def _other_date(experiment: Experiment, clock: Clock | None) -> list[str]:
    """If the first members, whose `clock` starts at their date, are not of the run's start."""
    start = experiment.run.start_time
    for each in experiment.observations.each:
        if each.time_units and clock:
            own = Clock.of(each.time_units, each.calendar, "observations.time_units")
            time = float(own.convert(np.zeros(1), clock)[0])
            if abs(time - start) > experiment.model.dt / 2:
                return [
                    f"the first members are of {clock.text(0)}, and the run starts at "
                    f"{own.text(start)}. If their date is meant, set run.start_time = {time:.15g}"
                ]
    return []


def _choose_origins(
    experiment: Experiment, prior: FirstMembers
) -> tuple[list[Origin], Origin | None, list[str]]:
    """The members that are given and used, the truth, and warnings."""
    expand = experiment.ensemble.expand
    (origins, truth), warnings = find_origins(prior, expand), []
    truths = {name: parameter.truth for name, parameter in experiment.parameters.each.items()}
    if experiment.observations.given:
        if truth or any(value is not None for value in truths.values()):
            raise InputError(
                "a `truth` is only for a twin, which simulates its own observations. Remove that "
                "key, or observations.file."
            )
    else:
        if not truth and expand and len(origins) == 1:
            truth = origins[0]
            warnings.append(
                f"the twin's truth starts from the only member, {truth.path.name}, without noise. "
                "prior.truth would name another"
            )
        elif not truth:
            *origins, truth = origins
            warnings.append(
                f"the last member, {truth.path.name}, is taken out of the ensemble to be the "
                "twin's truth. prior.truth would name another"
            )
        warnings += [
            f"the twin's truth takes the mean of parameters.{name}, since that has no `truth`"
            for name in truths
            if truths[name] is None
        ]
    size, least = experiment.ensemble.size or len(origins), 1 if prior.members else 2
    if not (expand or least <= size <= len(origins)):
        beside = " beside the truth" if truth else ""
        raise InputError(
            f"[prior] has {len(origins)} members{beside}, and the run "
            f"needs {max(size, least)}. Add members, check ensemble.size, or set ensemble.expand."
        )
    if (needed := experiment.choices["model"].instance.min_members) > size:
        raise InputError(f"model.min_members is {needed}, and there are {size} members. Lower it.")
    return origins[:size], truth, warnings
