"""What the fitted model gives by itself, with no assimilation, at the observations."""

import numpy as np

from hpcpf.cycling.forecasts import predicting
from hpcpf.cycling.forecasts.branch import OPEN_LOOP, Branch
from hpcpf.cycling.forecasts.stations import Stations
from hpcpf.diagnostics.predictive import Predictive
from hpcpf.diagnostics.verification import LEVELS
from hpcpf.fitting.likelihoods import Likelihoods
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.settings.random_models import has
from hpcpf.storage.arrays import Labelled

#: It takes so many draws of the parameters, and from the ensemble of each so many quantiles.
_DRAWS, _SPREAD = 20, (np.arange(40) + 0.5) / 40
_MOST_STATIONS = 6


def simulations(likelihoods: Likelihoods, draws: Array) -> dict[str, Labelled]:
    """Quantiles at the stations that report most. There are none if nothing can draw those."""
    experiment, record = likelihoods.experiment, likelihoods.record
    if experiment.observations.by_model and not has(experiment.model, "observe"):
        return {}
    stations = Stations.of(record.source, experiment, likelihoods.cycles)
    counts = np.bincount(stations.numbers)
    busiest = np.flatnonzero(counts >= counts.max() / 2)
    chosen = busiest[:: -(-len(busiest) // _MOST_STATIONS)]
    wanted = np.isin(stations.numbers, chosen)
    draws = draws[:: -(-len(draws) // (3 if experiment.prior else _DRAWS))]

    def task(k: int, out: Array) -> None:
        likelihoods.filter.start_at(draws[k], likelihoods.seed_of(k) + 1)
        job, first, found = likelihoods.filter.job, 0, []
        branch = Branch.of(job, OPEN_LOOP)
        for number in range(1, likelihoods.cycles + 1):
            batch = job.feed.batch(number)
            own, first = (
                np.flatnonzero(wanted[first : first + len(batch.withheld)]),
                first + len(batch.withheld),
            )
            with branch.through(number, batch.subset(own)) as (seen, _):
                if len(own):
                    found.append(
                        predicting.of_observations(branch, seen, True, _spread, len(_SPREAD))
                    )
        if job.timers.comm.is_root:
            out[:] = np.vstack(found).ravel()  # type: ignore[arg-type]

    each = likelihoods.map(task, draws, int(wanted.sum()) * len(_SPREAD), counted=False)
    if not len(each := each[np.isfinite(each).all(axis=1)]):
        return {}
    pooled = np.hstack(list(each.reshape(len(each), -1, len(_SPREAD))))
    values = np.concatenate(
        [record.batch(k + 1).observations.values for k in range(likelihoods.cycles)]
    )
    times = experiment.time_at(stations.steps) - stations.offsets[stations.numbers]
    along = ("observation",)
    return {
        "station": Labelled(("station",), np.array(stations.labels, object)[chosen], "its name"),
        "quantile": Labelled(("quantile",), LEVELS, "level of a quantile"),
        "time": Labelled(along, times[wanted], "time, as its file has it"),
        "station_number": Labelled(along, chosen.searchsorted(stations.numbers[wanted]), "from 0"),
        "observed": Labelled(along, values[wanted], "the observed value"),
        "simulated": Labelled(
            (*along, "quantile"), np.quantile(pooled, LEVELS, axis=1).T, "with its error"
        ),
    }


def _spread(items: Indices, of: Predictive, mean: Array, rng: np.random.Generator) -> Array:
    return of.quantiles(_SPREAD)
