"""The variational particle smoother: Morzfeld, Hodyss and Poterjoy (2018), Algorithm 1.

4D-Var gives the mode x* at the start of the cycle, and the Hessian J = B⁻¹ + Gᵀ G. Particles x* + δ
are drawn from N(x*, (1 + β) J⁻¹) (Eq. 12) and run to the observations. Because the gradient
vanishes at x*, the weight of Eq. 13 is

    −2 log w = |d(x* + δ)|² − |d(x*) − G δ|² + β/(1 + β) (|B^(−½) δ|² + |G δ|²).

Every term belongs to an observation or to a grid point, and localized weights taper them by
distance. The paper's section 4.3 tapers the two quadratic forms of Eq. 13 instead, which is in
`printed_weights`. The particles then take each point's weighted mean and variance by the transform
of Tödter and Ahrens, and so carry the next background.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.products import mean_state
from hpcpf.filters.base import propagate
from hpcpf.filters.cycle import Cycle
from hpcpf.filters.local.neighbours import Neighbours
from hpcpf.filters.needs import Need
from hpcpf.filters.variational import printed_weights
from hpcpf.filters.variational.background import Background, background_state
from hpcpf.filters.variational.smoother import Variational
from hpcpf.filters.variational.window import Trajectory, find_mode
from hpcpf.geometry.grid import Grid
from hpcpf.geometry.layout import Layout
from hpcpf.geometry.tapers import taper
from hpcpf.kernels.arrays import Array
from hpcpf.numerics.banded import BandedCovariance
from hpcpf.numerics.weight_roots import times_weight_root
from hpcpf.numerics.weights import effective_size, normalise
from hpcpf.options import option

#: More particles than this have little sampling error, and take independent draws.
LARGEST_BASIS = 500
#: The tapers of localized weights that are formed at once: 130 MB.
_BATCH_TAPERS = 2**24


@dataclass(frozen=True)
class VarPS(Variational):
    """Particles drawn round the 4D-Var solution, and weighted."""

    draws_states = True

    weights: str = option(
        "localized",
        "how particles are weighted",
        choices=("localized", "global", "equal", "as-printed"),
    )
    weight_radius: float = option(4.0, "the radius of localized weights", above=0)
    draws: str = option(
        "orthogonal",
        "whether nearby random numbers are made orthogonal over the particles",
        choices=("orthogonal", "independent"),
    )
    widening: float = option(0.0, "β, by which the proposal's covariance is too large", minimum=0)

    @property
    def all_needs(self) -> tuple[Need, ...]:
        if self.weights == "as-printed":
            return (*super().all_needs, Need.INDEPENDENT_ERRORS)
        return super().all_needs

    @property
    def inverts(self) -> bool:
        return self.weights == "as-printed" or (self.widening > 0 and self.weights != "equal")

    def workspace(self, grid: Grid | Layout, particles: int, ranks: int) -> float:
        dense = printed_weights.workspace(Layout.of(grid)) if self.weights == "as-printed" else 0
        return dense + super().workspace(grid, particles, ranks)

    def check_count(self, observations: int) -> None:
        if self.weights == "as-printed":
            printed_weights.require_few(observations, "observations in a cycle")

    def analyse(self, ensemble: Ensemble, cycle: Cycle) -> None:
        start = self.window_start(ensemble, cycle)
        covariance = self.covariance(start, cycle)
        background, others = background_state(start, cycle.domain), cycle.domain.others
        mode = find_mode(cycle, covariance.times, background, self.iterations)
        offsets = self.draw(ensemble, cycle, covariance, mode.trajectory)
        ensemble.states = mode.start + offsets
        ensemble.states[:, others] = start[:, others]
        propagate(ensemble, cycle, cycle.dynamics, cycle.steps)
        if self.weights == "equal" or not ensemble.equally_weighted:  # a particle may have failed
            return
        if self.weights != "global" and self.weight_radius < (spacing := cycle.layout.spacing) / 2:
            cycle.remarks.append(
                f"filter.weight_radius is {self.weight_radius:g}, and the grid's points lie about "
                f"{spacing:.3g} apart, so few of them get weights. Raise it"
            )
        if self.weights == "as-printed":
            assert isinstance(covariance, BandedCovariance)
            forms = printed_weights.quadratic_forms(
                covariance, mode, background, offsets, self.widening
            )
            log_weights = printed_weights.localize(
                ensemble, cycle, forms, self.weight_radius, self.vertical_radius
            )
        else:
            terms = self.log_weight_terms(ensemble, cycle, covariance, mode.trajectory, offsets)
            log_weights = self.add_up(ensemble, cycle, terms)
        self.weigh(ensemble, cycle, log_weights)

    def draw(
        self, ensemble: Ensemble, cycle: Cycle, covariance: Background, mode: Trajectory
    ) -> Array:
        """δ = b − B Gᵀ (I + G B Gᵀ)⁻¹ (G b + e) for b ~ N(0, B), centred and widened."""
        offsets = np.empty_like(ensemble.states)
        for particles, rows in ensemble.batches():
            noise = self.noise(cycle, covariance, particles, ensemble.size)
            white, e = np.hsplit(noise, [covariance.white_size])
            b = covariance.root(white)
            departures = mode.forward(b) + e
            offsets[rows] = b - covariance.times(mode.solve(covariance.times, departures)[0])
        return math.sqrt(1 + self.widening) * (offsets - mean_state(offsets, cycle.domain))

    def noise(self, cycle: Cycle, covariance: Background, particles: range, count: int) -> Array:
        """Numbers of unit variance, for a draw from B and then for the observations.

        Orthogonal ones repeat a random basis along the grid, with random signs. Any N − 1
        neighbours then have exactly unit covariance over the particles, which spares the next
        background most of its sampling error. They are normal only locally, so global weights
        cannot use them. Nor can a B that is not formed.
        """
        layout, network = cycle.layout, cycle.observations.observer.network
        if (
            self.draws == "independent"
            or self.weights == "global"
            or not isinstance(covariance, BandedCovariance)
            or not 3 < count <= LARGEST_BASIS
        ):
            return cycle.normal("varps", particles, covariance.white_size + network.size)
        rng = cycle.generator("varps")
        basis = rng.standard_normal((count, count - 1))
        basis = np.linalg.qr(basis - basis.mean(axis=0))[0]
        elements = np.sort(covariance.order)
        points = layout.split(np.append(elements, network.elements[:, 0]))[1]
        slots = np.argsort(np.argsort(points, kind="stable")) % (count - 1)
        noise = np.zeros((len(particles), layout.state_size + network.size))
        noise[:, np.append(elements, layout.state_size + np.arange(network.size))] = (
            math.sqrt(count - 1) * basis[particles][:, slots] * rng.choice([-1.0, 1.0], len(slots))
        )
        return noise

    def log_weight_terms(
        self,
        ensemble: Ensemble,
        cycle: Cycle,
        covariance: Background,
        mode: Trajectory,
        offsets: Array,
    ) -> Array:
        """A row for each particle: a term for each observation, then any for the state."""
        observations, seen = cycle.observations, mode.forward(offsets)
        departures = observations.departures(ensemble.states)
        excess = self.widening / (1 + self.widening)
        terms = departures**2 - (mode.departures - seen) ** 2 + excess * seen**2
        if excess:
            assert isinstance(covariance, BandedCovariance)
            terms = np.hstack([terms, excess * covariance.inverse_root(offsets) ** 2])
        return -0.5 * terms

    def add_up(self, ensemble: Ensemble, cycle: Cycle, terms: Array) -> Array:
        """The log weights, with a row for each of this rank's items."""
        if self.weights == "global":
            return np.tile(ensemble.gather(terms.sum(axis=1)), (len(cycle.domain.items), 1))
        return self.localize(cycle, terms)

    def weigh(self, ensemble: Ensemble, cycle: Cycle, log_weights: Array) -> None:
        domain = cycle.domain
        weights, columns = normalise(log_weights)[1], ensemble.columns_to_change(domain)
        mean = (weights * columns).sum(axis=1, keepdims=True)
        spread = times_weight_root(weights, (columns - mean)[:, None])[:, 0]
        ensemble.set_columns(domain, mean + math.sqrt(ensemble.size) * spread)
        cycle.maps["local_ess"] = sizes = effective_size(weights)
        cycle.scores["ess"] = float(domain.total(sizes[:, None])[0]) / domain.tiling.length

    def localize(self, cycle: Cycle, terms: Array) -> Array:
        """Tapered sums of the terms, with a row for each of this rank's items."""
        layout, domain, observer = cycle.layout, cycle.domain, cycle.observations.observer
        network, everything = observer.network, np.arange(layout.state_size)
        own, heights = layout.places(everything), None
        places = np.vstack([network.places, own])[: terms.shape[1]]
        among = np.append(np.arange(network.size), network.size + np.sort(domain.tiling.items))
        near = observer.derived(
            (repr(self), "weights"),
            lambda: Neighbours(
                layout.space, domain, places, self.weight_radius, among[among < len(places)]
            ),
        )
        if self.vertical_radius < math.inf:
            of_elements = network.element_heights()
            heights = np.append(network.heights(of_elements), of_elements[everything])
        columns = near.transposition.to_columns(terms)
        sums = np.empty((len(domain.items), domain.particles.count))
        for tile, slots in zip(domain.slices, near.slots, strict=True):
            step, items = max(1, _BATCH_TAPERS // max(1, len(slots))), near.items[slots]
            for first in range(tile.start, tile.stop, step):
                elements = domain.items[rows := slice(first, min(first + step, tile.stop))]
                distances = layout.space.distances(own[elements], places[items])
                tapers = taper(self.taper, distances, self.weight_radius)
                if heights is not None:
                    rises = abs(heights[network.size + elements, None] - heights[items])
                    tapers *= taper(self.taper, np.nan_to_num(rises), self.vertical_radius)
                sums[rows] = tapers @ columns[slots]
        return sums
