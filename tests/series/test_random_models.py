"""Models that simulate: what they are given, the same bits, and their faults."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import hpcpf
from tests.series import nile, outbreak
from tests.support import ROOT, assert_one_message, contents, launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")


@pytest.mark.parametrize(
    "settings",
    [
        ["smoother.method=ancestral", "parameters.beta.mean=0.5", "parameters.beta.std=0.05"],
        ["filter.name=lpf-block", "filter.radius=0.5"],
        ["filter.name=auto", "ensemble.size=20", "ensemble.block=4"],
        ["observations.file=", "observations.variable=", "observations.every=2", "run.cycles=4"],
    ],
    ids=["bootstrap", "lpf-block", "auto", "twin"],
)
def test_the_bits_are_the_same_on_any_ranks_resumed_or_not(tmp_path, settings):
    start = "run", outbreak.experiment(tmp_path), *sets(*settings)
    for ranks, more in ((1, ["-o", "one"]), (3, ["-o", "parts", *sets("run.cycles=2")])):
        done = launch(*start, *more, ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    done = launch(*start, "-o", "parts", "--resume", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    one, parts = contents(tmp_path / "one"), contents(tmp_path / "parts")
    assert one["summary"]["log_evidence"] < 0
    assert [name for name in one if one[name] != parts[name]] == []


@dataclass
class Clock:
    """It counts its steps twice, and keeps what it is told."""

    rate: float = 2.0
    dt = 0.5
    grid = hpcpf.Grid((), variables=("ever", "since", "when", "rate"))
    accumulators = ("since",)

    def initialise(self, states, at):
        states[:] = 0

    def simulate(self, states, at):
        states[:, :2] += at.dt
        states[:, 2], states[:, 3] = at.time, at.parameters["rate"]


def test_a_model_is_told_its_time_and_parameters_and_accumulators_are_reset(tmp_path):
    (tmp_path / "y.csv").write_text("time,since\n11,1\n14,3\n14.5,0.5\n")
    settings = {
        "model.name": Clock,
        "observations": {"file": tmp_path / "y.csv", "error_std": 1},
        "filter.name": "none",
        "parameters.rate": {"mean": 2, "std": 1},
        "run.start_time": 10,
    }
    with hpcpf.Assimilator({}, settings) as job:
        seen = [job.states[0, :3].tolist() for _ in job]
        assert job.states[:, 3].tolist() == job.parameters["rate"].tolist()
    assert seen == [[1, 1, 10.5], [4, 3, 13.5], [4.5, 0.5, 14]]


def test_a_wide_table_is_read_as_its_long_form(tmp_path):
    file = outbreak.experiment(tmp_path)
    wide = hpcpf.run(file, tmp_path / "wide").summary["log_evidence"]
    rows = [line.split(",") for line in (tmp_path / "reports.csv").read_text().split()]
    cells = [f"{row[0]},{rows[0][k]},{row[k]}\n" for row in rows[1:] for k in (1, 2, 3) if row[k]]
    (tmp_path / "reports.csv").write_text("time,town,value\n" + "".join(cells))
    assert hpcpf.run(file, tmp_path / "long").summary["log_evidence"] == wide


@pytest.mark.parametrize("cell", ["<5", "1O", "#DIV/0!"])
def test_a_bad_cell_under_a_place_is_refused(tmp_path, cell):
    file = outbreak.experiment(tmp_path)
    (tmp_path / "reports.csv").write_text(f"time,Ash,Elm,Oak\n2,10,8,12\n4,{cell},9,15\n")
    with pytest.raises(hpcpf.InputError, match="line 3"):
        hpcpf.run(file, tmp_path / "run")


class Stations(nile.Level):
    grid = hpcpf.Grid(3, variables=("level",), coordinates={"station": ["20", "NA", "10"]})


@pytest.mark.parametrize(
    "text", ["time,10,NA\n1,7,8\n", "time,station,value\n1,10,7\n1,NA,8\n"], ids=["wide", "long"]
)
def test_stations_may_have_any_names(tmp_path, text):
    (tmp_path / "y.csv").write_text(text)
    observations = {"file": tmp_path / "y.csv", "error_std": 1e-3}
    settings = {"model.name": Stations, "observations": observations, "filter.name": "etkf"}
    found = hpcpf.run({}, tmp_path / "run", settings).ensemble.level.mean("realization")
    np.testing.assert_allclose(found[1:], [8, 7], atol=0.01)


def test_a_state_with_no_dimensions_goes_on_from_its_own_ensemble(tmp_path):
    tables = nile.experiment(tmp_path, years=3) | {"ensemble": {"size": 9}}
    first = hpcpf.run(tables, tmp_path / "a", {"run.cycles": 2}).ensemble.level.values
    later = {"ensemble.file": tmp_path / "a/ensemble.nc", "run.start_time": 1873}
    with hpcpf.Assimilator(tables, later) as job:
        assert job.states[:, 0].tolist() == first.tolist()


@pytest.mark.parametrize(
    ("name", "words"), [("etkf", "sets their scatter"), ("lpf-block", "no posterior")]
)
def test_a_parameter_that_the_filter_cannot_learn_is_warned_of(tmp_path, name, words):
    @dataclass
    class Scatter(nile.OwnLikelihood):
        r: float = 100.0

        def observe(self, states, points, at):
            return at.rng.normal(states, np.reshape(at.parameters["r"], (-1, 1)))

    settings = {"parameters.r": {"mean": 100, "std": 9}, "filter.name": name, "ensemble.size": 20}
    with pytest.warns(UserWarning, match=words):
        hpcpf.run(with_model(tmp_path, Scatter), tmp_path / "run", settings)


def test_a_parameters_posterior_is_near_that_of_quadrature(tmp_path, monkeypatch):
    sizes, logs = np.linspace(1, 120, 120), []
    for q in sizes:
        with monkeypatch.context() as patch:
            patch.setattr(nile, "Q", q)
            logs.append(nile.kalman()[0] - 0.5 * ((q - 60) / 20) ** 2)
    mass = np.exp(logs - np.max(logs))
    mean = np.average(sizes, weights=mass)
    spread = np.sqrt(np.average((sizes - mean) ** 2, weights=mass))
    settings = {"parameters.q": {"mean": 60, "std": 20}, "ensemble.size": 20000}
    with hpcpf.Assimilator(nile.experiment(tmp_path), settings | {"output.scores": "none"}) as job:
        list(job)
        found = job.parameters["q"]
    assert (abs(found.mean() - mean) < 0.3 * spread, abs(found.std() / spread - 1) < 0.25) == (1, 1)


class OwnGenerator(nile.OwnLikelihood):
    def simulate(self, states, at):
        states += np.random.default_rng().normal(0, 30, states.shape)


class SharedNoise(nile.OwnLikelihood):
    def simulate(self, states, at):
        states += at.rng.normal(0, 30)


class Flat(nile.OwnLikelihood):
    def log_likelihood(self, states, points, at):
        return super().log_likelihood(states, points, at)[:, 0]


class Normalised(nile.OwnLikelihood):
    def log_likelihood(self, states, points, at):
        terms = super().log_likelihood(states, points, at)
        return terms - terms.max()


class ReadsItself(nile.OwnLikelihood):
    def simulate(self, states, at):
        states += at.rng.normal(0, self.q, states.shape)


class Late(nile.OwnLikelihood):
    """Its fault comes in 1880."""

    fault = np.nan

    def log_likelihood(self, states, points, at):
        return super().log_likelihood(states, points, at) + (self.fault if at.time == 1880 else 0)


class Impossible(Late):
    fault = -np.inf


def with_model(folder, model):
    return nile.experiment(folder, nile.OwnLikelihood, 12) | {"model": {"name": model}}


@pytest.mark.parametrize("model", [nile.Level, nile.OwnLikelihood, outbreak.Outbreak])
def test_sound_models_pass_the_check(model):
    assert hpcpf.check_model(model) == []


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (OwnGenerator, "generator of its own"),
        (SharedNoise, "same random numbers"),
        (Flat, "a column for each observation"),
        (Normalised, "mixes the rows"),
    ],
)
def test_the_check_finds_faults(model, words):
    assert words in " ".join(hpcpf.check_model(model))


def test_a_run_warns_of_a_models_own_generator(tmp_path):
    with pytest.warns(UserWarning, match="random numbers of its own"):
        hpcpf.run(with_model(tmp_path, OwnGenerator), tmp_path / "run")


@pytest.mark.parametrize(
    ("model", "words"), [(Flat, "a column for each"), (ReadsItself, r"at\.parameters\['q'\]")]
)
def test_a_fault_is_refused_before_the_run(tmp_path, model, words):
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.run(
            with_model(tmp_path, model),
            tmp_path / "run",
            {"parameters.q.std": 5, "parameters.q.mean": 38},
        )
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("model", "words"),
    [("Late", ["NaN", "1880"]), ("Impossible", ["1880", "line 10", "likelihood_floor"])],
)
def test_a_bad_likelihood_gets_one_message_on_several_ranks(tmp_path, model, words):
    nile.experiment(tmp_path, years=12)
    (tmp_path / "e.toml").write_text(
        f'model.name = "{__name__}:{model}"\nobservations.file = "nile-12.csv"\n'
        'filter.name = "bootstrap"\nrun.start_time = 1871\nensemble = {size = 40, block = 10}\n'
    )
    assert_one_message(launch("run", "e.toml", "-o", "run", ranks=2, cwd=tmp_path), 1, *words)


def test_a_floor_takes_the_run_past_an_impossible_value(tmp_path):
    settings = {"observations.likelihood_floor": 1e-18}
    done = hpcpf.run(with_model(tmp_path, Impossible), tmp_path / "run", settings)
    assert float(done.diagnostics.log_evidence[8]) == pytest.approx(np.log(1e-18))


def measles(name, folder, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file = ROOT / "drivers" / "measles" / f"{name}.toml"
        return hpcpf.run(file, folder, settings | {"output.scores": "none"}).summary["log_evidence"]


@pytest.mark.slow
def test_measles_in_london(tmp_path):
    assert measles("london", tmp_path, {}) == pytest.approx(-3804.9, abs=2)


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_measles_in_twenty_towns(tmp_path):
    """A plain filter with 5,000 particles gives -40,383, and fewer give less."""
    assert -40_700 < measles("towns", tmp_path, {"ensemble.size": 1000}) < -40_345.7
