import base64
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from hpcpf.cli.plotting import plot
from hpcpf.diagnostics.spectra import seem_to_wrap, spectrum
from hpcpf.errors import InputError
from hpcpf.figures.charts.maps import Panel, Plane, in_pairs
from hpcpf.figures.charts.point import _estimate
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.charts.sweeps import Landscape
from hpcpf.figures.view import RunView
from hpcpf.storage import output
from tests.support import run

ODD = "_<img src=x onerror=alert(1)> & $x^$ 渦"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_unlike_runs_are_compared_and_their_names_stay_text(tmp_path):
    odd, line = tmp_path / ODD, tmp_path / "line"
    summary = run(odd, "filter.name=lnetf", "output.points=[[3,4]]", "run.cycles=3")
    run(line, "run.cycles=4", "run.burn_in=0", "output.fields_every=1", preset="lorenz96-letkf")
    with (odd / "config.toml").open("a") as config:
        config.write("# </pre><script>alert(2)</script>\n")
    plot([odd, line], None, "", "")
    figures = odd / "figures"
    assert (figures / "local_ess.png").exists()
    assert [Image.open(f / "figures/animation.gif").n_frames for f in (odd, line)] == [3, 4]
    on_disk = {path.read_bytes() for path in figures.iterdir()}
    for name, count in (("report.html", 9), ("comparison.html", 3)):
        page = Page(figures / name)
        assert all(words in page.text for words in (ODD, "alert(2)", f"{summary['crps']:.4g}"))
        assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
        sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
        assert len(sources) == count
        assert {base64.b64decode(s.partition(";base64,")[2]) for s in sources} <= on_disk


def test_what_is_drawn_agrees_with_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "FIELD_FILE_BYTES", 40_000)
    settings = ["output.points=[[20,1],[3,4]]", "filter.name=bootstrap", "run.burn_in=2"]
    summary = run(tmp_path, *settings, "filter.resample_below=0", "observations.error_std=0.5")
    view, last = RunView(tmp_path), xr.load_dataset(tmp_path / "ensemble.nc")
    assert view.point == (3, 4)
    samples, mean = view.samples, view.fields.read("mean", point=(3, 4))
    np.testing.assert_array_equal(samples.analysis[-1], last.vorticity[:, 3, 4])
    np.testing.assert_allclose((samples.weights * samples.analysis).sum(axis=1), mean)
    assert np.ptp(samples.weights[-1]) > 0.01
    elsewhere = RunView(tmp_path, point=(9, 8)).moment(-1)
    np.testing.assert_array_equal(elsewhere.ensembles["analysis"][0], last.vorticity[:, 9, 8])
    assert view.spectra[0].sum() == pytest.approx(summary["mse"], rel=0.1)  # less the corners
    for variable, point, words in (
        ("", "3", "y,x"),
        ("", "-1,2", "indices"),
        ("u", "", "vorticity"),
    ):
        with pytest.raises(InputError, match=words):
            plot([tmp_path], None, variable, point)


def test_a_lone_time_and_a_title_with_dollars_are_drawn():
    plane = Plane(("time", np.array([2.0])), ("x", np.array([0.0, 1.0, 3.0])))
    with literal_text():
        figure, (image,) = in_pairs("f$_$", plane, [Panel("a", np.ones((1, 3)), "gray", 0, 1)])
        assert png(figure).startswith(b"\x89PNG")
    corners = image.get_coordinates()
    assert (corners[0, :, 0].tolist(), corners[:, 0, 1].tolist()) == ([-0.5, 0.5, 2, 4], [1.5, 2.5])


def test_a_wave_has_its_variance_at_its_wavenumber():
    y, x = np.indices((32, 32)) / 32
    wave, ramp = 2 * np.sin(2 * np.pi * (3 * x + 4 * y))[None], (x + np.sin(2 * np.pi * y))[None]
    assert (seem_to_wrap(wave), seem_to_wrap(ramp)) == ((True, True), (True, False))
    power = spectrum(wave, (True, True))
    assert [power[5], power.sum()] == pytest.approx([2, 2])
    assert spectrum(ramp, (True, False))[12] < 1e-3 * spectrum(ramp, (True, True))[12]


def test_a_density_follows_the_weights():
    values = np.random.default_rng(0).normal(size=20_000)
    weights = np.exp(values) / np.exp(values).sum()  # makes N(0, 1) into N(1, 1)
    x, density = _estimate(values, weights)
    np.testing.assert_allclose(density, np.exp(-0.5 * (x - 1) ** 2) / np.sqrt(2 * np.pi), atol=0.03)


def test_a_sweep_is_cut_through_its_best_setting():
    mean = np.arange(24.0).reshape(2, 3, 4)
    land = Landscape("crps", {"a": "01", "b": "012", "c": "0123"}, mean, mean, (1, 2, 3))
    np.testing.assert_array_equal(land.cut(mean, (2, 0)), mean[:, 2].T)
    assert land.held((2, 0)) == "b = 2"
