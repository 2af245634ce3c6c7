"""A fit's ranks, checkpoints, failures and refusals."""

import errno
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import hpcpf
from hpcpf.cli.plotting import plot
from hpcpf.parallel import signals
from hpcpf.storage import lock
from tests.fitting import cases
from tests.fitting.test_blocks import BY_PLACE, rivers
from tests.programs import cases as programs
from tests.series import nile, outbreak
from tests.support import assert_one_message, launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
SHORT = {
    "pmmh": {"fit.iterations": 24, "fit.chains": 3},
    "if2": {"fit.iterations": 4, "fit.chains": 2, "fit.replicates": 2, "ensemble.size": 100},
    "smc2": {"fit.samples": 30},
}


@pytest.mark.parametrize("method", SHORT)
def test_a_fit_that_is_stopped_at_every_step_has_the_same_bits(tmp_path, monkeypatch, method):
    tables, settings = cases.experiment(tmp_path, method, years=25), SHORT[method]
    settings = settings | ({"fit.profiles": ["q"]} if method == "if2" else {})
    hpcpf.fit(tables, tmp_path / "whole", settings)
    monkeypatch.setattr(signals, "received", [signal.SIGUSR1])
    stops = 0
    while not (tmp_path / "cut/summary.json").exists():
        try:
            hpcpf.fit(tables, tmp_path / "cut", settings, resume=True)
        except hpcpf.Stopped:
            stops += 1
    assert stops > 8
    assert cases.outcome(tmp_path / "cut") == cases.outcome(tmp_path / "whole")


def test_smc2_is_brought_up_to_date(tmp_path):
    settings = SHORT["smc2"] | {"ensemble.size": 300}
    hpcpf.fit(cases.experiment(tmp_path, "smc2", years=40), tmp_path / "whole", settings)
    for years in (7, 8, 29, 40):
        hpcpf.fit(
            cases.experiment(tmp_path, "smc2", years=years), tmp_path / "cut", settings, resume=True
        )
    assert cases.outcome(tmp_path / "cut") == cases.outcome(tmp_path / "whole")
    tables = cases.experiment(tmp_path, "smc2", years=41)
    file = tables["observations"]["file"]
    file.write_text(file.read_text().replace("1160", "1161"))
    with pytest.raises(hpcpf.InputError, match="observations of its 40 cycles have changed"):
        hpcpf.fit(tables, tmp_path / "cut", settings, resume=True)


def test_pmmh_warns_until_it_has_mixed_and_goes_on(tmp_path):
    tables = cases.experiment(tmp_path, "pmmh", years=8)
    short = hpcpf.fit(tables, tmp_path / "fit", {"fit.iterations": 60, "fit.warm_up": 50})
    assert "have not mixed" in short.summary["warnings"][0]
    first = short.posterior["q"].values
    long = hpcpf.fit(tables, tmp_path / "fit", {"fit.iterations": 400}, resume=True)
    assert long.summary["warnings"] == []
    np.testing.assert_array_equal(long.posterior["q"][:, :10], first)
    for change, words in (
        ({"parameters.q.maximum": 99}, "parameters.q.maximum was"),
        ({"run.cycles": 7}, "had 8 cycles"),
    ):
        with pytest.raises(hpcpf.InputError, match=words):
            hpcpf.fit(tables, tmp_path / "fit", change, resume=True)
    with pytest.raises(hpcpf.InputError, match="already holds"):
        hpcpf.fit(tables, tmp_path / "fit")


@pytest.mark.parametrize("method", ["pmmh", "smc2"])
def test_the_particles_are_chosen_by_the_noise_unless_told(tmp_path, method):
    tables = cases.experiment(tmp_path, method, years=40)
    tables["parameters"] = {"q": cases.Q | {"maximum": 50}, "r": cases.R | {"maximum": 80}}
    if method == "smc2":
        # It doubles them only once few moves are accepted, which takes more noise.
        tables["parameters"]["r"] |= {"minimum": 30, "maximum": 45}
    settings = SHORT[method] | {"fit.iterations": 120, "fit.chains": 1}
    assert hpcpf.fit(tables, tmp_path / "free", settings).summary["particles"] > 400
    assert (
        hpcpf.fit(tables, tmp_path / "told", settings | {"ensemble.size": 50}).summary["particles"]
        == 50
    )


