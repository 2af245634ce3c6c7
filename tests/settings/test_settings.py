import pytest

from hpcpf.errors import InputError
from hpcpf.settings import loading
from hpcpf.settings.experiment import load
from tests.support import experiment


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("filter.relaxtion=1", "Did you mean 'relaxation'"),
        ("ensembel.size=1", "Did you mean 'ensemble'"),
        ("cycles=3", "Did you mean 'run.cycles'"),
        ("filter.name=ewfp", "Did you mean 'ewpf'"),
        ("ensemble.size=many", 'ensemble.size must be a whole number, not "many"'),
        ("ensemble.size=2.5", "ensemble.size must be a whole number"),
        ("ensemble.size=true", "ensemble.size must be a whole number"),
        ("ensemble.size=-4", "ensemble.size must be at least 1"),
        ("model.size=33", "model.size must be even"),
        ("model.dt=nan", "model.dt must be finite"),
        ("observations.error_std=0", "observations.error_std must be"),
        ("observations.network=random", "observations.count must be between 1 and 1024"),
        ("run.burn_in=6", "less than run.cycles"),
        ("model_error.kind=none", "suit this experiment: none, .*bootstrap"),
        ("filter=ewpf", "Write filter.name"),
        ("seed", "KEY=VALUE"),
        ("format_version=99", "newer hpcpf"),
    ],
)
def test_bad_settings_are_named(setting, words):
    with pytest.raises(InputError, match=words):
        experiment(setting)


def test_naming_a_filter_starts_its_table_afresh():
    assert experiment().filter.relaxation == 2
    changed = experiment("filter.keep=0.5", "filter.name=ewpf").filter
    assert (changed.relaxation, changed.keep) == (0.2, 0.5)


def test_the_truths_model_error_starts_from_the_ensembles():
    error = experiment("truth_model_error.std=0.1").truth_model_error
    assert (error.std, error.length) == (0.1, 2)


@pytest.mark.parametrize("preset", loading.presets())
def test_the_saved_configuration_reads_back(preset):
    original = experiment(preset=preset)
    assert load(original.to_toml(), "config.toml") == original


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_as_editors_save_them(tmp_path, encoding):
    text = loading.preset_text("smoke").replace("[model]", "[Model]").replace("ewpf", "EWPF")
    (tmp_path / "e.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load(loading.read_text(str(tmp_path / "e.toml")), "e.toml") == experiment()


def test_a_syntax_error_names_the_line():
    with pytest.raises(InputError, match=r"e\.toml is not valid TOML.*line 2"):
        load("[model]\nname = vorticity\n", "e.toml")
