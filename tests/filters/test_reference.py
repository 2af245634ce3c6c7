"""PDAF's verification results, and published Lorenz-96 scores."""

import os
from pathlib import Path

import numpy as np
import pytest

from hpcpf.geometry.grid import Grid
from tests.filters.cases import analyse, plain
from tests.support import ROOT, observe, run


@pytest.mark.mpi
@pytest.mark.skipif(
    "HPCPF_REFERENCE_DATA" not in os.environ, reason="HPCPF_REFERENCE_DATA is unset"
)
def test_pdaf(groups):
    folder = Path(os.environ["HPCPF_REFERENCE_DATA"], "pdaf")

    def read(pattern):
        return np.array([np.loadtxt(path).ravel() for path in sorted(folder.glob(pattern))])

    grid, field = Grid((18, 36), ("y", "x"), (False, False), ("u",)), read("obs.txt")[0]
    points, prior = np.flatnonzero(field > -999), read("prior/*.txt")
    options = {"radius": 5, "taper": "boxcar", "inflation": 0.8**-0.5}
    for comm in groups(1, 3):
        observations = observe(grid, grid.positions(points), field[points], 0.5)
        members = analyse(plain("letkf", **options), prior, observations, comm)[0]
        assert abs(members - read("letkf/*.txt")).max() < 1e-12
        members = analyse(plain("lnetf", rotate=True, **options), prior, observations, comm)[0]
        assert abs(members.mean(axis=0) - read("lnetf/*.txt")).max() < 1e-8


@pytest.mark.parametrize("name", ["enkf", "etkf", "letkf", "bootstrap"])
@pytest.mark.slow
def test_published_lorenz96_scores(tmp_path, monkeypatch, name):
    monkeypatch.syspath_prepend(ROOT / "drivers")
    from lorenz96_scores import PUBLISHED

    published, settings = PUBLISHED[name]
    settings = [f"{key}={value}" for key, value in settings.items()]
    scores = [
        run(tmp_path / str(seed), *settings, f"seed={seed}", preset="lorenz96-letkf")["rmse"]
        for seed in (1, 2)
    ]
    assert np.mean(scores) < published + 0.03
