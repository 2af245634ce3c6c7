import numpy as np
import pytest

from hpcpf.diagnostics.scores import score_departures, score_state
from tests.support import cycle_for, ensemble_of, observe, torus


@pytest.mark.parametrize("unevenness", [0, 1])
def test_scores_against_their_definitions(unevenness):
    rng, grid = np.random.default_rng(0), torus(20, 18)
    x, truth = rng.standard_normal((9, 360)), rng.standard_normal(360)
    ensemble = ensemble_of(x)
    ensemble.reweight(unevenness * rng.standard_normal(9))
    observations = observe(grid, grid.positions(np.arange(300)), truth[:300], 0.5)
    scores = score_state(ensemble, cycle_for(ensemble, observations).domain, truth)

    w = ensemble.weights
    variance = np.diag(np.cov(x.T, aweights=w))
    crps = w @ abs(x - truth) - 0.5 * np.einsum("i,j,ijk", w, w, abs(x[:, None] - x))
    mse = np.mean((w @ x - truth) ** 2)
    expected = {"mse": mse, "rmse": mse**0.5, "crps": crps.mean(), "variance": variance.mean()}
    assert scores.means == pytest.approx({**expected, "spread": variance.mean() ** 0.5})
    ranks = np.rint(9 * w @ (x < truth)).astype(int)
    assert (scores.rank_counts == np.bincount(ranks, minlength=10)).all()

    d = (truth - w @ x)[:300]
    ratio = np.mean(d**2) / (variance[:300].mean() + 0.25)
    assert score_departures(ensemble, observations) == pytest.approx(
        (d.mean(), np.sqrt(np.mean(d**2)), ratio)
    )
