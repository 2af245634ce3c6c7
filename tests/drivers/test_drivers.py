"""Each driver in its quick mode. Their timings are never tested."""

import json
import re
import tomllib
from importlib.util import find_spec

import numpy as np
import pytest

from hpcpf.models.vorticity import Vorticity
from tests.support import ROOT, launch

pytestmark = pytest.mark.slow


def drive(name, folder, *arguments):
    result = launch("--quick", *arguments, program=[ROOT / "drivers" / name], cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_benchmarks_baseline_solves_the_same_equations(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "drivers")
    from benchmark_main_job import PlainStep

    start = Vorticity(128).initial_state(np.random.default_rng(0))
    states = start[None].copy()
    dt = 0.002  # the baseline's departure points are of first order
    Vorticity(128, dt).step(states, 0.0)
    plain = PlainStep(128, dt, std=0)(start.reshape(128, 128)).ravel()
    assert np.linalg.norm(plain - states[0]) < 0.01 * np.linalg.norm(plain - start)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("benchmark_main_job.py", "as fast as one"),
        ("benchmark_step.py", "over the floor"),
        ("benchmark_release.py", "this tree"),
        ("benchmark_overhead.py", "NumPy loop"),
        ("benchmark_random_models.py", "| Numba loop "),
        ("benchmark_coupled.py", "A cycle over the best"),
        ("benchmark_start.py", "hpcpf --help"),
        ("benchmark_local.py", "of the forecast"),
        ("benchmark_command.py", "| 3 of 256 values"),
        ("benchmark_analysis.py", "| rewrite "),
        ("fulda_forecasts.py", "CRPS, persistence"),
        ("main_forecasts.py", "field_crps"),
        ("fit_calibration.py", "| smc2 "),
        ("benchmark_fits.py", "| if2 "),
        ("alarm.py", "| held out "),
        ("lorenz96_scores.py", "| lnetf "),
        ("shen_2017.py", "Shen as printed"),
        ("benchmark_dapper.py", "| bootstrap "),
        ("benchmark_peer.py", "| hpcpf "),
        ("benchmark_readers.py", "| obs_seq.out "),
        ("benchmark_observations.py", "The bits are the same."),
        ("benchmark_model_error.py", "| 16² × 4 "),
        ("benchmark_scattered.py", "| grf "),
        ("benchmark_memory.py", "| lpf-block "),
    ],
)
def test_drivers_report(tmp_path, name, words):
    assert words in drive(name, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["morzfeld_2018.py", "linear", "noisy", "collapse", "lorenz", "cost"], "| EDA "),
        (["morzfeld_2018.py", "weights", "start"], "| as-printed "),
        (["robinson_2018.py", "--vorticity"], "| lnetf 10 "),
        (["benchmark_local.py", "members", "lpf"], "| vorticity-lpf "),
        (["benchmark_filters.py", "--filters", "kalman", "lenkpf"], "refused"),
    ],
)
def test_studies_report(tmp_path, arguments, words):
    assert words in drive(arguments[0], tmp_path, *arguments[1:])


def test_auto_keeps_up_with_the_tuned_letkf(tmp_path):
    cases = "l96 standard", "l96 log-abs", "l96 sparse", "vorticity cold start", "l96 precise"
    rows = [
        line.split("|") for line in drive("stress.py", tmp_path, "--cases", *cases).splitlines()
    ]
    ratios = [float(row[4]) for row in rows if len(row) > 4 and row[1].strip() in cases]
    assert len(ratios) == 5
    assert max(ratios) < 1.25


def test_outside_benchmarks(tmp_path):
    table = drive("outside.py", tmp_path, "--parts", "arctan", "dapper", "million", "--size", 200)
    assert (table.count("| `auto` "), table.count("| 200 ")) == (6, 1)


def test_smoothing_raises_the_ess_and_lowers_the_crps(tmp_path):
    rows = [row.split("|") for row in drive("robinson_2018.py", tmp_path).splitlines()[2:6]]
    gains, crps = ([float(row[k]) for row in rows] for k in (3, 4))
    assert gains == sorted(gains)
    assert (gains[-1] > 8, crps[2] < 0.9 * crps[0]) == (True, True)


def test_the_main_twin_has_a_row_for_each_case(tmp_path):
    rows = drive("main_twin.py", tmp_path, "--cases", "none", "bootstrap").splitlines()[2:4]
    assert [float(row.split("|")[6]) < 8 for row in rows] == [False, True]


@pytest.mark.parametrize(
    ("preset", "studies"), [("vorticity-ewpf", ["particles", "grid"]), ("vorticity-lpf", [])]
)
def test_projected_bytes_match_those_of_eight_real_ranks(tmp_path, preset, studies):
    report = drive("scaling.py", tmp_path, "--preset", preset, "--studies", "projection", *studies)
    assert float(re.search(r"a ratio of (\d\.\d+)", report)[1]) == pytest.approx(1, abs=0.03)
    real, counted = map(int, re.search(r"in (\d+) messages, and it counts (\d+)", report).groups())
    assert counted == pytest.approx(real, rel=0.05)
    assert "PROJECTED, not measured" in report
    assert "Rounds sent during a forecast: 1." in report
    assert {p.stem for p in tmp_path.glob("runs/scaling/*.png")} == {"projection", *studies}


