"""Folders and files whose names a library would misread."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcpf
from tests.support import assert_one_message, launch, sets

pytestmark = pytest.mark.filterwarnings("ignore:hpcpf")
LATIN = os.fsdecode(b"donn\xe9es")
SHORT = ["run.cycles=2", "run.burn_in=0"]
ODD = ["a\\b", LATIN, "[a]*?", "a#mode=zarr", " a\nb ", "file:///a", "c:/a", "~", "n" * 255]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ODD, ids=lambda name: ascii(name[:12]))
def test_a_run_goes_into_the_folder_that_is_named(name):
    plain = hpcpf.run("lorenz96-letkf", "plain", SHORT)
    hpcpf.run("lorenz96-letkf", name, [*SHORT, "run.cycles=1"])
    hpcpf.run("lorenz96-letkf", name, SHORT, resume=True)
    assert Path(name, "ensemble.nc").read_bytes() == Path("plain/ensemble.nc").read_bytes()
    xr.testing.assert_equal(hpcpf.open_run(name).fields, plain.fields)
    assert sorted(os.listdir()) == sorted(["plain", Path(name).parts[0]])


def test_a_sweep_and_a_comparison_take_odd_folders():
    name = f"{LATIN}\\"
    result = launch("sweep", "lorenz96-letkf", "-o", name, "--vary", "seed=1", *sets(*SHORT))
    assert result.returncode == 0, result.stderr
    hpcpf.run("lorenz96-letkf", "plain", [*SHORT, "output.fields_every=0"])
    hpcpf.run("lorenz96-letkf", LATIN, [*SHORT, "output.fields_every=0"])
    result = launch("plot", "plain", LATIN, "-o", name * 2)
    assert result.returncode == 0, result.stderr
    assert Path(name * 2, "comparison.html").exists()


def test_an_analysis_reads_and_writes_odd_names():
    names = [f"m{k}\\{LATIN}{'n' * 240}.nc" for k in range(3)]
    for k, name in enumerate(names):
        xr.Dataset({"u": ("x", np.full(4, float(k)))}).to_netcdf("plain.nc")
        os.rename("plain.nc", name)
    Path("obs.csv").write_text("x,value,error_std\n1,3,1\n")
    Path("a.toml").write_text(
        '[prior]\nfiles = "m*.nc"\nvariables = ["u"]\n[observations]\nfile = "obs.csv"\n'
        '[filter]\nname = "etkf"\ninflation = 1.0\n'
    )
    result = launch("analyse", "a.toml", "-o", "out\\put", ranks=2)
    assert result.returncode == 0, result.stderr
    os.rename(Path("out\\put", names[1]), "middle.nc")
    np.testing.assert_allclose(xr.load_dataset("middle.nc").u, 2)


@pytest.mark.parametrize("name", ["n" * 256, "/".join(["n" * 200] * 20 + ["n" * 50])], ids=len)
@pytest.mark.parametrize("command", [["run"], ["sweep", "--vary", "seed=1"]], ids=["run", "sweep"])
def test_a_name_that_is_too_long_is_refused(command, name):
    assert_one_message(launch(*command, "lorenz96-letkf", "-o", name), 2, "too long")
    assert not os.listdir()


def test_an_input_that_the_settings_cannot_store_is_refused_before_anything_is_lost():
    hpcpf.run("lorenz96-letkf", "out", SHORT)
    Path(LATIN).write_text("time,x,value\n0.05,0,1\n")
    with pytest.raises(hpcpf.InputError, match=r"observations\.file.*UTF-8"):
        hpcpf.run("lorenz96-letkf", "out", [*SHORT, f"observations.file={LATIN}"], overwrite=True)
    assert hpcpf.open_run("out").summary["cycles"] == 2
