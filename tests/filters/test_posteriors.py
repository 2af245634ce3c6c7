"""Every filter of the registry against posteriors that are known, and against what it cannot do."""

import numpy as np
import pytest
from scipy import stats

from hpcpf.errors import InputError
from hpcpf.filters.features import strict_needs
from hpcpf.filters.needs import Need
from hpcpf.filters.registry import FILTERS
from hpcpf.models.dynamics import Dynamics
from hpcpf.numerics.covariance import WhiteCovariance
from hpcpf.numerics.random import Stream
from tests.filters.cases import options_of, plain
from tests.filters.test_proposals import Damped, assimilate
from tests.support import choosing, cycle_for, ensemble_of, experiment, observe, torus

#: These keep a bias as N grows, and have tests of their own.
BIASED = {"none", "ewpf", "iewpf", "score"}
#: These approach any posterior, with these options.
BAYESIAN = {
    **{
        name: {} for name in ("bootstrap", "wenkf", "optimal", "implicit", "auxiliary", "tempering")
    },
    **{name: {} for name in ("guided", "location", "space-time", "etpf", "letpf", "etpf2")},
    **{name: {} for name in ("lpf-block", "lpf-penny", "enkpf", "lenkpf", "letpf-letkf")},
    "serial-enkpf": {},
    "rank-histogram": {},
    "relaxation": {"relaxation": 0.3},
    "lapf": {"least_noise": 0, "most_noise": 0},
    "lpf-anamorphosis": {"bandwidth": 0.03},
    "lpf-poterjoy": {"alpha": 1},
    "lpf-shen": {"alpha": 1},
    "agmf": {"bandwidth": 0.05, "adaptive": False},
}
RELAXED = ("wenkf", "optimal", "implicit", "auxiliary", "tempering", "guided", "space-time")
VARIANTS = [
    *((name, {"relaxation": 0.3}) for name in RELAXED),
    ("auxiliary", {"probe": True}),
    ("tempering", {"min_ess": 0.9}),
    ("location", {"jitter": 0.15, "resample_below": 0.9}),
]
GAUSSIAN_VARIANTS = [
    *(("enkpf", {"particle_share": share}) for share in (0, 0.5)),
    ("enkpf", {"min_ess": 0.9}),
    ("agmf", {"bandwidth": 0.7, "adaptive": False}),
    ("neaf", {"rescale": True}),
    ("mapping", {"flow": "kernel"}),
    ("serial-enkpf", {"particle_share": 0.5}),
    ("enkpf", {"particle_share": 0.5, "stages": 3}),
    *(("letpf-letkf", {"particle_share": 0.4, "first": first}) for first in ("particle", "kalman")),
]


#: With these options, these approach a Gaussian posterior.
GAUSSIAN = {"pfvar": {"least_noise": 0, "most_noise": 0, "static_share": 0}}


def cycle_of(name, options, prior, observations, variance, seed):
    """Three steps of x ← 0.9 x + noise, then the analysis."""
    unbounded = {"radius": 1e6} if getattr(FILTERS[name], "radius", 0) < np.inf else {}
    options = {key: value for key, value in unbounded.items() if key in options_of(name)} | options
    ensemble = ensemble_of(prior)
    dynamics = Dynamics(
        Damped(), variance and WhiteCovariance(variance), Stream(seed, "model error")
    )
    cycle, method = (
        cycle_for(ensemble, observations, dynamics, range(1, 4), seed),
        plain(name, **options),
    )
    cycle.carried = method.carry(prior.shape[1])
    assimilate(method, ensemble, cycle)
    assert ensemble.equally_weighted or "resample_below" in options or name == "location"
    return ensemble.states, ensemble.weights


def most_particles(name):
    quadratic = FILTERS[name].matrices or {"block", "rotate"} & options_of(name)
    return 500 if quadratic or name == "space-time" else 4000


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((n, (BAYESIAN | GAUSSIAN).get(n, {})) for n in FILTERS if n not in BIASED),
        *VARIANTS,
        *GAUSSIAN_VARIANTS,
    ],
    ids=str,
)
def test_the_kalman_posterior_is_approached(name, options):
    start, h, y = (
        np.array([[1, 0.6], [0.6, 1]]),
        np.array([[1, 0], [0.25, 0.75]]),
        np.array([1.2, 0.4]),
    )
    noise = 0 if Need.NO_MODEL_ERROR in FILTERS[name].needs else 0.1
    covariance = 0.9**6 * start + noise * (1 + 0.9**2 + 0.9**4) * np.eye(2)
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + 0.49 * np.eye(2))
    expected = np.concatenate([gain @ y, np.diag(covariance - gain @ h @ covariance)])

    def miss(count, seeds):
        misses = []
        for seed in range(seeds):
            prior = np.random.default_rng(seed).multivariate_normal([0, 0], start, count)
            states, weights = cycle_of(
                name, options, prior, observe(torus(2), [0, 0.75], y, 0.7), noise, seed
            )
            mean = weights @ states
            misses.append(np.concatenate([mean, weights @ (states - mean) ** 2]) - expected)
        return np.sqrt(np.mean(np.square(misses)))

    count = most_particles(name)
    assert miss(count, 3) < min(1.1 / np.sqrt(count), 0.5 * miss(12, 8))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (name, options)
        for name, options in [*BAYESIAN.items(), *VARIANTS]
        if Need.LINEAR_OPERATOR not in plain(name, **options).all_needs
    ],
    ids=str,
)
def test_a_posterior_with_two_modes_is_approached(name, options):
    count, u = most_particles(name), np.linspace(-5, 5, 4001)
    prior = stats.norm.ppf((np.arange(count)[:, None] + 0.5) / count, 0.5, 1.5)
    states, weights = cycle_of(
        name, options, prior, observe(torus(1), [0], [1.5], 0.3, "abs"), 0.01, 1
    )
    width = np.sqrt(0.9**6 * 1.5**2 + 0.01 * (1 + 0.9**2 + 0.9**4))
    exact = np.cumsum(stats.norm.pdf(u, 0.5 * 0.9**3, width) * stats.norm.pdf(abs(u), 1.5, 0.3))
    assert abs((u[:, None] > states.T) @ weights - exact / exact[-1]).max() < 2.2 / np.sqrt(count)


SPOILERS = {
    Need.MODEL_ERROR: ["model_error.kind=none"],
    Need.WHITE_ERROR: ["model_error.kind=soar"],
    Need.LINEAR_MODEL: ["model.name=lorenz96"],
    Need.LINEAR_OPERATOR: ["observations.operator=abs"],
    Need.GAUSSIAN_ERRORS: ["observations.error_kind=laplace"],
    Need.INDEPENDENT_ERRORS: ["observations.error_kind=grf", "observations.error_length=1"],
    Need.NO_MODEL_ERROR: ["model_error.kind=white"],
    Need.ADJOINT: ["model.name=vorticity", "model.size=16"],
    Need.TWO_PARTICLES: ["ensemble.size=1"],
}


@pytest.mark.parametrize("name", FILTERS)
def test_what_does_not_suit_is_refused_with_the_filters_that_do(name):
    for need, settings in SPOILERS.items():
        if need in strict_needs(FILTERS[name]()):
            with pytest.raises(InputError, match=r"Filters that suit.*bootstrap") as refusal:
                experiment(*choosing(name), *settings)
            assert need.value in str(refusal.value)
        elif not settings[0].startswith("model"):
            assert experiment(*choosing(name), *settings).filter_name == name
