"""``hpcpf forecast``, and the Fulda."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import hpcpf
from hpcpf.cli.plotting import plot
from tests.programs.cases import files_in
from tests.series import nile
from tests.support import ROOT, assert_one_message, launch

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
FULDA = ROOT / "drivers" / "fulda"


def test_it_is_the_kalman_filters(tmp_path):
    tables = nile.experiment(tmp_path) | {"ensemble": {"size": 20_000}}
    hpcpf.run(tables, tmp_path / "run", {"filter.resample_below": 0.5, "output.scores": "none"})
    issued = hpcpf.forecast(tmp_path / "run", tmp_path / "next", 5, {"forecast.thresholds": 900})
    found, variances = issued.forecast, 63.499**2 + np.arange(1, 6) * nile.Q**2
    assert list(found["time"]) == list(range(1971, 1976))
    for name, errors in (("level", 0), ("observed", nile.R**2)):
        law = norm(798.370, np.sqrt(variances + errors))
        quantiles = found[f"{name}_quantile"].squeeze().values.T
        np.testing.assert_allclose(quantiles, law.ppf(found["quantile"].values[:, None]), atol=8)
        np.testing.assert_allclose(found[f"{name}_chance"].squeeze(), law.sf(900), atol=0.012)
    table = pd.read_csv(issued.path / "forecast.csv").set_index("kind")
    np.testing.assert_allclose(table["chance_above_900"]["state"], found["level_chance"][:, 0])
    np.testing.assert_allclose(table["quantile_0.95"]["observation"], quantiles[-1])


@pytest.fixture(scope="module")
def january(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fulda") / "run"
    return hpcpf.run(FULDA / "plain.toml", folder, {"run.cycles": 32, "ensemble.size": 200})


def test_it_has_the_bits_of_the_runs_own_forecasts_and_the_gauges_dates(january, tmp_path):
    found = hpcpf.forecast(january.path, tmp_path / "next", 7).forecast
    longer = hpcpf.run(
        FULDA / "plain.toml", tmp_path / "run", {"run.cycles": 39, "ensemble.size": 200}
    )
    met = longer.verification.isel(observation=-1).sel(lead=7)
    np.testing.assert_array_equal(found["observed_quantile"][-1, :, 0], met["forecast_quantile"])
    assert met["stated_date"] == found["stated_date"][-1, 0] == np.datetime64("1985-02-07")
    gauge = pd.read_csv(FULDA / "fulda_climate.csv", index_col=0)
    assert float(met["observed"]) == float(gauge["Q"]["07.02.1985"])


def test_the_command_takes_new_weather_and_says_when_that_ends(january, tmp_path):
    rows = "".join(f"0{day}.02.1985;8;{rain}\n" for day, rain in ((1, 0), (2, 60), (3, 0), (4, 0)))
    (tmp_path / "wet.csv").write_text("date;tmean;Prec\n" + rows)
    before = files_in(january.path)
    command = ["forecast", january.path, "--forcing", "wet.csv", "--set", "forcing.date_order=dmy"]
    result = launch(*command, "--steps", 5, "-o", "next", cwd=tmp_path, ranks=2)
    assert_one_message(result, 2, "wet.csv", "1985-02-05", "lower --steps")
    assert not (tmp_path / "next").exists()
    result = launch(*command, "--steps", 4, "-o", "next", "--threshold", "Q=200", cwd=tmp_path)
    lines = [line.split() for line in result.stdout.splitlines() if line.startswith("Q")]
    assert (lines[0][1], lines[0][-1], lines[-1][1]) == ("1985-02-01", "0", "1985-02-04")
    assert float(lines[-1][-1]) > 0.5
    assert files_in(january.path) == before
    plot([january.path, tmp_path / "next"], None, "", "")
    for name in ("series", "skill", "forecast_ranks"):
        assert (
            f'alt="{name.replace("_", " ")}"' in (january.path / "figures/report.html").read_text()
        )
    assert (tmp_path / "next/figures/fan.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("steps", "settings", "words"),
    [
        (0, {}, "steps must be"),
        (10**8, {}, "over 100,000 times"),
        (3, {"model.x1": 100}, "run's own model.x1"),
        (3, {"forcing.perturb.tmean.std": 1}, "not which variables"),
    ],
)
def test_bad_requests_are_refused(january, tmp_path, steps, settings, words):
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.forecast(january.path, tmp_path / "next", steps, settings)


def test_no_run_is_replaced_unasked(january, tmp_path):
    with pytest.raises(hpcpf.InputError, match="would replace the run"):
        hpcpf.forecast(january.path, january.path, 1, overwrite=True)
    hpcpf.forecast(january.path, tmp_path, 1)
    with pytest.raises(hpcpf.InputError, match="--overwrite"):
        hpcpf.forecast(january.path, tmp_path, 1)
    with pytest.raises(hpcpf.InputError, match="no run with a checkpoint"):
        hpcpf.forecast(tmp_path, tmp_path / "again", 1)


def test_gr4j_without_noise_has_the_references_efficiency(tmp_path):
    settings = {"filter.name": "none", "ensemble.size": 1, "model.routing_noise": 0}
    settings |= {"forcing.perturb.prec.relative_std": 1e-12, "run.burn_in": 1}
    settings |= {"forecast.leads": [1], "forecast.open_loop": False, "output.scores": "none"}
    run = hpcpf.run(FULDA / "plain.toml", tmp_path, settings | {"output.fields_every": 0})
    assert run.summary["forecasts"]["1"]["nse"] == pytest.approx(0.8694, abs=2e-4)


class Counter:
    """Ten cases a day."""

    grid, accumulators = hpcpf.Grid((), variables=("rate", "H")), ("H",)

    def initialise(self, states, at):
        states[:] = 10, 0

    def simulate(self, states, at):
        states[:, 1] += states[:, 0]


def counted(folder, table, **design):
    (folder / "reports.csv").write_text(table)
    design |= {"file": folder / "reports.csv", "error_kind": "poisson"}
    tables = {"model": {"name": Counter}, "filter": {"name": "bootstrap"}, "observations": design}
    return hpcpf.run(tables, folder / "run", overwrite=True)


def test_totals_are_forecast_for_whole_periods_alone(tmp_path):
    run = counted(tmp_path, "time,H\n7,70\n14,70\n21,70\n28,70\n", every=10, asynchronous=True)
    issued = hpcpf.forecast(run.path, tmp_path / "next", 14)
    table = pd.read_csv(issued.path / "forecast.csv").query("kind == 'observation'")
    assert (list(table["time"]), list(table["mean"].round())) == ([35, 42], [70, 70])
    assert not issued.summary["warnings"]
    run = counted(tmp_path, "time,H\n31,310\n59,280\n90,310\n120,300\n")
    assert "--at" in hpcpf.forecast(run.path, tmp_path / "usual", 61).summary["warnings"][0]
    months = hpcpf.forecast(run.path, tmp_path / "months", 61, at=[31, 61]).forecast
    np.testing.assert_allclose(months["observed_mean"][:, 0], [310, 300])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("time,H\n7,70\n14,70\n21,70\n35,70\n42,70\n", "time 35 follows a gap"),
        (
            "time,H,rate\n" + "".join(f"{t},{'' if t % 7 else 70},10\n" for t in range(1, 22)),
            "every 7 steps",
        ),
    ],
)
def test_totals_over_the_wrong_period_are_warned_of(tmp_path, table, words):
    assert words in "".join(counted(tmp_path, table).summary["warnings"])


def test_new_forcing_in_other_units_is_refused(january, tmp_path):
    (file := tmp_path / "next.csv").write_text("date,tmean,Prec\n,°C,m/day\n1985-02-01,3,0.01\n")
    with pytest.raises(hpcpf.InputError, match="'Prec' in mm/day"):
        hpcpf.forecast(january.path, tmp_path / "next", 1, {"forcing.file": file})