class Fragile(cases.Noisy):
    def simulate(self, states, at):
        if np.max(at.parameters["q"]) > 60:
            raise ValueError("too rough")
        super().simulate(states, at)


def test_where_the_model_fails_there_is_no_likelihood(tmp_path):
    tables = cases.experiment(tmp_path, "smc2", Fragile, 10)
    found = hpcpf.fit(tables, tmp_path / "fit", {"fit.samples": 600}).summary
    cases.assert_posterior(found, 10, 1.0 * (cases.GRID[0] < 60))
    evidence = cases.posterior(10, 1.0 * (cases.GRID[0] < 60))[2] + np.log(60 / 150)
    assert found["log_evidence"] == pytest.approx(evidence, abs=0.2)
    assert found["failed_filters"] > 300
    assert "too rough" in found["warnings"][0]
    for method in ("pmmh", "if2"):
        found = hpcpf.fit(tables, tmp_path / method, SHORT[method] | {"fit.method": method}).summary
        assert found["failed_filters"] > 0
        assert max(found["parameters"]["q"].get(key, 0) for key in ("best", "high")) < 60
    with pytest.raises(hpcpf.InputError, match=r"no first value.*too rough"):
        hpcpf.fit(tables, tmp_path / "none", {"fit.method": "pmmh", "parameters.q.minimum": 70})


@pytest.mark.parametrize(
    ("rows", "words"), [(None, "the model failed in"), (1, "for some particles")]
)
def test_nan_is_a_failure_too(tmp_path, rows, words):
    class Rooted(cases.Noisy):
        def simulate(self, states, at):
            states[:rows] += np.sqrt(60 - at.parameters["q"])

    found = hpcpf.fit(
        cases.experiment(tmp_path, "smc2", Rooted, 3), tmp_path / "fit", SHORT["smc2"]
    )
    assert words in "".join(found.summary["warnings"])


def test_a_model_that_has_been_changed_is_not_resumed(tmp_path):
    file, text = outbreak.experiment(tmp_path), Path(outbreak.__file__).read_text()
    settings = {"parameters.beta.mean": 0.5, "parameters.beta.std": 0.1, "fit.iterations": 8}
    settings["model.name"] = f"{tmp_path}/own.py:Outbreak"

    def resumed(source):
        (tmp_path / "own.py").write_text(source)
        for name in [name for name in sys.modules if name.startswith("own_")]:
            del sys.modules[name]
        hpcpf.fit(file, tmp_path / "fit", settings, resume=True)

    resumed(text)
    resumed(text + "# a remark\n")
    with pytest.raises(hpcpf.InputError, match="has been edited"):
        resumed(text.replace("0.3)", "0.35)"))


