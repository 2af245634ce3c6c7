import numpy as np
import pytest

from hpcpf.diagnostics import crps
from hpcpf.diagnostics.scores import score_departures, score_state, weighted_moments
from tests.support import cycle_for, ensemble_of, observe, torus


@pytest.mark.parametrize("unevenness", [0, 1])
@pytest.mark.parametrize("operator", ["identity", "abs"])
def test_scores_against_their_definitions(unevenness, operator):
    rng, grid = np.random.default_rng(0), torus(20, 18)
    x, truth = rng.standard_normal((9, 360)), rng.standard_normal(360)
    ensemble = ensemble_of(x)
    ensemble.reweight(unevenness * rng.standard_normal(9))
    observations = observe(grid, grid.positions(np.arange(300)), truth[:300], 0.5, operator)
    domain = cycle_for(ensemble, observations).domain
    scores = score_state(ensemble, domain, truth)

    w = ensemble.weights
    variance = np.diag(np.cov(x.T, aweights=w))
    crps = w @ abs(x - truth) - 0.5 * np.einsum("i,j,ijk", w, w, abs(x[:, None] - x))
    mse = np.mean((w @ x - truth) ** 2)
    expected = {"mse": mse, "rmse": mse**0.5, "crps": crps.mean(), "variance": variance.mean()}
    assert scores.means == pytest.approx({**expected, "spread": variance.mean() ** 0.5})
    ranks = np.rint(9 * w @ (x < truth)).astype(int)
    assert (scores.rank_counts == np.bincount(ranks, minlength=10)).all()

    z = observations.observer.predict(x)
    d = truth[:300] - w @ z
    ratio = np.mean(d**2) / (np.diag(np.cov(z.T, aweights=w)).mean() + 0.25)
    assert score_departures(ensemble, domain, scores, observations)[0] == pytest.approx(
        (d.mean(), np.sqrt(np.mean(d**2)), ratio)
    )


def test_binning_a_large_ensemble_barely_changes_its_crps(monkeypatch):
    rng = np.random.default_rng(0)
    z, w, truth = rng.standard_normal(3000), rng.dirichlet(np.ones(3000)), rng.standard_normal(4)
    columns = np.array([z, np.exp(z), np.round(z), 0 * z])
    moments = weighted_moments(columns, w)
    binned = crps.verify(columns.copy(), w, moments, truth)
    monkeypatch.setattr(crps, "LARGEST_SORTED", 3000)
    np.testing.assert_allclose(binned, crps.verify(columns, w, moments, truth), atol=3e-4)
