"""Paths over the whole record, against the Kalman smoother."""

import numpy as np
import pytest

import hpcpf
from tests.series import nile


@pytest.mark.parametrize(
    ("model", "method", "size"),
    [
        (nile.Level, "backward", 4000),
        (nile.Still, "backward", 4000),
        (nile.Level, "ancestral", 30000),
    ],
)
@pytest.mark.parametrize("below", [1, 0.5])
def test_the_niles_smoothed_level(tmp_path, model, method, size, below):
    settings = {
        "smoother": {"method": method, "paths": 2000},
        "ensemble.size": size,
        "filter.resample_below": below,
        "output.scores": "none",
    }
    paths = hpcpf.run(nile.experiment(tmp_path, model), tmp_path / "run", settings).paths
    _, means, spreads = nile.kalman()
    assert paths.time.values.tolist() == list(range(1871, 1971))
    misses = (paths.level_smoothed_mean.values - means) / spreads
    assert np.sqrt(np.mean(misses**2)) < 0.08  # the filter's own means miss by 0.8
    assert np.mean(paths.level_smoothed_spread.values / spreads) == pytest.approx(1, abs=0.03)
    assert float(paths.level.diff("time").std()) == pytest.approx(nile.Q, rel=0.03)


def test_paths_that_have_merged_are_warned_of_and_backward_ones_do_not_merge(tmp_path):
    tables = nile.experiment(tmp_path) | {"ensemble": {"size": 100}}
    with pytest.warns(UserWarning, match="as few as"):
        few = hpcpf.run(tables, tmp_path / "a", {"smoother.method": "ancestral"}).paths
    many = hpcpf.run(tables, tmp_path / "b", {"smoother.method": "backward"}).paths
    assert int(few.distinct_particles[0]) < 10 < 25 < int(many.distinct_particles[0])


def test_a_resumed_run_has_the_same_paths(tmp_path):
    tables = nile.experiment(tmp_path, years=12) | {"smoother": {"method": "backward"}}
    whole = hpcpf.run(tables, tmp_path / "whole", {"ensemble.size": 200}).paths
    hpcpf.run(tables, tmp_path / "parts", {"ensemble.size": 200, "run.cycles": 5})
    assert hpcpf.run(tables, tmp_path / "parts", {"ensemble.size": 200}, resume=True).paths.equals(
        whole
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"filter.name": "etkf"}, "one ancestor"),
        ({"filter.jitter": 0.2}, "no density"),
        ({"model_error": {"kind": "white", "std": 1}}, "transition density"),
    ],
)
def test_what_has_no_paths_is_refused(tmp_path, settings, words):
    tables = nile.experiment(tmp_path) | {"smoother": {"method": "backward"}}
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run(tables, tmp_path / "run", settings)
