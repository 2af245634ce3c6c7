"""Predictions of observations, carried as further elements of the state.

Each lies at its observation's place, and H picks it. So every filter resamples and updates it with
the state. That serves predictions that the user has supplied, those of an earlier step of the
window, and those that a filter could not make from single values of the state.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcpf.engine.batch import Batch
from hpcpf.engine.extension import extended, own_new_elements, shorten
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain, Transposition
from hpcpf.errors import InputError
from hpcpf.filters.base import Filter
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.features import MET_BY_PREDICTIONS, Feature
from hpcpf.filters.needs import Need
from hpcpf.geometry.layout import Field
from hpcpf.geometry.levels import Levels
from hpcpf.geometry.stations import Stations
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.models.dynamics import Dynamics
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.likelihood import IMPOSSIBLE, Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import OPERATORS, MixedOperator, Operator
from hpcpf.observations.shares import sampled_rows

#: A log-likelihood this far below the best is lost in its rounding.
_NEGLIGIBLE = 40.0


def carrying(network: Network, carried: Mask, variables: list[str]) -> tuple[Network, Indices]:
    """The network for a state that goes on with the `carried` observations' predictions.

    `variables` has what each observation is of. Also returns the one behind each new element.
    """
    layout, names = network.layout, np.array(variables, object)
    measure = network.measure
    heights = network.heights(network.element_heights()) if layout.has_levels else None
    groups = {
        name: np.flatnonzero(carried & (names == name)) for name in dict.fromkeys(names[carried])
    }
    fields = [
        Field(
            f"observed {name}, from {layout.state_size}",
            Stations(network.places[rows], layout.space, layout.names, layout.state_size),
            {"observation": len(rows)},
            levels=None if heights is None else Levels(None, {measure: heights[None, rows]}),
            observed=name,
        )
        for name, rows in groups.items()
    ]
    items, old = np.concatenate([np.empty(0, np.int64), *groups.values()]), network.stencils
    elements, weights = old.elements.copy(), old.weights.copy()
    elements[items] = layout.state_size + np.arange(len(items))[:, None]
    weights[items] = np.eye(weights.shape[1])[0]
    stencils = replace(old, elements=elements, weights=weights, reach=old.reach * ~carried)
    stencils = replace(stencils, heights=old.heights if heights is None else heights)
    return replace(network, layout=layout.extended(fields), stencils=stencils.pruned()), items


@dataclass(frozen=True)
class CarriedPredictions:
    """Those that the state cannot give at the analysis. They are appended to its rows."""

    batch: Batch
    #: why there are any
    feature: Feature
    #: the batch's observations as they read the longer state
    observations: Observations
    #: the observation behind each further element
    items: Indices

    @classmethod
    def for_batch(cls, batch: Batch, last_step: int) -> "CarriedPredictions | None":
        """If there are any, the results of `predict` operators are carried too."""
        plain = batch.observations.observer
        if batch.steps is not None:
            feature, carried = Feature.WINDOW, batch.steps < last_step
            operator = plain.operator.pointwise()
        elif (supplied := batch.supplied) is not None:
            feature, carried = Feature.SUPPLIED, ~np.isnan(supplied[:, 0])
            operator = _identity_for(carried, plain.operator.pointwise(), plain.network)
        else:
            return None
        carried |= plain.operator.reads_whole_states(plain.network)
        network, items = carrying(plain.network, carried, batch.variables)
        observer = Observer(network, operator, plain.errors, plain.scopes)
        return cls(batch, feature, Observations(observer, batch.observations.values), items)

    def forecast(self, ensemble: Ensemble, cycle: Cycle, dynamics: Dynamics) -> None:
        """Take the cycle's steps, sample each observation at its own, and lengthen the states.

        The forecast stops only for those that read more than the forecaster traces on its way.
        """
        assert self.batch.steps is not None
        steps, done = self.batch.steps[self.items], cycle.steps.start
        forecaster, observer = cycle.require_forecaster(), self.batch.observations.observer
        stencils = observer.network.stencils
        passed = (np.isin(stencils.elements, forecaster.traced) | (stencils.weights == 0)).all(1)
        passed &= ~observer.operator.reads_whole_states(observer.network)
        stops = np.union1d(steps[~passed[self.items] | (steps < done)], [cycle.last_step])
        predictions = np.zeros((len(ensemble.mine), len(self.items)))
        with ensemble.accompanied_by(predictions):
            for stop in stops.tolist():
                for name in dynamics.norm_names(steered=False):  # those of the last step count
                    cycle.scores.pop(name, None)
                if leg := range(done, stop + 1):
                    within = np.unique(steps[(done <= steps) & (steps < stop)])
                    traced = forecaster.trace(ensemble, cycle, dynamics, leg, within)
                    for k, step in enumerate(within):
                        then = forecaster.traced, traced[:, k]
                        self._sample(ensemble, steps == step, predictions, then)
                self._sample(ensemble, steps == stop, predictions)
                done = stop + 1
        ensemble.states = np.hstack([ensemble.states, predictions])

    def supply(self, ensemble: Ensemble) -> None:
        """Lengthen the states by the user's predictions."""
        supplied, origin = self.batch.supplied, self.batch.origin
        assert supplied is not None
        assert origin is not None
        if supplied.shape[1] != ensemble.size:
            raise InputError(
                f"{origin[0].origin} has predictions of {supplied.shape[1]} members, and the prior "
                f"has {ensemble.size}. Check observations.predicted, or the columns predicted_1 "
                "and on."
            )
        predictions = supplied[self.items, ensemble.mine.start : ensemble.mine.stop].T.copy()
        self._sample(ensemble, np.isnan(supplied[self.items, 0]), predictions)
        ensemble.states = np.hstack([ensemble.states, predictions])

    def _sample(
        self,
        ensemble: Ensemble,
        wanted: Mask,
        predictions: Array,
        then: tuple[Indices, Array] | None = None,
    ) -> None:
        """Fill the `wanted` ones of the further elements from the states as they are now.

        Or from some elements as they were `then`, which are all that those observations read.
        """
        observer = self.batch.observations.observer
        kept = np.zeros(observer.count, bool)
        kept[self.items[wanted]] = True
        if kept.any():
            network = observer.network.subset(kept)
            some = replace(observer, network=network, operator=observer.operator.of(network))
            slots = np.searchsorted(np.flatnonzero(kept), self.items[wanted])
            if then:
                states = np.zeros((len(ensemble.mine), ensemble.state_size))
                states[:, then[0]] = then[1]
                predictions[:, wanted] = some.sample(states)[:, slots]
            else:
                predictions[:, wanted] = ensemble.evaluate(some.sample)[:, slots]


