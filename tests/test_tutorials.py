"""The tutorials' scripts print and draw what their pages show, and bear out what those claim."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import hpcpf
from tests.support import ROOT, finish

TUTORIALS = ROOT / "docs/tutorials"
NAMES = sorted(page.stem for page in TUTORIALS.glob("*.md"))
DECIMAL = r"\d+\.\d+"


def page_of(name):
    return (TUTORIALS / f"{name}.md").read_text(encoding="utf-8")


def blocks(name):
    """Each block of code: the prose before it, its language and its text."""
    return re.findall(r"(.*?)```(\w*)\n(.*?)```", page_of(name), re.DOTALL)


def pictures(name):
    return re.findall(r'!\[.*?\]\((\S+) "(.+?)"\)', page_of(name))


@pytest.mark.parametrize("name", NAMES)
def test_a_page_shows_its_script_and_its_files(name):
    start, *commands = [code for _, language, code in blocks(name) if language == "sh"]
    assert start == f"cp -r docs/tutorials/{name} ~/{name}\ncd ~/{name}\n"
    script = (TUTORIALS / name / "run.sh").read_text().partition("set -ex\n\n")[2]
    assert "\n".join(commands) == script
    for prose, language, code in blocks(name):
        if language not in ("sh", "text"):
            file = re.findall(rf"\]\(({name}/\S+)\)", prose)[-1]
            assert code == (TUTORIALS / file).read_text(encoding="utf-8"), file
    kept = {TUTORIALS / path for path, _ in pictures(name)}
    assert kept == set((TUTORIALS / name).glob("*.png"))
    assert max(path.stat().st_size for path in kept) < 120_000


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with subprocess.Popen(
        ["sh", "-ec", script],
        cwd=folder,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        start_new_session=True,
    ) as process:
        result = finish(process, 600)
    assert result.returncode == 0, result.stdout
    return result.stdout


def is_among(line, printed):
    """Spaces may differ, and decimal numbers by 2%."""
    parts = re.split(DECIMAL, " ".join(line.split()))
    found = re.finditer(f"({DECIMAL})".join(map(re.escape, parts)), " ".join(printed.split()))
    shown = np.array(re.findall(DECIMAL, line), float)
    return any(np.allclose(np.array(m.groups(), float), shown, rtol=0.02) for m in found)


def follow(name, tmp_path):
    """Run a page's commands. Returns the folder, and what each block of them printed."""
    work = shutil.copytree(TUTORIALS / name, tmp_path / name)
    steps = [(language, code) for _, language, code in blocks(name)][1:]
    script = "echo =====\n".join(code for language, code in steps if language == "sh")
    printed, done = shell(script, work).split("=====\n"), -1
    for language, code in steps:
        done += language == "sh"
        for line in code.splitlines() if language == "text" else ():
            assert is_among(line, printed[done]), f"{line}\nis not in\n{printed[done]}"
    for kept, drawn in pictures(name):
        old, new = (
            np.array(Image.open(path).convert("RGB").resize((40, 40)), float)
            for path in (TUTORIALS / kept, work / drawn)
        )
        assert abs(old - new).mean() < 3, f"{kept} is stale: run renew_pictures.py"
    return work, printed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:hpcpf")
def test_a_first_twin(tmp_path):
    work, printed = follow("first-twin", tmp_path)
    assert "collapse" in printed[0]
    runs = [hpcpf.open_run(work / "runs" / name) for name in ("bootstrap", "many", "local")]
    few, many, local = (run.summary for run in runs)
    for collapsed in (few, many):
        assert collapsed["ess"] < 1.5
        assert collapsed["rmse"] > max(0.3, 20 * collapsed["spread"])
        assert collapsed["collapsed_cycles"] > 20
        assert collapsed["lost_cycles"] > 0
        assert len(collapsed["warnings"]) == 2
    assert runs[0].fields.vorticity_truth.equals(runs[2].fields.vorticity_truth)
    assert local["rmse"] < min(0.1, few["rmse"] / 4.5)
    assert 1 < local["spread"] / local["rmse"] < 1.6
    assert local["warnings"] == []
    assert {"report.html", "animation.gif"} <= set(os.listdir(work / "runs/local/figures"))
    unlimited = {"filter.name": "lpf-block", "filter.radius": np.inf}
    assert hpcpf.run(work / "twin.toml", work / "runs/inf", unlimited).summary["rmse"] > 0.3