def test_tricks_are_turned_off_and_an_idle_parameter_is_named(tmp_path):
    tables, settings = cases.experiment(tmp_path, "if2", nile.Level, 10), SHORT["if2"]
    plain = hpcpf.fit(tables, tmp_path / "plain", settings).summary
    tricks = {"filter.jitter": 1, "observations.gross_error": 0.5, "parameters.q.drift": 0.5}
    found = hpcpf.fit(tables, tmp_path / "tricks", settings | tricks).summary
    assert found["parameters"] == plain["parameters"]
    assert sum("is turned off" in warning for warning in found["warnings"]) == 3
    tables["parameters"]["observations.degrees_of_freedom"] = {"mean": 5, "std": 1}
    found = hpcpf.fit(tables, tmp_path / "idle", settings).summary
    assert "degrees_of_freedom seems to have no effect" in found["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parameters.q.minimum": 150}, "parameters.q has no mass"),
        ({"parameters.q.start": 151}, "parameters.q starts at 151"),
        ({"parameters.q.mean": -1}, "parameters.q starts at -1"),
        ({"parameters.q.start": [1, 2]}, "parameters.q.start has 2 values"),
        ({"parameters.q.maximum": float("inf")}, "Give it a minimum and a maximum"),
        ({"parameters.q.distribution": "log-uniform"}, "minimum above 0"),
        ({"parameters.q.distribution": "normal"}, "parameters.q.mean is missing"),
        (
            {
                "parameters.q.distribution": "normal",
                "parameters.q.mean": 900,
                "parameters.q.std": 1,
            },
            "no mass",
        ),
        ({'parameters."model_error.sdt".mean': 1}, "Did you mean 'model_error.std'"),
        ({"filter.name": "ewpf", "model_error.kind": "white"}, "filter 'ewpf' has no estimate"),
        ({"filter.name": "none"}, "filter 'none' has no estimate"),
        ({"fit.profiles": ["q"]}, "needs fit.method"),
        ({"fit.shared_by_place": True}, "needs fit.method"),
        ({"fit.shared_by_place": True, "fit.method": "if2"}, "for the iterated block filter"),
        ({"fit.iterations": 3}, "at least 4"),
    ],
)
def test_refusals_come_before_the_fit(tmp_path, settings, words):
    with pytest.raises(hpcpf.InputError, match=words):
        hpcpf.fit(cases.experiment(tmp_path, "pmmh", nile.Level, 5), tmp_path / "fit", settings)
    assert not (tmp_path / "fit/config.toml").exists()


def test_a_model_that_cannot_take_a_shared_parameter_by_place_is_refused(tmp_path):
    settings = SHORT["if2"] | {"fit.shared_by_place": True}
    with pytest.raises(hpcpf.InputError, match=r"must take every parameter in the shape \(rows"):
        hpcpf.fit(rivers(tmp_path, 5)[1], tmp_path / "fit", settings)


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(file):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(lock, "try_lock", unsupported)
    tables = cases.experiment(tmp_path, "if2", years=2)
    found = hpcpf.fit(tables, tmp_path / "fit", SHORT["if2"]).summary
    assert "without locks" in found["warnings"][0]


def test_a_files_own_errors_take_a_factor_and_not_a_size(tmp_path):
    tables = cases.experiment(tmp_path, "if2", nile.Still, 2) | {"filter": {"name": "kalman"}}
    tables["observations"]["file"].write_text("time,level,error_std\n1872,1160,60\n1873,963,60\n")
    settings = {"fit.iterations": 0, "fit.chains": 1}
    with pytest.raises(hpcpf.InputError, match=r"observations\.error_scale"):
        hpcpf.fit(tables, tmp_path / "fit", settings)
    tables["parameters"] = {"observations.error_scale": {"mean": 1, "std": 1, "start": 2}}
    found = hpcpf.fit(tables, tmp_path / "fit", settings).summary
    assert found["log_evidence"] == pytest.approx(cases.log_likelihood(nile.Q, 120, 2))


def test_the_command_its_check_and_its_report(tmp_path):
    file = outbreak.experiment(tmp_path)
    key = 'parameters."forcing.perturb.contacts.relative_std"'
    settings = sets(
        f"{key}.mean=0.1", f"{key}.std=0.05", "parameters.beta.mean=0.5", "parameters.beta.std=0.1"
    )
    assert_one_message(launch("run", file, *settings, cwd=tmp_path), 2, "hpcpf fit")
    assert "beta: 0.304 to 0.696" in launch("check", file, *settings).stdout
    result = launch("fit", file, *settings, *sets("fit.iterations=20"), cwd=tmp_path, ranks=2)
    assert (result.returncode, result.stderr.count("have not mixed")) == (0, 1), result.stderr
    assert "iteration 20/20" in result.stdout
    folders = [tmp_path / "runs/outbreak-fit"]
    for method in ("if2", "smc2"):
        own = SHORT[method] | ({"fit.profiles": ["q"]} if method == "if2" else {})
        folders.append(
            hpcpf.fit(cases.experiment(tmp_path, method, years=9), tmp_path / method, own).path
        )
    plot(folders, None, "", "")
    for folder in folders:
        drawn = {path.stem for path in folder.glob("figures/*.png")}
        assert drawn == {
            "traces",
            "pairs",
            "simulations",
            *(["profiles"] if folder.name == "if2" else []),
        }