def _identity_for(supplied: Mask, operator: Operator, network: Network) -> Operator:
    """Supplied predictions are h(x) already, so the operator serves only the other sets."""
    if operator.linear or supplied.all():
        return OPERATORS["identity"]
    sets = network.stencils.sets
    parts = [operator] * (sets.max() + 1)
    if isinstance(operator, MixedOperator):
        parts = list(operator.parts)
    for number in np.unique(sets[supplied]):
        if not (supplied[sets == number].all() or parts[number].linear):
            raise InputError(
                "some files of a set of observations have the columns predicted_1 and on, and "
                "others need its operator. Make them two [[observations.sets]]."
            )
        parts[number] = OPERATORS["identity"]
    return MixedOperator.mixing(tuple(parts), sets)


class Predictions(Stage[None]):
    """Gives the `CarriedPredictions` tiles of their own, and drops them after the analysis."""

    def applies(self, analysis: Analysis) -> bool:
        return analysis.cycle.layout.state_size > analysis.cycle.domain.tiling.size

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        cycle = analysis.cycle
        return extended(analysis, cycle.domain.extended(cycle.layout), cycle.observations), None

    def after(self, analysis: Analysis, result: None) -> None:
        shorten(analysis)


@dataclass(frozen=True)
class _Carrier:
    """The longer state of `PredictionsForFilter`, which lasts while the network does."""

    observer: Observer
    domain: Domain
    #: from rows of all observations to this rank's new elements
    moves: Transposition


class PredictionsForFilter(Stage[None]):
    """For a filter that takes each observation as a function of one value, with its own error.

    The results of a `predict` operator become such values. So do all predictions if the errors are
    correlated, after those and the observations have been whitened.
    """

    @staticmethod
    def may_help(method: Filter) -> bool:
        return bool(MET_BY_PREDICTIONS & set(method.all_needs))

    def applies(self, analysis: Analysis) -> bool:
        observer = analysis.cycle.observations.observer
        if not observer.count:
            return False
        if observer.operator.sample and Need.POINTWISE_OPERATOR in analysis.method.all_needs:
            return True
        return self._whitens(analysis)

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        cycle, whitens = analysis.cycle, self._whitens(analysis)
        observer, values = cycle.observations.observer, cycle.observations.values
        carrier = observer.derived("carrier", lambda: self._carrier(cycle, whitens))
        rows = sampled_rows(analysis.ensemble, observer, cycle.domain)
        if whitens:
            rows = observer.errors.whiten(observer.operator.function(rows))
            errors, constant = observer.errors, observer.errors.log_constant
            analysis.findings.log_whitening = (
                None if constant is None else constant - len(values) * errors.whitened_constant
            )
            carried = Observations(carrier.observer, observer.errors.whiten(values[None])[0])
        else:
            carried = Observations(carrier.observer.with_errors(observer.errors), values)
        columns = carrier.moves.to_columns(rows)
        if observer.operator.gives_likelihood:  # which the filter will add up like any values
            best = np.maximum(columns.max(axis=1, keepdims=True), IMPOSSIBLE)
            columns = np.maximum(columns, best - _NEGLIGIBLE)
        analysis.ensemble.append(carrier.domain, columns)
        return extended(analysis, carrier.domain, carried), None

    def after(self, analysis: Analysis, result: None) -> None:
        shorten(analysis)

    def _whitens(self, analysis: Analysis) -> bool:
        independent = analysis.cycle.observations.observer.errors.independent
        return Need.INDEPENDENT_ERRORS in analysis.method.all_needs and not independent

    def _carrier(self, cycle: Cycle, whitens: bool) -> _Carrier:
        plain, layout, comm = cycle.observations.observer, cycle.layout, cycle.domain.comm
        if whitens:
            carried = np.ones(plain.count, bool)
            operator, errors = OPERATORS["identity"], Likelihood(np.ones(plain.count))
        else:
            carried = plain.operator.reads_whole_states(plain.network)
            operator, errors = plain.operator.pointwise(), plain.errors
        names = [field.observed or field.name for field in layout]
        fields = layout.layer_fields[layout.split(plain.network.elements[:, 0])[0]]
        network, items = carrying(plain.network, carried, [names[k] for k in fields])
        domain = cycle.domain.extended(network.layout)
        counts = domain.counts - cycle.domain.counts
        wanted = np.split(
            comm.allgather(items[own_new_elements(domain)], counts), counts.cumsum()[:-1]
        )
        moves = Transposition(comm, domain.particles, wanted)
        return _Carrier(Observer(network, operator, errors, plain.scopes), domain, moves)
