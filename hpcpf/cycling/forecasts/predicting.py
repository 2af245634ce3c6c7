"""What a branch says of observations, and of its own state. All ranks call every function."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcpf.cycling.forecasts.branch import Branch
from hpcpf.cycling.forecasts.stations import variables_of
from hpcpf.diagnostics.predictive import Predictive
from hpcpf.engine.batch import Batch
from hpcpf.engine.own_likelihood import Modelled, Observing
from hpcpf.ensemble.transposition import Decomposition
from hpcpf.filters.forecaster import members_of
from hpcpf.formats.directions import beside
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.tiles import tile_sequence
from hpcpf.kernels.arrays import Array, Indices
from hpcpf.numerics.random import Stream
from hpcpf.observations.batch import Observations
from hpcpf.observations.general import GeneralErrors
from hpcpf.observations.laws import Law, OfModel

#: A model's own observation without its error is the mean of so many draws.
_DRAWS = 64

#: Gives a row for each of some items, from their numbers, their distribution and its mean, and a
#: generator of their own.
Summary = Callable[[Indices, Predictive, Array, np.random.Generator], Array]


def of_observations(
    branch: Branch, batch: Batch, with_error: bool, summary: Summary, width: int
) -> Array | None:
    """On the root, the `summary` of each predicted observation. A mean has no drawn error in it."""
    experiment, observations = branch.job.experiment, batch.observations
    laws = [each.law for each in experiment.observations.each]
    sets, limits = observations.observer.network.stencils.sets, limits_of(batch, laws)
    periods, weights = periods_of(batch, experiment.layout), branch.ensemble.weights
    errors = _absolute_errors(observations, laws)
    scales, biases = (
        _as_estimated(branch, batch) if with_error else (np.ones(len(sets)), np.zeros(len(sets)))
    )

    def of_tile(items: Indices, columns: Array, rng: np.random.Generator) -> Array:
        columns = unwrapped(
            columns + biases[items, None], weights, periods[items], observations.values[items]
        )
        mean = (np.maximum(columns, limits[items, None]) * weights).sum(axis=1)
        for number, law in enumerate(laws):
            own = sets[items] == number
            if with_error and own.any() and not isinstance(law, OfModel):
                columns[own] = _reported(
                    law, columns[own], errors[items[own], None], scales[items[own], None], rng
                )
        predictive = Predictive(np.maximum(columns, limits[items, None]), weights)
        return summary(items, predictive, mean, rng)

    return _by_tiles(branch, _predicted(branch, batch, with_error), of_tile, width)


def of_state(branch: Branch, summary: Summary, width: int) -> Array | None:
    """The same for each element."""
    layout, weights = branch.job.experiment.layout, branch.ensemble.weights
    periods = periods_of_state(layout)

    def of_tile(items: Indices, columns: Array, rng: np.random.Generator) -> Array:
        predictive = Predictive(unwrapped(columns, weights, periods[items]), weights)
        return summary(items, predictive, predictive.mean, rng)

    return _by_tiles(branch, branch.ensemble.states, of_tile, width)


def limits_of(batch: Batch, laws: list[Law]) -> Array:
    """What each observation counts as, if it is at or below its detection limit."""
    limits = [math.floor(w.limit) if w.is_count and w.limit >= 0 else w.limit for w in laws]
    return np.array(limits, float)[batch.observations.observer.network.stencils.sets]


def periods_of(batch: Batch, layout: Layout) -> Array:
    """A whole turn for each observation of a direction, and else 0."""
    if not layout.has_directions:
        return np.zeros(len(batch.observations))
    periods = {field.name: field.period for field in layout}
    return np.array([periods.get(name, 0.0) for name in variables_of(batch)])


def periods_of_state(layout: Layout) -> Array:
    return np.repeat([field.period for field in layout], [field.size for field in layout])


def unwrapped(columns: Array, weights: Array, periods: Array, near: Array | None = None) -> Array:
    """With each row of directions gathered round its mean, which lies `near` a value if given."""
    for row in np.flatnonzero(periods):
        period = periods[row]
        turned = (weights * np.exp(2j * np.pi * columns[row] / period)).sum()
        centre = np.angle(turned) * period / (2 * np.pi) % period
        if near is not None and not np.isnan(near[row]):
            centre = beside(centre, near[row], period)
        columns[row] = beside(columns[row], centre, period)
    return columns


def _predicted(branch: Branch, batch: Batch, with_error: bool) -> Array:
    """A row for each of this rank's particles. Only the model's own have their errors yet."""
    ensemble, observer = branch.ensemble, batch.observations.observer
    own = branch.job.engine.setup.own_likelihood
    if not (own and own[0].has("observe")):
        return ensemble.evaluate(observer.predict)
    observing = Observing(*own, partial(members_of, ensemble), branch.step, branch.seed)
    draws = Modelled.of(batch, observing).draws(ensemble.states, 1 if with_error else _DRAWS)
    rows = np.asarray(draws.mean(axis=0))
    assert isinstance(observer.errors, GeneralErrors)
    by_model = np.array([isinstance(law, OfModel) for law in observer.errors.laws])
    if (others := ~by_model[observer.errors.sets]).any():
        rows[:, others] = ensemble.evaluate(batch.observations.subset(others).observer.predict)
    return rows


def _absolute_errors(observations: Observations, laws: list[Law]) -> Array:
    """Without the part that grows with the observed value, which a forecast cannot know."""
    errors, sets = observations.observer.errors, observations.observer.network.stencils.sets
    stated = errors.stated if isinstance(errors, GeneralErrors) else errors.std
    shares = np.array([0.0 if law.is_positive else law.relative for law in laws])[sets]
    limits = np.array([law.limit for law in laws])[sets]
    relative = shares * np.fmax(np.nan_to_num(observations.values), limits)
    return np.asarray(np.sqrt(np.maximum(stated**2 - relative**2, 0.0)))


def _as_estimated(branch: Branch, batch: Batch) -> tuple[Array, Array]:
    """For each observation, the factor on its stated error and its bias."""
    sets = batch.observations.observer.network.stencils.sets
    scales, biases = np.ones(len(sets)), np.zeros(len(sets))
    names = np.array([each.name for each in branch.job.experiment.observations.each], object)
    variables = np.array(variables_of(batch) if branch.errors else (), object)
    for name, variable, scale, bias in branch.errors:
        own = (names[sets] == name) & (variables == variable)
        scales[own], biases[own] = scale, bias
    return scales, biases


def _reported(
    law: Law, predicted: Array, errors: Array, scales: Array, rng: np.random.Generator
) -> Array:
    if law.relative and not law.is_positive:
        errors = np.hypot(errors, law.relative * predicted)
    return law.reported(predicted, scales * errors, rng)


def _by_tiles(
    branch: Branch,
    rows: Array,
    of_tile: Callable[[Indices, Array, np.random.Generator], Array],
    width: int,
) -> Array | None:
    """The tiles and their random numbers do not depend on the ranks."""
    domain, count = branch.job.domain, rows.shape[1]
    moves = domain.derived(
        ("in runs", count),
        lambda: Decomposition(domain.comm, domain.particles, tile_sequence(count)),
    )
    columns, found = moves.to_columns(rows), np.empty((len(moves.items), width))
    stream = Stream(branch.seed, f"forecast's errors at step {branch.step}")
    with np.errstate(all="ignore"):
        for tile, own in zip(moves.tiles.tolist(), moves.slices, strict=True):
            found[own] = of_tile(moves.items[own], columns[own].copy(), stream.generator(tile))
    return moves.collect(found)