def test_sea_surface_temperature(tmp_path):
    rows = [row.split("|") for row in drive("sea_surface_temperature.py", tmp_path).splitlines()]
    errors = {row[1].strip(): float(row[3]) for row in rows if row[3:] and "." in row[3]}
    assert errors.pop("the prior's mean") == pytest.approx(0.62, abs=0.01)
    assert errors["letkf, untuned"] <= 0.31
    assert max(errors.values()) < 0.5
    assert (tmp_path / "runs/sst/map.png").exists()


def cells(report):
    rows = [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in report.splitlines()]
    return {row[0]: row[1:] for row in rows if row}


def test_ades_and_van_leeuwen(tmp_path):
    report = drive("ades_2015.py", tmp_path, "--no-figures")
    rows = cells(report.partition("Table 1")[0])

    def column(number, *names):
        return [float(rows[name][number].split()[0]) for name in names]

    large, usual = column(4, "std-0.1", "main")
    assert large / usual == pytest.approx(5.12 / 1.28, rel=0.1)
    assert (np.diff(column(5, "b-0.05", "b-0.1", "b-0.4")) > 0).all()
    assert (np.diff(column(6, "keep-70", "keep-90", "keep-100")) > 0).all()
    assert all(f"Table {number} in brackets" in report for number in (1, 2, 3, 4))
    drive("ades_2015.py", tmp_path, "--studies", "size")
    assert (tmp_path / "runs/ades/figures/size/compared_density.png").exists()


def test_the_league_scores_what_the_search_found(tmp_path):
    chosen = ["--cases", "nonlinear", "--filters", "letkf", "adaptive"]
    drive("league_tuning.py", tmp_path, *chosen)
    tried = [json.loads(path.read_text()) for path in tmp_path.glob("runs/league/summaries/*")]
    tuned = tomllib.loads((tmp_path / "runs/league/tuned.toml").read_text())["nonlinear"]["letkf"]
    least = min(run["crps"] for run in tried if run["filter"] == "letkf")
    found = [r for r in tried if r["settings"]["filter.radius"] == tuned["radius"]]
    assert min(run["crps"] for run in found if run["filter"] == "letkf") < 1.003 * least
    assert {run["settings"]["seed"] for run in tried} == {101}
    rows = cells(
        drive("league.py", tmp_path, *chosen, "none", "--options", "runs/league/tuned.toml")
    )
    assert [rows[name][0] for name in ("letkf", "adaptive", "none")] == ["3", "3", "1"]
    assert float(rows["adaptive"][2]) < float(rows["letkf"][2]) < float(rows["none"][2])


@pytest.mark.parametrize(
    ("preset", "case"),
    [(case, case) for case in ("dense", "sparse", "half", "nonlinear")]
    + [("nonlinear-letkf", "nonlinear")],
)
def test_the_winners_presets_are_what_the_league_ran(monkeypatch, preset, case):
    monkeypatch.syspath_prepend(ROOT / "drivers")
    import common
    import league

    economy = {"model.precision": "float32", "output.checkpoint_every": 0}
    shipped = common.load_preset(f"vorticity-{preset}", economy).to_toml()
    name = tomllib.loads(shipped)["filter"]["name"]
    options = league.read_options(ROOT / "drivers/league.toml")[case][name]
    ran = common.load_preset(league.PRESET, league.settings(case, name, options, False))
    assert shipped == ran.to_toml()


@pytest.mark.skipif(not find_spec("veros"), reason="Veros is not installed")
def test_veros_restarts_from_the_analyses_of_ewpf_begun_from_one_file(tmp_path):
    drive("veros/twin.py", tmp_path, "twin", "--one-restart", "--filters", "ewpf")
    free, analysed = (
        json.loads((tmp_path / "twin" / name / "summary.json").read_text())["variables"]["temp"]
        for name in ("free", "ewpf")
    )
    assert analysed["forecast_rmse"] < 0.7 * free["forecast_rmse"]


def test_a_targeted_buoy_beats_a_random_one_on_any_ranks(tmp_path):
    program = [ROOT / "drivers/own_loop/buoy.py"]
    one, two = (launch(program=program, ranks=ranks, cwd=tmp_path) for ranks in (1, 2))
    assert one.stdout == two.stdout, two.stderr
    targeted, random = map(float, re.findall(r"RMSE (\S+)", one.stdout))
    assert targeted < min(0.3, 0.8 * random)


@pytest.mark.parametrize("case", ["london", "towns"])
def test_the_fits_of_measles_report(tmp_path, case):
    assert "log-likelihood" in drive("measles_fits.py", tmp_path, case)


def test_the_fit_of_the_model_error_reports(tmp_path):
    assert "model_error.length" in drive("fit_model_error.py", tmp_path)
