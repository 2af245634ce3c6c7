"""``hpcpf check``: of an experiment, of the settings of one analysis, or of a model alone."""

import math
import os
import sys
from collections.abc import Sequence

import numpy as np

from hpcpf.cli import report
from hpcpf.cycling.collapse_estimate import first_tau_squared
from hpcpf.cycling.coupled_trial import try_coupled
from hpcpf.cycling.inputs import Inputs, read_inputs, try_model
from hpcpf.cycling.perturbing import read_given
from hpcpf.diagnostics.collapse import digits_needed
from hpcpf.engine.reach import out_of_reach
from hpcpf.errors import InputError
from hpcpf.fitting.plan import FitPlan, asks_for_fit, load_fit
from hpcpf.formats.observations.table import Table
from hpcpf.formats.states.findings import account_of
from hpcpf.formats.states.members import MemberFiles
from hpcpf.geometry.layout import Layout
from hpcpf.models.checker import find_faults
from hpcpf.observations.status import counts, in_words
from hpcpf.offline import on_files
from hpcpf.offline.prior import streaming_of
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.memory import available_memory
from hpcpf.settings import loading, resources
from hpcpf.settings.analysis import AnalysisSettings, load_analysis
from hpcpf.settings.experiment import Experiment, faults_of_model, load, model_of
from hpcpf.settings.perturbation import PerturbationSettings, load_perturbation
from hpcpf.settings.validation import state_warnings


def check(name: str, overrides: Sequence[str], ranks: int, run: bool = False) -> None:
    if not 1 <= ranks <= 10**7:
        raise InputError(f"--ranks must be between 1 and 10,000,000, not {ranks}.")
    if (":" in name and not os.path.exists(name)) or name.endswith(".py"):
        tables = loading.combine({"model": {"name": name}}, "", overrides)
        _report_faults(model_of(tables).label, faults_of_model(tables))
        return
    text = loading.read_text(name)
    tables = loading.combine(text, name, overrides)
    if run and loading.model_name(tables) != "coupled":
        raise InputError('--run is for model.name = "coupled". Leave it out.')
    if "prior" not in tables or "model" in tables:
        if asks_for_fit(tables):
            inputs = _check_fit(load_fit(text, name, overrides), ranks)
        else:
            inputs = _check_experiment(load(text, name, overrides), ranks)
        if run:
            try_coupled(inputs)
            print("The program passes: it registers the whole state, and has no hidden state.")
    elif "ensemble" in tables:
        _check_perturbation(load_perturbation(text, name, overrides))
    else:
        _check_analysis(load_analysis(text, name, overrides))
    print("The settings are valid.")


def _report_faults(label: str, faults: list[str]) -> None:
    if faults:
        raise InputError(f"the model {label} has faults:" + "".join(f"\n- {f}" for f in faults))
    print(f"The model {label} passes: right shapes, no hidden state, no unseeded randomness.")


def _check_analysis(settings: AnalysisSettings) -> None:
    members, ensemble, given = on_files.read_prior(settings, Communicator(), _print_prior)
    network, operator = (
        given.network(members.layout, slice(None)),
        settings.choices["operator"].instance,
    )
    reach = out_of_reach(
        settings.choices["filter"].instance,
        settings.observations.observer(network, operator, given.std),
    )
    for warning in (
        state_warnings(settings.choices["filter"], members.layout)
        + members.warnings
        + given.table.warnings
        + reach
    ):
        report.warn(warning)
    _print_observations(given.table)
    if ensemble.is_streamed:
        needs = streaming_of(settings, members)
        memory, disk = (
            needs.memory_per_rank(1, network.size),
            needs.disk(ensemble.precision.itemsize),
        )
        print(f"Memory: about {resources.in_units(memory)} on one rank, since it is streamed")
        print(f"Disk: up to {resources.in_units(disk)} of scratch files, beside the results")


def _check_perturbation(settings: PerturbationSettings) -> None:
    given = read_given(settings, Communicator())
    _print_prior(given.files)
    for warning in given.warnings:
        report.warn(warning)


def _check_fit(plan: FitPlan, ranks: int) -> Inputs:
    inputs = _check_experiment(plan.experiment, ranks)
    print(f"Fit by {plan.settings.method}. The priors hold 95% of their mass within:")
    for name, prior in plan.priors.items():
        low, high = prior.quantile(np.array([0.025, 0.975]))
        print(f"  {name}: {low:.4g} to {high:.4g}{', at each place' if prior.per_place else ''}")
    for warning in plan.warnings:
        report.warn(warning)
    return inputs


def _check_experiment(experiment: Experiment, ranks: int) -> Inputs:
    resources.require_memory(experiment, ranks, ranks_here=1)
    inputs = read_inputs(experiment, Communicator())
    experiment = inputs.experiment
    resources.require_memory(experiment, ranks, ranks_here=1)
    if (model := experiment.choices["model"]).file:
        has_error = experiment.model_error.kind != "none"
        faults = find_faults(lambda: model.remade({}), experiment.contexts, has_error)
        _report_faults(model.label, faults)
    try_model(inputs, Communicator())
    memory, available = resources.memory_per_rank(experiment, ranks), available_memory(ranks)
    print(report.outline(experiment, ranks))
    if experiment.variables or experiment.prior or isinstance(experiment.model.grid, Layout):
        _print_fields(experiment.layout)
    for error, title in zip(experiment.errors, ("Model error", "The truth's"), strict=False):
        print(f"{title}: {error.in_words(experiment.layout)}")
    if inputs.timetable:
        _print_observations(inputs.timetable.given.table)
    print(f"Memory: about {resources.in_units(memory)} per rank")
    if copy := resources.checkpoint_copy(experiment, ranks):
        print(f"  and {resources.in_units(copy)} for a checkpoint's copy, if the node has room")
    folders = inputs.program.size if inputs.program else 0
    print(f"Disk: about {resources.in_units(resources.disk(experiment, folders))}")
    if ranks * memory > available:
        print(f"At most {available // memory} of these ranks fit on a node like this one.")
    for warning in inputs.warnings:
        report.warn(warning)
    if inputs.members:
        for warning in inputs.members.warnings:
            report.warn(warning)
    if not inputs.program:  # whose forecast might take hours
        _print_collapse(inputs)
    return inputs


def _print_collapse(inputs: Inputs) -> None:
    experiment = inputs.experiment
    if experiment.filter.can_collapse and (tau_squared := first_tau_squared(inputs)) is not None:
        digits, size = digits_needed(tau_squared), experiment.ensemble.size
        needed = f"{10**digits:,.0f}" if digits < 6 else f"10^{digits:.0f}"
        print(f"Snyder's τ² of the first forecast: {tau_squared:.3g}, for some {needed} particles")
        if digits > math.log10(size):
            cure = 'Use a local filter, or observations.error_kind = "grf".'
            if experiment.layout.has_one_place:
                cure = "Use more, or check the errors of the model and of the observations."
            report.warn(f"the weights of {size:,} particles are likely to collapse. {cure}")


def _print_prior(members: MemberFiles) -> None:
    print(f"Prior: {members.count} members of {members.layout.state_size:,} values")
    _print_fields(members.layout)
    sys.stdout.flush()


def _print_fields(layout: Layout) -> None:
    print(account_of(layout).text())


def _print_observations(table: Table) -> None:
    if text := table.account.text():
        print(text)
    print(f"Observations: {in_words(counts(table.status))}")