@pytest.mark.slow
def test_own_files_and_the_readme(tmp_path):
    work, printed = follow("own-files", tmp_path)
    assert "grid_files" in printed[1]
    first, final = (hpcpf.open_run(work / name) for name in ("first", "analysis"))
    assert first.summary["withheld_rms"] > first.summary["forecast_withheld_rms"]
    assert final.summary["withheld_rms"] < 0.3 * final.summary["forecast_withheld_rms"]
    assert final.summary["warnings"] == []

    floats, feedback = pd.read_csv(work / "floats.csv"), final.feedback.to_dataframe()
    np.testing.assert_allclose(feedback.value, floats["temp (K)"] - 273.15, atol=1e-6)
    assert list(feedback.status == "gross_error") == list(floats["float"] == 3)
    assert list(feedback.line[feedback.status == "gross_error"]) == [12, 13, 14, 15, 16]

    truth = xr.load_dataset(work / "truth.nc")

    def error(folder):
        paths = [work / folder / f"member_{number:02}.nc" for number in range(1, 31)]
        members = xr.concat(map(xr.load_dataset, paths), "member")
        assert (members.temp.where(truth.temp.isnull(), 0) == 0).all()
        return ((members.mean("member") - truth) ** 2).mean() ** 0.5

    before, misled, after = map(error, ("forecast", "first", "analysis"))
    assert 1.8 < misled.temp / after.temp < 2.5
    assert after.salt < before.salt / 2

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    commands = re.search(r"cat > mine.toml.*?(?=```)", readme, re.DOTALL)[0]
    shutil.rmtree(work / "analysis")
    shell(commands.replace("mpirun -n 2 ", ""), work)
    assert (work / "analysis/figures/report.html").exists()
    assert error("analysis").temp < before.temp / 2


@pytest.mark.slow
def test_comparing(tmp_path):
    work, _ = follow("comparing", tmp_path)
    scores = xr.load_dataset(work / "runs/score/sweep.nc")
    tuned, scored = {}, {}
    for name in ("letkf", "lnetf", "mixed"):
        sweep = xr.load_dataset(work / "runs" / name / "sweep.nc")
        assert not set(sweep.seed.values) & set(scores.seed.values)
        tuned[name] = sweep.crps.mean("seed")
        best = tuned[name].isel(tuned[name].argmin(...))
        [label] = [text for text in scores["filter"].values if name in text]
        radius, inflation = map(float, re.findall(r": ([\d.]+)", label))
        assert (radius, inflation) == (float(best.filter_radius), float(best.filter_inflation))
        scored[name] = scores.crps.sel(filter=label)

    assert 1 < scored["letkf"].mean() / tuned["letkf"].min() < 1.2
    assert scored["lnetf"].mean() > 2 * tuned["lnetf"].min()
    assert [int((scored[name] > 0.5).sum()) for name in scored] == [0, 1, 0]
    assert 1 < scored["mixed"].mean() / scored["letkf"].mean() < 1.1


@pytest.mark.slow
def test_the_river(tmp_path):
    work, printed = follow("river", tmp_path)
    assert "warning" not in "".join(printed)
    low, high = hpcpf.open_run(work / "run").summary["forecasts"]["1"]["skill"]["persistence"][
        "interval"
    ]
    assert low < 0 < high


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_fitting(tmp_path):
    """The step's evidence is a Gaussian's, summed over the years and the errors."""
    from scipy.stats import multivariate_normal

    work, printed = follow("fitting", tmp_path)
    assert "warning" not in "".join(printed)
    flow = pd.read_csv(work / "nile.csv")["level"].to_numpy()
    logs = []
    for year in range(1, 100):
        after = 1.0 * (np.arange(100) >= year)
        shared = 150**2 + 200**2 * np.outer(after, after)
        for std in np.arange(55, 250, 10):
            logs.append(multivariate_normal(cov=shared + std**2 * np.eye(100)).logpdf(flow - 1100))
    exact = np.logaddexp.reduce(logs) - np.log(len(logs))
    assert hpcpf.open_run(work / "step").summary["log_evidence"] == pytest.approx(exact, abs=0.2)
