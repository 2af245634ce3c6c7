"""The space-time particle filter: van Leeuwen et al. (2019), section 4.3, Algorithm 13.

For each particle a small filter runs over the grid. At each place it draws M local particles from
the transition density, notes their mean likelihood and resamples. The product of those means is the
particle's weight.

With white model error the places do not depend on each other, so all are done at once, and one of
the M is kept at each. Grid points that an interpolated observation ties together make one place.
"""

from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.needs import Need
from hpcpf.filters.proposal.model_error import last_error
from hpcpf.filters.proposal.relaxation import LastStep
from hpcpf.kernels.arrays import Indices
from hpcpf.observations.network import Network
from hpcpf.options import option


@dataclass(frozen=True)
class SpaceTime(LastStep):
    """A filter over the grid within each particle."""

    needs = (Need.MODEL_ERROR, Need.WHITE_ERROR, Need.POINTWISE_OPERATOR, Need.INDEPENDENT_ERRORS)

    local_particles: int = option(16, "M, the draws at each place", minimum=1, maximum=1024)

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        observer = cycle.observations.observer
        error = last_error(cycle)
        draws = self.local_particles
        place_of_element, place = observer.derived("places", lambda: places_of(observer.network))
        count, log_factors = place.max() + 1, np.empty(len(ensemble.mine))
        for row, (particle, state) in enumerate(zip(ensemble.mine, ensemble.states, strict=True)):
            local = range(particle * draws, (particle + 1) * draws)
            trials = state + error.root(cycle.normal("local particles", local, state.size))
            terms = cycle.observations.terms(cycle.observations.departures(trials))
            fits = np.array([np.bincount(place, term, count) for term in terms])
            best = fits.max(axis=0)
            edges = np.exp(fits - best).cumsum(axis=0)
            log_factors[row] = (best + np.log(edges[-1] / draws)).sum()
            pointer = (
                cycle.uniform("local resampling", range(particle, particle + 1), count) * edges[-1]
            )
            chosen = np.append((edges < pointer).sum(axis=0), 0)
            state[:] = np.take_along_axis(trials, chosen[place_of_element][None], axis=0)[0]
        ensemble.reweight(ensemble.gather(log_factors))
        self.resample(ensemble, cycle)


def places_of(network: Network) -> tuple[Indices, Indices]:
    """The place of each element of the state, −1 if unobserved, and of each observation."""
    from scipy import sparse

    size, elements = network.layout.state_size, network.elements
    main = network.main_elements
    which, corner = np.nonzero(network.weights)
    ties = sparse.coo_matrix(
        (np.ones(len(which)), (main[which], elements[which, corner])), (size, size)
    )
    component = sparse.csgraph.connected_components(ties, directed=False)[1]
    observed, place = np.unique(component[main], return_inverse=True)
    numbers = np.full(size, -1)
    numbers[observed] = np.arange(len(observed))
    return numbers[component], place
