import json

import numpy as np
import pytest
import xarray as xr

from hpcpf.errors import InputError
from hpcpf.storage import output
from tests.support import results, run


def fields(folder):
    with xr.open_mfdataset(str(folder / "fields/*.nc")) as dataset:
        return dataset.load()


def test_the_files_agree_with_each_other(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "FIELD_FILE_BYTES", 90_000)
    summary = run(tmp_path, "run.burn_in=2")
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert len(list(tmp_path.glob("fields/*.nc"))) > 1
    maps, scores = fields(tmp_path), xr.load_dataset(tmp_path / "diagnostics.nc")
    np.testing.assert_allclose(maps.time, 0.4 * np.arange(1, 7))
    mse = ((maps.vorticity_mean - maps.vorticity_truth) ** 2).mean(["x", "y"])
    np.testing.assert_allclose(scores.mse, mse)
    assert summary["mse"] == pytest.approx(float(mse[2:].mean()))
    assert scores.rank_histogram.sum() == 4 * 32 * 32
    last = xr.load_dataset(tmp_path / "ensemble.nc")
    np.testing.assert_allclose(last.vorticity.mean("realization"), maps.vorticity_mean[-1])
    np.testing.assert_allclose(last.vorticity.std("realization", ddof=1), maps.vorticity_spread[-1])
    np.testing.assert_allclose(last.log_weight, -np.log(12))
    for dataset in (maps, scores, last):
        assert dataset.format_version == summary["format_version"]
        assert all({"long_name", "units"} <= set(v.attrs) for v in dataset.variables.values())


def test_every_filter_and_size_sees_the_same_twin(tmp_path):
    run(tmp_path / "a")
    run(tmp_path / "b", "filter.name=none", "ensemble.size=3")
    run(tmp_path / "c", "seed=2")
    run(tmp_path / "d", "truth_model_error.std=0.05")
    a, *others = (fields(tmp_path / name).vorticity_truth for name in "abcd")
    assert [a.equals(other) for other in others] == [True, False, False]


@pytest.mark.slow
def test_the_main_job_at_a_quarter_of_its_resolution(tmp_path):
    """The noise's length and the observations' weight per area are those of the full size."""
    small = ["model.size=64", "model_error.length=1.25", "observations.stride=1", "run.cycles=10"]
    small += ["observations.error_std=0.025"]
    ewpf, free, bootstrap = (
        run(tmp_path / name, *small, f"filter.name={name}", preset="vorticity-ewpf")
        for name in ("ewpf", "none", "bootstrap")
    )
    assert ewpf["mse"] < 0.25 * free["mse"]
    assert 0.7 < ewpf["variance"] / ewpf["mse"] < 2
    assert ewpf["ess"] >= 24
    assert ewpf["noise_norm"] == pytest.approx(0.005 * 64, rel=0.02)
    assert (ewpf["collapsed_cycles"], bootstrap["collapsed_cycles"]) == (0, 10)


def test_a_run_is_never_overwritten_unasked(tmp_path):
    run(tmp_path)
    before = results(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        run(tmp_path, "seed=2")
    assert results(tmp_path) == before
