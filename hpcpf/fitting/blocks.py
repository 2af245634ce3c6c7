"""The iterated block filter (Ning and Ionides 2023; Ionides, Ning and Wheeler 2024).

Every parameter becomes a further field of the state, so that a local particle filter copies its
value at each place along with that place. A shared one so gets a copy at each place, and after
each cycle all places' copies are moved to one ensemble mean.

A model takes a shared parameter as one value for each row, so it is given the mean of that row's
copies. Each place then has only a weak hold on its own. Under fit.shared_by_place the model is
given the copies themselves, as in those papers.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.fitting import keys
from hpcpf.fitting.filters import Restartable
from hpcpf.fitting.likelihoods import Likelihoods
from hpcpf.fitting.searches import InOneFilter
from hpcpf.geometry.layout import Field
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.models.adapter import UserModel
from hpcpf.models.priors import Unknowns, reflected
from hpcpf.numerics.random import Stream
from hpcpf.settings.experiment import Experiment


class OfBlocks(InOneFilter):
    """A swarm's member has each parameter's copies at all places."""

    name = "blocks"

    def __init__(self, likelihoods: Likelihoods) -> None:
        super().__init__(likelihoods)
        self.points = likelihoods.experiment.layout.analysed[0].points
        places, unknowns = self.points.size, self.unknowns
        each = [
            np.resize(np.arange(own.start, own.stop), places) for own in unknowns.columns.values()
        ]
        #: for each copy, its value's index in a vector
        self._values = np.concatenate(each)
        self._shared = np.array([not prior.per_place for prior in unknowns.priors.values()])
        priors = {name: replace(prior, per_place=True) for name, prior in unknowns.priors.items()}
        self._copies = Unknowns(priors, places, reflect=True)

    def swarms(self, starts: Array) -> Array:
        return starts[:, None, self._values].repeat(self.likelihoods.tally.particles, axis=1)

    def means(self, swarms: Array) -> Array:
        return self.vectors(swarms.mean(axis=1))

    def vectors(self, copies: Array) -> Array:
        """From a row of copies for each."""
        fields = copies.reshape(len(copies), len(self._shared), self.points.size).swapaxes(0, 1)
        pairs = zip(fields, self._shared, strict=True)
        return np.hstack(
            [own.mean(axis=1, keepdims=True) if shared else own for own, shared in pairs]
        )

    def for_model(self, copies: Array) -> dict[str, Array]:
        """The parameters, from a row of copies for each particle."""
        if self.likelihoods.plan.settings.shared_by_place:
            return self._copies.named(self._copies.values(copies))
        return self.unknowns.named(self.unknowns.values(self.vectors(copies)))

    def _filter(
        self, swarm: Array, mean: Array, first: Array, later: Array, seed: int
    ) -> tuple[Array, float]:
        plain, longer, stream = self.likelihoods.filter, self._longer, Stream(seed, "walk")
        size, width = plain.base.layout.state_size, swarm.shape[1]
        limits = self.unknowns.limits[:, self._values]
        swarm = reflected(
            swarm + first[self._values] * stream.normal(0, range(len(swarm)), width), limits
        )
        experiment = plain.experiment_at(mean, seed, list(self.unknowns.priors))
        plain.start(experiment, self.unknowns.values(self.vectors(swarm)))
        state = plain.job.state
        rows = swarm[state.ensemble.mine.start : state.ensemble.mine.stop]
        longer.job.restart(keys.changed(longer.base, seed=seed), longer.record, None)
        ensemble = longer.job.state.ensemble
        ensemble.states = np.hstack([state.ensemble.states, rows])
        ensemble.forcing_noise, total = state.ensemble.forcing_noise, 0.0
        variances = np.zeros(width)
        for number in range(1, self.likelihoods.cycles + 1):
            noise = later[self._values] * stream.normal(number, ensemble.mine, width)
            ensemble.states[:, size:] = reflected(ensemble.states[:, size:] + noise, limits)
            total += longer.step(number)
            if self._shared.any():
                domain = longer.job.domain
                columns = domain.to_columns(ensemble.states)
                variances += domain.share(columns.var(axis=1))[size:] + later[self._values] ** 2
                means = domain.share(columns.mean(axis=1))[size:]
                ensemble.states[:, size:] += self._shifts(means, variances, later[self._values] > 0)
        return ensemble.gather(ensemble.states[:, size:].copy()), total

    def _shifts(self, means: Array, variances: Array, walks: Mask) -> Array:
        """What brings each shared parameter's copies to one mean.

        A place has moved its own by their variance times its slope of the log-likelihood. So it
        counts by their precision, and the moves cancel where the slopes do. With equal weights,
        places that say little would pull the search off the maximum. The `variances` are summed
        over the cycles so far, since one cycle's are much a matter of chance.
        """
        precisions = np.divide(1, variances, out=np.ones(len(means)), where=walks)
        means, precisions = (own.reshape(len(self._shared), -1) for own in (means, precisions))
        centres = np.average(means, axis=1, weights=precisions, keepdims=True)
        return np.asarray((centres - means) * self._shared[:, None]).ravel()

    @cached_property
    def _longer(self) -> Restartable:
        """The filter of the state and the copies."""
        likelihoods = self.likelihoods
        experiment = self._lengthened(likelihoods.experiment)
        job = likelihoods.job_for(
            replace(likelihoods.inputs, experiment=experiment), likelihoods.record
        )
        return Restartable(job, likelihoods.record, self.unknowns)

    def _lengthened(self, experiment: Experiment) -> Experiment:
        layout, choice, error = (
            experiment.layout,
            experiment.choices["model"],
            experiment.model_error,
        )
        sizes = dict(zip(self.points.dimensions, self.points.shape, strict=True))
        fields = [Field(f"parameter {name}", self.points, sizes) for name in self.unknowns.priors]
        model = _WithCopies(choice.instance, self, layout.state_size, choice.option_names)
        if not isinstance(error.std, dict):  # the copies get none of it
            error = replace(error, std={field.name.lower(): error.std for field in layout.analysed})
        return keys.changed(
            experiment,
            layout=layout.extended(fields),
            choices=experiment.choices | {"model": replace(choice, instance=model)},
            model_error=error,
            ensemble=replace(experiment.ensemble, block=experiment.block),
        )


class _WithCopies(UserModel):
    """It hands the model its own part of the rows, and the rest as `at.parameters`."""

    def __init__(
        self, model: UserModel, search: OfBlocks, size: int, spelt: dict[str, str]
    ) -> None:
        vars(self).update(vars(model))
        self._search, self._size, self._spelt = search, size, spelt

    def simulate(self, states: Array, at: Any) -> None:
        super().simulate(own := self._own(states, at), at)
        states[:, : self._size] = own

    def of_observations(self, method: str, states: Array, points: Any, at: Any) -> Array:
        return super().of_observations(method, self._own(states, at), points, at)

    def _own(self, states: Array, at: Any) -> Array:
        for name, own in self._search.for_model(states[:, self._size :]).items():
            at.parameters[self._spelt[name]] = np.ascontiguousarray(own)
        return states[:, : self._size].copy()