def test_a_sweep_ranks_fits_by_their_evidence(tmp_path):
    tables = cases.experiment(tmp_path, "smc2", nile.Level, 10)
    tables["model"]["name"], tables["observations"]["file"] = (
        f"{nile.__file__}:Level",
        "nile-10.csv",
    )
    (tmp_path / "e.toml").write_text(
        tomli_w.dumps(tables | {"fit": {"method": "smc2", "samples": 50}})
    )
    command = ["sweep", "e.toml", "--vary", 'parameters."observations.error_std".maximum=60,250']
    result = launch(*command, cwd=tmp_path)
    assert "Best: parameters.observations.error_std.maximum=250" in result.stdout, result.stderr
    assert "0 to do" in launch(*command, cwd=tmp_path).stdout


def of_program(folder, method):
    file = programs.prepare(folder, members=4, forcing="{forcing}")
    settings = {"fit.method": method, "fit.chains": 1, "fit.replicates": 2, "run.cycles": 2}
    settings |= {
        "parameters.forcing.mean": 7,
        "parameters.forcing.std": 3,
        "parameters.forcing.truth": 8,
    }
    if method == "if2":
        return file, settings | {
            "fit.iterations": 2,
            "filter.name": "bootstrap",
            "ensemble.initial_spread": 0.1,
        }
    return file, settings | {"fit.iterations": 5, "fit.warm_up": 1}


def test_a_program_has_the_likelihood_of_its_run(tmp_path):
    file, settings = of_program(tmp_path, "pmmh")
    settings |= {"fit.method": "if2", "fit.iterations": 0, "parameters.forcing.start": 8}
    fit = hpcpf.fit(file, tmp_path / "fit", settings)
    run = hpcpf.run(
        file,
        tmp_path / "run",
        {"run.cycles": 2, "model.command": programs.json.loads(programs.command("8"))},
    )
    assert fit.summary["log_evidence"] == pytest.approx(run.summary["log_evidence"], rel=1e-9)
    assert not (fit.path / "members").exists()


def on_ranks(kind, folder):
    """An experiment, and its settings."""
    if kind.startswith("blocks"):
        more = BY_PLACE if kind.endswith("place") else {}
        return rivers(folder, 6)[1], SHORT["if2"] | {"ensemble.block": 25} | more
    if kind.startswith("program"):
        return of_program(folder, kind.split()[1])
    if kind == "twin":
        own = {"parameters.model_error.std.mean": 0.05, "parameters.model_error.std.std": 0.02}
        return "smoke", own | {
            "filter.name": "letkf",
            "run.cycles": 2,
            "run.burn_in": 0,
            "observations.every": 2,
            "fit.iterations": 8,
            "fit.chains": 2,
        }
    method, *blocks = kind.split()
    settings = SHORT[method] | ({"ensemble.size": 60, "ensemble.block": 20} if blocks else {})
    return cases.experiment(folder, method, Fragile, 6), settings


@pytest.mark.mpi
@pytest.mark.parametrize(
    "kind",
    [
        "pmmh",
        "pmmh in-blocks",
        "if2",
        "if2 in-blocks",
        "smc2",
        "blocks",
        "blocks by place",
        "twin",
        "program pmmh",
        "program if2",
    ],
)
def test_the_same_bits_on_any_ranks(groups, folder, kind):
    from mpi4py import MPI

    warnings.simplefilter("ignore")
    made = None if MPI.COMM_WORLD.rank else on_ranks(kind, folder)
    tables, settings = MPI.COMM_WORLD.bcast(made)
    for comm in groups(1, 5):
        hpcpf.fit(tables, folder / str(comm.size), settings, comm=comm.mpi)
    assert cases.outcome(folder / "1") == cases.outcome(folder / "5")
