import shutil

import numpy as np
import pytest

from hpcpf.cli.plotting import plot
from hpcpf.figures.analysed import AnalysisView
from tests.engine.test_bounds import sea
from tests.formats.states import models
from tests.formats.states.test_grids import load, many, save
from tests.states import analyse_in
from tests.support import run


@pytest.mark.parametrize("make", [models.roms, models.cubed_sphere])
def test_an_analysis_is_drawn_on_any_grid(tmp_path, make):
    model, out = make(), tmp_path / "out"
    analyse_in(tmp_path, save(tmp_path, model), many(model), radius=model.radius)
    view, name = AnalysisView(out), next(iter(model.truth))
    increment = (load(out, model)[name] - model.members[name]).mean("realization")
    drawn = view.layout.fields(view.analysis.mean - view.forecast.mean)[name]
    np.testing.assert_allclose(np.nan_to_num(drawn), increment, atol=1e-12)
    plot([out], None, "", "")
    names = {"maps.png", "observations.png", "departures.png", "report.html"}
    assert {p.name for p in (out / "figures").iterdir()} == names | (
        {"profiles.png"} if "depth" in model.seen else set()
    )

    shutil.copytree(out / "mem0", tmp_path / "mem0", dirs_exist_ok=True)
    plot([out], None, name, "")
    assert "gone or changed" in (out / "figures/report.html").read_text()


def test_a_run_with_land_and_levels_is_drawn(tmp_path):
    run(tmp_path, *sea("lnetf", "filter.radius=300"))
    plot([tmp_path], None, "", "")
    assert (tmp_path / "figures/maps.png").stat().st_size > 10_000
