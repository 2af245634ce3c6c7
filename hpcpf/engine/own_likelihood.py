"""Observations whose law the model gives, by its `log_likelihood` and `observe`.

A filter meets them in one of two forms. One that only weighs gets an operator whose results are the
log-likelihoods. Any other, and the scores, get the mean of some random observations of each state,
with Gaussian errors of those observations' variance.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hpcpf.diagnostics.scores import predicted_moments
from hpcpf.engine.batch import Batch
from hpcpf.engine.stage import Analysis, Stage
from hpcpf.errors import InputError, RunError
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.adapter import UserModel
from hpcpf.models.context import Context, Contexts, Members
from hpcpf.observations.batch import Observations, Observer
from hpcpf.observations.general import GeneralErrors, KnownLikelihood
from hpcpf.observations.laws import OfModel
from hpcpf.observations.likelihood import Likelihood
from hpcpf.observations.network import Network
from hpcpf.observations.operators import Operator
from hpcpf.observations.points import Points, Reports

#: A filter gets the mean of so many draws. What is left of their noise counts as the state's, and
#: is taken from the errors' variance.
DRAWS = 16
#: No error is below this part of the observed value, or of the draws' spread.
_FINEST = 1e-3


@dataclass(frozen=True)
class Observing:
    """Who is observed, and when."""

    model: UserModel
    contexts: Contexts
    #: this rank's particles as they are when it is called
    members: Callable[[], Members]
    step: int
    seed: int


class Modelled:
    """Some `given` observations, whose errors have the law `OfModel` in some sets or in all."""

    def __init__(
        self, given: Observations, observing: Observing, names: Callable[[], list[str]] | None
    ) -> None:
        self.given, self.observing, self._names = given, observing, names
        self._errors = cast(GeneralErrors, given.observer.errors)
        self._plan = given.observer.derived("modelled", lambda: _Plan.of(given.observer))

    @classmethod
    def of(cls, batch: Batch, observing: Observing) -> "Modelled":
        return cls(
            batch.observations, observing, (lambda: batch.variables) if batch.origin else None
        )

    def subset(self, kept: Mask) -> "Modelled":
        return Modelled(self.given.subset(kept), self.observing, self._names_of(kept))

    def as_likelihood(self) -> Observations:
        operator = _ByModel(_same, None, self._sample_likelihoods, None, True, True, self, 0)
        return Observations(self._observer(operator, self._plan.known), self._plan.zeros)

    def as_draws(self, count: int, std: Array) -> Observations:
        limits = np.array([law.limit for law in self._errors.laws])[self._errors.sets]
        observer = self._observer(self.mean_of_draws(count), Likelihood(std))
        return Observations(observer, np.maximum(self.given.values, limits))

    def mean_of_draws(self, count: int) -> Operator:
        def sample(states: Array, network: Network) -> Array:
            return np.asarray(self.draws(states, count).mean(axis=0))

        return _ByModel(_same, sample=sample, by_particle=True, source=self, draws=count)

    def log_likelihoods(self, states: Array) -> Array:
        """A row for each state, and a column for each observation."""
        plan, model, reports = self._plan, self.observing.model, self._reports()
        with model.labelled:
            parts = [
                model.of_observations("log_likelihood", states[rows], reports, at)
                for rows, at in self._blocks(states, "likelihood")
            ]
        terms = parts[0] if len(parts) == 1 else np.vstack([np.empty((0, len(reports))), *parts])
        if not terms.max(initial=-np.inf) < np.inf:
            raise self._unsound(
                "log_likelihood", ~(terms < np.inf), "Return -inf for what is impossible"
            )
        if plan.log_floors is not None:
            terms = np.logaddexp(terms, plan.log_floors)
        if plan.own is None:
            return terms
        whole, others = np.empty((len(states), len(plan.own))), self.given.subset(~plan.own)
        errors = cast(GeneralErrors, others.observer.errors)
        predicted = others.observer.predict(np.ascontiguousarray(states))
        whole[:, plan.own] = terms
        whole[:, ~plan.own] = errors.log_densities(others.values, predicted, slice(None))
        return whole

    def draws(self, states: Array, count: int) -> Array:
        """Random observations, with axes for the draws, the states and the observations."""
        plan, model, reports = self._plan, self.observing.model, self._reports()
        draws = np.empty((count, len(states), len(self.given)))
        own = slice(None) if plan.own is None else plan.own
        others = None if plan.own is None else self.given.subset(~plan.own).observer
        for rows, at in self._blocks(states, "observations"):
            for draw in draws[:, rows]:
                draw[:, own] = found = model.of_observations("observe", states[rows], reports, at)
                if not np.isfinite(found).all():
                    raise self._unsound(
                        "observe", ~np.isfinite(found), "Make it cope with any state"
                    )
                if others and plan.own is not None:
                    draw[:, ~plan.own] = others.errors.draw(others.predict(states[rows]), at.rng)
        return draws

    def _sample_likelihoods(self, states: Array, network: Network) -> Array:
        return self.log_likelihoods(states)

    def _observer(self, operator: Operator, errors: Likelihood) -> Observer:
        return self.given.observer.with_operator(operator, errors)

    def _reports(self) -> Reports:
        own, values = self._plan.own, self.given.values
        if own is None:
            return Reports(self._plan.points, values, self._names)
        return Reports(self._plan.points, values[own], self._names_of(own))

    def _names_of(self, kept: Mask) -> Callable[[], list[str]] | None:
        names = self._names
        return names and (lambda: np.array(names())[kept].tolist())

    def _blocks(self, states: Array, purpose: str) -> Iterator[tuple[slice, Context]]:
        observing = self.observing
        members = observing.members()
        if not len(self._plan.points):
            return iter(())
        if len(states) != len(members.numbers):
            if observing.contexts.tells_particles_apart:
                raise InputError(
                    "the filter asks for the likelihood of some states alone, and the model's "
                    "own depends on each particle's parameters or forcing. Pass all of "
                    "ensemble.states at once."
                )
            members = Members(range(len(states)))
        return observing.contexts.blocks(members, observing.step, observing.seed, purpose)

    def _unsound(self, method: str, wrong: Mask, cure: str) -> RunError:
        contexts, reports = self.observing.contexts, self._reports()
        k, time = wrong.any(axis=0).argmax(), contexts.start + self.observing.step * contexts.dt
        value = f" = {reports.values[k]:g}" if np.isfinite(reports.values[k]) else ""
        return RunError(
            f"{self.observing.model.name}.{method} gave NaN or infinity for the observation "
            f"{reports.variables[k]}{value} at time {time:g}. {cure}."
        )


@dataclass(frozen=True)
class _Plan:
    """What lasts while the network does."""

    #: the observations that are the model's, unless all are, and where those lie
    own: Mask | None
    points: Points
    log_floors: Array | None
    known: KnownLikelihood
    zeros: Array

    @classmethod
    def of(cls, observer: Observer) -> "_Plan":
        errors, network = cast(GeneralErrors, observer.errors), observer.network
        own = np.array([isinstance(law, OfModel) for law in errors.laws])[errors.sets]
        logs = np.array([math.log(law.floor) if law.floor else -np.inf for law in errors.laws])
        return cls(
            None if own.all() else own,
            Points(network if own.all() else network.subset(own)),
            logs[errors.sets[own]] if (logs > -np.inf).any() else None,
            KnownLikelihood(errors.laws, errors.sets, np.ones(len(own))),
            np.zeros(len(own)),
        )


@dataclass(frozen=True)
class _ByModel(Operator):
    source: Modelled | None = None
    #: how many its results are the mean of, unless it `gives_likelihood`
    draws: int = 0

    def subset(self, kept: Mask, network: Network) -> Operator:
        if self.sample is None or self.source is None:  # the state carries its results
            return self
        source = self.source.subset(kept)
        return (
            source.mean_of_draws(self.draws)
            if self.draws
            else source.as_likelihood().observer.operator
        )


def _same(values: Array) -> Array:
    return values


def _source(observations: Observations) -> Modelled:
    return cast(Modelled, cast(_ByModel, observations.observer.operator).source)


class SimulatedObservations(Stage[None]):
    """Hands on the form with draws. For the scores alone, one draw of each state is enough."""

    phase = "scores"

    def __init__(self, for_filter: bool) -> None:
        self.count = DRAWS if for_filter else 1

    def applies(self, analysis: Analysis) -> bool:
        return len(analysis.batch.observations) > 0

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        batch, ensemble, domain = analysis.batch, analysis.ensemble, analysis.cycle.domain
        source, observer = _source(batch.observations), batch.observations.observer
        variances = np.maximum((_FINEST * source.given.values) ** 2, 1e-100)
        if self.count > 1:

            def of_draws(moment: Callable[..., Array]) -> Array:
                def sample(states: Array, network: Network) -> Array:
                    return moment(source.draws(states, self.count), axis=0)

                operator = Operator(_same, sample=sample, by_particle=True)
                return predicted_moments(ensemble, replace(observer, operator=operator), domain)

            variances = np.maximum(variances, _FINEST**2 * of_draws(np.mean)[:, 1])
            variances = np.maximum(variances, of_draws(np.var)[:, 0])
        drawn = source.as_draws(self.count, np.sqrt(variances))
        cycle = replace(analysis.cycle, observations=drawn.subset(~batch.withheld))
        return replace(analysis, batch=batch.with_observations(drawn), cycle=cycle), None


class LikelihoodForFilter(Stage[None]):
    """Goes back to the other form, for the observations that have passed."""

    def applies(self, analysis: Analysis) -> bool:
        observations = analysis.cycle.observations
        return len(observations) > 0 and not observations.observer.operator.gives_likelihood

    def before(self, analysis: Analysis) -> tuple[Analysis, None]:
        observations = _source(analysis.cycle.observations).as_likelihood()
        return replace(analysis, cycle=replace(analysis.cycle, observations=observations)), None
