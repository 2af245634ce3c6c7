"""Recognising a model's files, and a user's own entry."""

import pytest
from numpy.testing import assert_allclose

import hpcpf
from hpcpf.errors import InputError
from hpcpf.formats.states.model_entries import read_entry, shipped_entries
from tests.formats.states.restart_files import analysed, dataset, nemo, noise, seen, wrf
from tests.support import ROOT

MINE = """
together = [["now", "before"]]
formulas = [{ variable = "energy", formula = "energy + change(now**2 / 2)" }]
standard_names.sea_water_x_velocity = ["now"]
"""


def plain(*names, **attributes):
    return dataset(("y", "x"), dict.fromkeys(names, noise()), **attributes)


def conservative():
    made = nemo(tn=noise(3))
    made.tn.attrs["long_name"] = "Conservative Temperature"
    return made


@pytest.mark.parametrize(
    ("members", "name", "model", "quantity"),
    [
        (wrf(), "THM", "", "moist_air_potential_temperature"),
        (wrf(0), "THM", "", "air_potential_temperature"),
        (wrf(), "T", "none", ""),
        (nemo(tn=noise(3)), "tn", "", "sea_water_potential_temperature"),
        (nemo(tn=noise(3)).assign(neos=-1.0), "tn", "", "sea_water_conservative_temperature"),
        (conservative(), "tn", "", "sea_water_conservative_temperature"),
        (plain("T", "THM", "u", "tn"), "T", "", ""),
        (plain("T", "THM", "u", "tn"), "u", "", ""),
        (plain("T", "THM", "u", "tn"), "tn", "", ""),
        (plain("u"), "u", "Croco", "sea_water_x_velocity"),
        (plain("T", source="CAM"), "T", "", "air_temperature"),
    ],
)
def test_quantities(members, name, model, quantity):
    layout = hpcpf.describe(members, [name], settings={"prior.model": model})
    assert layout[name].standard_name == quantity


def test_the_package_has_its_entries():
    names = {entry.name for entry in shipped_entries()}
    assert names == {"WRF", "ROMS", "NEMO", "MOM6", "MPAS", "MITgcm", "CICE", "CAM"}


def test_the_manual_s_entry(tmp_path):
    page = (ROOT / "docs/how-to/restarts.md").read_text(encoding="utf-8")
    (tmp_path / "mine.toml").write_text(page.split("```toml")[1].split("```")[0])
    assert read_entry(tmp_path / "mine.toml").categories[0].dimension == ("plant",)


def test_a_user_s_entry_lies_beside_the_experiment(tmp_path):
    (tmp_path / "mine.toml").write_text(MINE)
    now = noise()
    before = dataset(("y", "x"), {"now": now, "before": now - 1, "energy": now**2 / 2 + 7})
    after, _ = analysed(tmp_path, before, ["now"], [seen("now", 1)], prior={"model": "mine.toml"})
    assert (after.now != before.now).any()
    assert_allclose(after.before, after.now - 1, atol=1e-14)
    assert_allclose(after.energy, after.now**2 / 2 + 7)


@pytest.mark.parametrize(
    ("more", "message"), [("", "'now' to 'before', which is not"), ("signs = [['z']]", "signs")]
)
def test_a_user_s_entry_that_does_not_fit(tmp_path, more, message):
    (tmp_path / "mine.toml").write_text(MINE + more)
    members, prior = plain("now", "energy"), {"model": "mine.toml"}
    (warning,) = analysed(tmp_path, members, ["now"], [seen("now", 1)], prior=prior)[1]
    assert message in warning


def test_a_user_s_entry_is_not_overwritten(tmp_path):
    (entry := tmp_path / "out/config.toml").parent.mkdir()
    entry.write_text(MINE)
    with pytest.raises(InputError):
        analysed(tmp_path, plain("now"), ["now"], [seen("now", 1)], prior={"model": entry})
    assert entry.read_text() == MINE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("togther = []", "Did you mean 'together'"),
        ('together = ["a", "b"]', "lists of two names"),
        ("offsets = { T = 'x' }", "offsets.T must be a number"),
        ("formulas = [3]", r"formulas\[1\] must be a table"),
        ("[[formulas]]\nvariable = 'a'", r"formulas\[1\].formula is missing"),
        ("[[formulas]]\nvariable = 'a'\nformula = 'b +'", "cannot read the formula"),
        ("[[formulas]]\nvariable = 'a'\nformula = 'b.real'", "cannot have 'b.real'"),
        ("[[formulas]]\nvariable = 'a'\nformula = 'print(b)'", r"cannot have 'print\(b\)'"),
        ("[[formulas]]\nvariable = 'a'\nformula = '2 * a'", "names no other variable"),
        ("name = ", "line 1|end of document"),
    ],
)
def test_a_bad_entry(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml: .*({message})"):
        read_entry(tmp_path / "bad.toml")


@pytest.mark.parametrize(("model", "message"), [("wfr", "mean 'wrf'"), ("no.toml", "cannot read")])
def test_an_unknown_model(model, message):
    with pytest.raises(InputError, match=message):
        hpcpf.describe(plain("u"), ["u"], settings={"prior.model": model})
