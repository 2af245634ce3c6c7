"""``hpcpf forecast``: going on from a finished run's last analysis, with no observations."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcpf.cycling import resume
from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.dating import dating_of
from hpcpf.cycling.forecasts import predicting
from hpcpf.cycling.forecasts.branch import Branch
from hpcpf.cycling.forecasts.products import MOMENTS, Products
from hpcpf.cycling.forecasts.stations import Stations
from hpcpf.cycling.inputs import read_for_job
from hpcpf.cycling.recorder import Recorder
from hpcpf.diagnostics.predictive import Predictive
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import InputError
from hpcpf.filters.forecaster import members_of
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.models.forcing import Forcing
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.memory import available_memory
from hpcpf.settings.experiment import load, load_on_all
from hpcpf.settings.forecast import ForecastSettings
from hpcpf.settings.loading import Overrides, parse_override
from hpcpf.settings.resources import in_units
from hpcpf.storage.files import FORMAT_VERSION, write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import read_summary, write_summary
from hpcpf.storage.sharing import require_shared
from hpcpf.storage.trees import remove_tree
from hpcpf.version import __version__

#: A state of up to so many values is written at every step by default.
_SMALL_STATE = 1000
_MOST_STEPS, _MOST_TIMES = 10**9, 10**5


@dataclass(frozen=True)
class Request:
    run: RunFolder
    output: RunFolder
    steps: int
    #: the steps between the times that are written; 0 for the default
    every: int = 0
    #: or else the steps after the analysis at which observations are expected
    at: Sequence[int] = ()
    overrides: Overrides = ()
    overwrite: bool = False


def issue(request: Request, comm: Communicator) -> dict[str, Any]:
    """Write the forecast, and return its summary. All ranks call this together."""
    for name, least in (("steps", 1), ("every", 0)):
        value = getattr(request, name)
        if not isinstance(value, int | np.integer) or not least <= value <= _MOST_STEPS:
            raise InputError(f"{name} must be a whole number from {least} to 10⁹, not {value!r}.")
    if not all(isinstance(at, int | np.integer) and 0 < at <= request.steps for at in request.at):
        raise InputError(f"--at takes whole numbers of steps from 1 to {request.steps}.")
    cycles = comm.on_root(lambda: _cycles_of(request))
    experiment = load_on_all(request.run.config, request.overrides, comm, load)
    settings = replace(experiment.forecast or ForecastSettings(), leads=())
    inputs = read_for_job(replace(experiment, forecast=settings), comm)
    comm.on_root(lambda: request.output.protect(inputs.paths))
    comm.on_root(lambda: request.output.require_free(request.overwrite))
    job = Assimilation(inputs, Timers(comm), request.output)
    recorder = Recorder(job, request.run)
    checkpoint, damage = resume.restore(job, recorder, request.run, to_forecast=True)
    if job.state.cycles != cycles:
        raise InputError(
            f"{request.run.path} has no sound checkpoint of its last cycle"
            f"{''.join(f': {text}' for text in damage[:1])}. Run it again with --resume."
        )
    outlook = _Outlook(job, settings, request)
    try:
        if job.program:
            comm.on_root(lambda: request.output.path.mkdir(parents=True, exist_ok=True))
            require_shared(request.output.path, comm)
            job.program.begin(checkpoint)
        products = outlook.run()
    finally:
        job.close()
    return comm.on_root(lambda: outlook.write(products, inputs.warnings))


def _cycles_of(request: Request) -> int:
    """Those of the run. It refuses a request that does not suit that."""
    summary, run, output = read_summary(request.run), request.run.path, request.output.path
    if "cycles" not in summary or "model" not in summary or not request.run.all_checkpoints():
        raise InputError(f"{run} holds no run with a checkpoint. Give a folder of 'hpcpf run'.")
    if output.exists() and os.path.samefile(output, run):
        raise InputError(f"the forecast would replace the run in {run}. Choose another with -o.")
    overrides = request.overrides
    keys = overrides if isinstance(overrides, Mapping) else dict(map(parse_override, overrides))
    for key in keys:
        if str(key).lower().partition(".")[0] not in ("forecast", "forcing"):
            raise InputError(
                f"a forecast goes on with the run's own {key}. Set only keys of [forecast] and "
                "[forcing]."
            )
    return int(summary["cycles"])


class _Outlook:
    def __init__(self, job: Assimilation, settings: ForecastSettings, request: Request) -> None:
        self.job, self.settings, self.request = job, settings, request
        self.experiment, self.comm, state = job.experiment, job.timers.comm, job.state
        self.stations = Stations.of(job.feed, self.experiment, state.cycles)
        self.chosen = self.stations.lasting()
        own = job.engine.setup.own_likelihood
        if own and not own[0].has("observe"):  # then nothing predicts them
            self.chosen = self.chosen[:0]
        self.thresholds = settings.thresholds_of(
            self.stations.variables, self.experiment.layout.variables
        )
        self.warnings: list[str] = []
        self.leads, self.resets = self._times()
        self.width = MOMENTS + len(settings.quantiles) + len(next(iter(self.thresholds.values())))
        self.comm.on_root(self._require_memory)
        self.comm.together(self._require_forcing)

    def run(self) -> Products | None:
        """The root gets them."""
        job, layout, stations = self.job, self.experiment.layout, self.stations
        branch, of_states, of_stations = Branch.of(job, job.state.step), [], []
        batch = stations.batch(job.feed, self.experiment, self.chosen)
        names = [stations.variables[kind] for kind in stations.kinds[self.chosen]]
        by_station = self._summary(np.arange(len(names)), names)
        by_element = self._summary(
            layout.layer_fields[layout.split(np.arange(layout.state_size))[0]], layout.variables
        )
        for lead in self.leads:
            steps = range(branch.step + 1, job.state.step + lead + 1)
            cycle = branch.advance(job.state.cycles + 1, steps, self.resets)
            self.warnings += [text for text in cycle.warnings if text not in self.warnings]
            of_states.append(predicting.of_state(branch, by_element, self.width))
            if names:
                with_error = self.settings.with_error
                found = predicting.of_observations(
                    branch, batch, with_error, by_station, self.width
                )
                if found is not None and self._accumulates and branch.step not in self.resets:
                    found[:] = np.nan  # which would be the total of part of a period
                of_stations.append(found)
        job.timers.wait()
        if not self.comm.is_root:
            return None
        return Products(
            self.experiment,
            dating_of(self.experiment, job.inputs.timetable),
            job.state.step,
            np.array(self.leads),
            np.array(self.settings.quantiles),
            self.thresholds,
            np.array(of_states),
            np.reshape(of_stations, (len(self.leads), len(names), self.width)),  # type: ignore[arg-type]
            [stations.labels[k] for k in self.chosen],
            names,
            stations.offsets[self.chosen],
            self._recent(),
        )

    def write(self, products: Products | None, of_inputs: list[str]) -> dict[str, Any]:
        assert products is not None
        folder, experiment = self.request.output, self.experiment
        if self.job.program:
            remove_tree(folder.workspace)
        folder.clear(self.request.overwrite)
        write_text(folder.config, experiment.to_toml())
        products.write(folder)
        if any("after the last cycle" in text for text in of_inputs):
            self.warnings.append(
                "there are observations after the run's last analysis, which this forecast does "
                "not use. To use them, first go on with 'hpcpf run' and --resume"
            )
        summary = {
            "format_version": FORMAT_VERSION,
            "hpcpf_version": __version__,
            "run": str(self.request.run.path.absolute()),
            "model": experiment.model_name,
            "filter": experiment.filter_name,
            "particles": experiment.ensemble.size,
            "steps": self.request.steps,
            "issued": products.when(0),
            "until": products.when(self.request.steps),
            "warnings": self.warnings[:100],
        }
        write_summary(folder, summary)
        return summary

    def _summary(self, kinds: Indices, names: Any) -> predicting.Summary:
        """For items of which each is of one of the variables with these `names`."""
        levels = np.array(self.settings.quantiles)
        thresholds = np.array([self.thresholds[name] for name in names])

        def summary(items: Indices, of: Predictive, mean: Array, rng: np.random.Generator) -> Array:
            chances = of.chances(thresholds[kinds[items]])
            return np.column_stack([mean, of.spread, of.quantiles(levels), chances])

        return summary

    def _times(self) -> tuple[list[int], Sequence[int]]:
        """The leads that are written, and the steps at which observations are expected."""
        request, state, timetable = self.request, self.job.state, self.job.inputs.timetable
        if request.at:
            leads = sorted({*request.at, request.steps})
            return leads, [state.reported_step, *(state.step + lead for lead in request.at)]
        gaps = np.array([self.experiment.observations.every])
        if timetable:
            gaps = np.diff(np.union1d(0, timetable.reports[timetable.reports <= state.step]))
        spacing = int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 1
        resets = range(state.reported_step, state.step + request.steps + 1, spacing)
        is_small = not self.experiment.prior and self.experiment.layout.state_size <= _SMALL_STATE
        every = request.every or (1 if is_small and not self._accumulates else spacing)
        if request.steps // (min(every, spacing) if self._accumulates else every) > _MOST_TIMES:
            raise InputError(
                f"the forecast would have over {_MOST_TIMES:,} times. Lower --steps, or raise "
                "--every."
            )
        regular = {*range(every, request.steps, every), request.steps}
        if not self._accumulates:
            return sorted(regular), resets
        reports = {step - state.step for step in resets if step > state.step}
        if (
            not reports
            or state.step - state.reported_step >= spacing
            or (gaps[1:][-6:] != spacing).any()
        ):
            self.warnings.append(
                f"the model's accumulators are taken to be reported every {spacing} steps from the "
                "last report on, which may not be meant here. Name the coming reports' steps with "
                "--at"
            )
        return sorted(reports | (regular if request.every else {request.steps})), resets

    @property
    def _accumulates(self) -> bool:
        return bool(getattr(self.experiment.model, "accumulators", ()))

    def _recent(self) -> Array:
        """The stations' last observations, as `Products.recent` has them."""
        if not (timetable := self.job.inputs.timetable):
            return np.empty((0, 3))
        stations, first = self.stations, self.job.state.step - 2 * self.request.steps
        times = np.unique(stations.steps)[-14:]
        late = stations.steps >= times.min(initial=first)
        rows = np.flatnonzero(late & np.isin(stations.numbers, self.chosen))
        numbers = np.searchsorted(self.chosen, stations.numbers[rows])
        stated = (
            self.experiment.time_at(stations.steps[rows]) - stations.offsets[self.chosen][numbers]
        )
        return np.column_stack([numbers, stated, timetable.given.values[rows]])

    def _require_memory(self) -> None:
        items = self.experiment.layout.state_size + len(self.chosen)
        if (needed := 24 * len(self.leads) * items * self.width) > available_memory(1):
            raise InputError(
                f"the forecast's {len(self.leads):,} times need about {in_units(needed)} of "
                "memory. Raise --every, or name fewer forecast.quantiles."
            )

    def _require_forcing(self) -> None:
        """One step of this rank's particles shows what a Python model reads."""
        experiment, state, contexts = self.experiment, self.job.state, self.experiment.contexts
        if not (known := contexts.forcing):
            return
        known.cures = (
            "bring the run up to date, with a blank row for a day with no reading",
            "lower --steps",
        )
        if len(known.perturbations) != state.ensemble.forcing_noise.shape[1]:
            raise InputError(
                "a forecast goes on with the run's own noise on the forcing. Change its size, and "
                "not which variables have any."
            )
        if simulator := experiment.simulator():
            trial = state.ensemble.copy()
            with np.errstate(all="ignore"):
                simulator.stepper(members_of(trial), experiment.seed, ())(
                    trial.states, state.step + 1
                )
        ahead = Forcing(known.settings, known.series, known.dt, experiment.time_at(state.step))
        ahead.cures = known.cures
        read = None if experiment.prior else sorted(contexts.forcing_read)
        self.warnings += ahead.check(read, self.request.steps)
