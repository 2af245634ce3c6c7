"""Forecasts that a run issues and verifies."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy.stats import norm

import hpcpf
from tests.programs import cases
from tests.series import nile, outbreak
from tests.support import contents, results

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
LEADS = {"forecast.leads": [1, 3, 7]}


def kalman_forecasts(lead, with_error=True):
    """The mean and the spread for each year from 1872 + lead on."""
    mean, variance, found = nile.FLOW[0], nile.R**2, []
    for value in nile.FLOW[1:-lead]:
        variance += nile.Q**2
        gain = variance / (variance + nile.R**2)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        found.append((mean, np.sqrt(variance + lead * nile.Q**2 + with_error * nile.R**2)))
    return np.array(found).T


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (nile.Level, {"filter.resample_below": 0.3}),  # so that the weights matter
        (nile.OwnLikelihood, {}),
        (nile.Still, {"filter.name": "eakf", "filter.inflation": 1, "filter.radius": 1e9}),
        (nile.Level, {"forecast.with_error": False}),
    ],
)
def test_they_are_the_kalman_filters(tmp_path, model, settings):
    settings = settings | LEADS | {"forecast.thresholds": [900], "run.burn_in": 10}
    run = hpcpf.run(nile.experiment(tmp_path, model), tmp_path / "run", settings)
    for lead in (1, 7):
        mean, spread = kalman_forecasts(lead, settings.get("forecast.with_error", True))
        found = run.verification.sel(lead=lead).isel(observation=slice(lead, None))
        exact = norm(mean[:, None], spread[:, None]).ppf(found["quantile"].values)
        assert abs(found["forecast_quantile"].values - exact).mean() < 0.05 * spread.mean()
        chances = norm(mean, spread).sf(900)
        assert abs(found["forecast_chance"].values[:, 0] - chances).mean() < 0.015
        late, scores = slice(10 - lead, None), run.summary["forecasts"][str(lead)]
        values, mean, spread = nile.FLOW[11:], mean[late], spread[late]
        assert scores["count"] == 89
        crps = scoringrules.crps_normal(values, mean, spread, backend="numpy")
        assert scores["crps"] == pytest.approx(crps.mean(), rel=0.01)
        assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((mean - values) ** 2)), rel=0.01)
        inside = np.mean(abs(values - mean) < 1.645 * spread)
        assert scores["coverage_90"] == pytest.approx(inside, abs=0.035)
        persistence = abs(values - nile.FLOW[11 - lead : -lead]).mean()
        assert scores["skill"]["persistence"]["crps"] == pytest.approx(persistence)


def test_errors_that_are_estimated_count_as_they_were_found(tmp_path):
    settings = {"forecast.leads": [1], "observations.error_std": nile.R / 4, "run.burn_in": 20}
    settings |= {"filter.name": "etkf", "ensemble.size": 50, "observations.error_scale": "auto"}
    tables = nile.experiment(tmp_path)
    whole = hpcpf.run(tables, tmp_path / "whole", settings).summary["forecasts"]
    assert whole["1"]["coverage_90"] > 0.8  # the stated errors would give 0.55
    for cycles in (50, 99):
        cut = hpcpf.run(tables, tmp_path / "cut", settings | {"run.cycles": cycles}, resume=True)
    assert cut.summary["forecasts"] == whole


def test_a_relative_error_goes_by_the_prediction_and_not_by_the_value_to_come(tmp_path):
    tables = nile.experiment(tmp_path, years=3)
    settings = {"forecast.leads": [1], "observations.relative_error": 0.3}
    one = hpcpf.run(tables, tmp_path / "one", settings).verification["forecast_quantile"]
    table = pd.read_csv(tables["observations"]["file"])
    table.assign(level=table["level"] * [1, 1, 5]).to_csv(
        tables["observations"]["file"], index=False
    )
    other = hpcpf.run(tables, tmp_path / "other", settings).verification["forecast_quantile"]
    np.testing.assert_allclose(one[-1], other[-1], rtol=1e-9)
    assert float(one[-1, 0, 4] - one[-1, 0, 0]) > 3.3 * 0.3 * 1100


@pytest.mark.parametrize("name", ["ewpf", "letkf"])
def test_a_twin_keeps_its_bits_and_verifies_whole_fields(tmp_path, name):
    settings = {"filter.name": name, "observations.every": 4, "run.cycles": 4, "run.burn_in": 1}
    plain = hpcpf.run("smoke", tmp_path / "plain", settings)
    run = hpcpf.run("smoke", tmp_path / "run", settings | {"forecast.leads": [1, 4, 8]})
    for part in ("ensemble.nc", "diagnostics.nc"):
        assert (plain.path / part).read_bytes() == (run.path / part).read_bytes()
    soon, *later = run.summary["forecasts"].values()
    assert soon["crps"] is None
    assert "lead 1 met no observation" in "".join(run.summary["warnings"])
    analysis = np.sqrt(run.diagnostics["mse"][:-1].mean())
    assert analysis < soon["field_rmse"] < later[0]["field_rmse"]
    free = hpcpf.run("smoke", tmp_path / "free", settings | {"filter.name": "none"})
    assert soon["field_rmse_open_loop"] ** 2 == pytest.approx(free.summary["mse"], rel=1e-12)


def test_without_noise_a_forecast_is_the_filters_own_and_meets_the_truth_of_its_step(tmp_path):
    settings = {"run.cycles": 6, "run.burn_in": 1, "observations.every": 2}
    run = hpcpf.run("lorenz96-letkf", tmp_path / "run", settings | {"forecast.leads": [2]})
    assert run.summary["forecasts"]["2"]["field_rmse"] ** 2 == pytest.approx(
        run.summary["forecast_mse"]
    )
    settings |= {"filter.name": "none"}
    free = hpcpf.run("lorenz96-letkf", tmp_path / "free", settings | {"forecast.leads": [1]})
    settings |= {"run.cycles": 12, "observations.every": 1}
    each = hpcpf.run("lorenz96-letkf", tmp_path / "each", settings).diagnostics["mse"]
    assert free.summary["forecasts"]["1"]["field_rmse"] ** 2 == pytest.approx(
        float(each[2::2].mean())
    )


def test_accumulators_start_anew_within_a_forecast(tmp_path):
    file = outbreak.experiment(tmp_path)
    run = hpcpf.run(file, tmp_path / "run", {"forecast.leads": [2, 6], "filter.name": "none"})
    found = run.verification.isel(observation=slice(-3, None))
    assert list(run.verification["station"].values) == [
        f"cases at {t}" for t in ("Ash", "Elm", "Oak")
    ]
    for lead in (2, 6):
        np.testing.assert_allclose(
            found["forecast_mean"].sel(lead=lead), found["open_loop_mean"], 0.1
        )


def test_observations_within_a_window_are_met_at_their_own_steps(tmp_path):
    window = {"observations.every": 4, "observations.asynchronous": True, "forecast.leads": [1, 6]}
    tables = nile.experiment(tmp_path, years=12)
    found = hpcpf.run(tables, tmp_path / "run", window).verification
    assert list(found["time"][found["forecast_mean"].sel(lead=1).notnull()]) == [1876, 1880]
    assert list(found["time"][found["forecast_mean"].sel(lead=6).notnull()]) == [1881]
    each = hpcpf.run(tables, tmp_path / "each", LEADS).verification
    np.testing.assert_array_equal(found["open_loop_mean"], each["open_loop_mean"])


def test_a_run_that_grows_day_by_day_has_the_bits_of_one_long_run(tmp_path):
    file, settings = outbreak.experiment(tmp_path), {"forecast.leads": [2, 4, 6]}
    settings |= {"parameters.beta.mean": 0.5, "parameters.beta.std": 0.05}
    reports = (tmp_path / "reports.csv").read_text().splitlines(keepends=True)
    weather = ["time,contacts\n", *(f"{day},{1 - day / 100}\n" for day in range(10))]
    (coming := tmp_path / "coming.csv").write_text("time,contacts\n10,1\n11,1\n12,1\n13,1\n")
    for count in range(1, 6):
        (tmp_path / "reports.csv").write_text("".join(reports[: count + 1]))
        (tmp_path / "contacts.csv").write_text("".join(weather[: 2 * count + 1]))
        hpcpf.run(file, tmp_path / "daily", settings, resume=True)
    hpcpf.run(file, tmp_path / "long", settings)
    assert contents(tmp_path / "daily") == contents(tmp_path / "long")
    daily, long = (
        hpcpf.forecast(tmp_path / name, tmp_path / f"{name}-4", 4, {"forcing.file": coming})
        for name in ("daily", "long")
    )
    assert daily.forecast.identical(long.forecast)
    assert list(daily.forecast["lead"]) == [2, 4]


def test_a_failing_forecast_leaves_the_run_going(tmp_path):
    class Draining(nile.Level):
        def simulate(self, states, at):
            super().simulate(states, at)
            states[:] = np.where(states.std() > 200, np.nan, states)

    run = hpcpf.run(nile.experiment(tmp_path, Draining, 30), tmp_path / "run", LEADS)
    assert "the open loop has failed" in "".join(run.summary["warnings"])
    assert run.summary["forecasts"]["1"]["count"] == 29


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"forecast.leads": [0]}, "at least 1"),
        ({"forecast.leads": [1.5]}, "whole number"),
        (LEADS | {"forecast.thresholds.levl": [1]}, "Did you mean 'level'"),
        (LEADS | {"forecast.thresholds": ["high"]}, "must be a number"),
        ({"forecast.quantiles": [5, 95]}, "at most 1"),
    ],
)
def test_bad_keys_are_refused(tmp_path, settings, words):
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run(nile.experiment(tmp_path), tmp_path / "run", settings)


def test_a_program_forecasts_from_its_own_files_and_resumes(tmp_path):
    file, leads = cases.prepare(tmp_path, members=3), {"forecast.leads": [2, 4]}
    settings = leads | {"filter.name": "bootstrap", "filter.jitter": 1}
    run = hpcpf.run(file, tmp_path / "run", settings)
    hpcpf.run(file, tmp_path / "cut", settings | {"run.cycles": 2})
    hpcpf.run(file, tmp_path / "cut", settings, resume=True)
    assert cases.outcome(tmp_path / "cut") == cases.outcome(run.path)
    # With no model error, the forecast to the next analysis is the filter's own.
    own = run.diagnostics["forecast_mse"][1:].mean()
    assert run.summary["forecasts"]["2"]["field_rmse"] ** 2 == pytest.approx(float(own), rel=1e-12)
    assert len((run.path / "members/member_001/history").read_text().split()) == 3
    before = cases.files_in(run.path)
    issued = hpcpf.forecast(run.path, tmp_path / "issued", 2)
    assert cases.files_in(run.path) == before
    longer = hpcpf.run(file, tmp_path / "free", {"filter.name": "none", "run.cycles": 2})
    hpcpf.run(file, tmp_path / "short", {"filter.name": "none", "run.cycles": 1})
    issued = hpcpf.forecast(tmp_path / "short", issued.path, 2, overwrite=True)
    np.testing.assert_allclose(issued.forecast["u_mean"][0], longer.fields["u_mean"][1], 1e-12)
    assert not (issued.path / "members").exists()


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["outbreak", "twin", "program"])
def test_the_same_bits_on_any_ranks_and_after_a_resume(groups, folder, kind):
    from mpi4py import MPI

    prepare = {"outbreak": outbreak.experiment, "program": cases.prepare}.get(kind)
    file = MPI.COMM_WORLD.bcast(prepare(folder) if prepare and not MPI.COMM_WORLD.rank else "smoke")
    settings = {"forecast.leads": [1, 2, 4], "forecast.thresholds": [1], "run.cycles": 3}
    if kind == "twin":
        settings |= {"filter.name": "letkf", "observations.every": 2, "run.burn_in": 0}
    warnings.simplefilter("ignore")
    for comm in groups(1, 2):
        cycles = {"run.cycles": 3 if comm.size == 1 else 2}
        hpcpf.run(file, folder / str(comm.size), settings | cycles, comm=comm.mpi)
    for comm in groups(4):
        hpcpf.run(file, folder / "2", settings, comm=comm.mpi, resume=True)
    for comm in groups(1, 5):
        hpcpf.forecast(folder / "2", folder / f"issued-{comm.size}", 2, comm=comm.mpi)
    one, other = (results(folder / name) for name in "12")
    assert one["verification.nc"] == other["verification.nc"]
    assert json.dumps(one["summary"]) == json.dumps(other["summary"])
    for name in ("forecast.nc", "forecast.csv"):
        assert len({(folder / f"issued-{n}" / name).read_bytes() for n in (1, 5)}) == 1
