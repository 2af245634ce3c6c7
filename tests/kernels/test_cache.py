"""The cache of kernels, with this Numba and with one whose private names have changed."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support import ROOT, launch

OWN = """
from hpcpf.kernels.compiled import kernel
from hpcpf.kernels.elementary import VALUE

@kernel
def value():
    return VALUE
"""
ALL, CACHING, DISPATCHER = r"numba(\..*)?", r"numba\.core\.caching", r"numba\.core\.dispatcher"
BOTH = f"{CACHING}|{DISPATCHER}"


def renamed(name, modules=BOTH):
    return [(modules, rf"\b{name}\b", f"{name}_new")]


def with_another_parameter(name, modules=BOTH):
    """In its definitions and in its calls."""
    return [
        (modules, rf"def {name}\(self, ", f"def {name}(self, new, "),
        (modules, rf"\.{name}\(", f".{name}(None, "),
    ]


def failing(name):
    return [(CACHING, rf"(def {name}\(self, .*\):\n)", r"\1        raise TypeError\n")]


#: Changes that leave the kernels without a cache.
FATAL = {
    "caching gone": [(r"hpcpf\..*", CACHING, "numba.core.gone")],
    "FunctionCache renamed": renamed("FunctionCache", ALL),
    "FunctionCache's parameters": [
        (CACHING, r"(py_func)(\):\s+self\._name =)", r"\1, new\2"),
    ],
    "_cache renamed": renamed("_cache", DISPATCHER),
    "_impl renamed": renamed("_impl"),
    "locator renamed": renamed("locator"),
    "get_source_stamp renamed": renamed("get_source_stamp"),
    "filename_base renamed": renamed("filename_base"),
    "filename_base without __qualname__": [(CACHING, r"\.__qualname__", ".__name__")],
    "cache_path renamed": renamed("cache_path"),
    "load_overload renamed": renamed("load_overload"),
    "load_overload's parameters": with_another_parameter("load_overload"),
    "save_overload renamed": renamed("save_overload"),
    "save_overload's parameters": with_another_parameter("save_overload"),
    "loading fails": failing("load"),
    "saving fails": failing("save"),
}
#: Changes that the cache outlives.
HARMLESS = {
    "_load_overload renamed": renamed("_load_overload"),
    "_load_overload's parameters": with_another_parameter("_load_overload"),
    "_load_overload's result": [
        (CACHING, r"(self\._load_overload\(.*\))", r"\1[0]"),
        (CACHING, r"(rebuild\(target_context, data\)\s+return data)", r"\1,"),
    ],
    "rtsys renamed": renamed("rtsys", ALL),
    "initialize's parameters": [
        (r"numba\.core\.runtime\.nrt", r"def initialize\(self, ", "def initialize(self, new, "),
        (ALL, r"rtsys\.initialize\(", "rtsys.initialize(None, "),
    ],
    "the index's names": [
        *renamed("_cache_file"),
        *renamed("_source_stamp"),
        *renamed("_data_name_pattern"),
        *renamed("_index_key"),
    ],
    "reload_config renamed": renamed("reload_config", ALL),
}


@pytest.fixture
def home(tmp_path):
    """A folder with a copy of the kernels' package, and a kernel that depends on a shared file."""
    package = tmp_path / "hpcpf"
    shutil.copytree(ROOT / "hpcpf/kernels", package / "kernels", ignore=lambda *_: ["__pycache__"])
    shutil.copy(ROOT / "hpcpf/locks.py", package)
    (package / "__init__.py").touch()
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path


def report(home, edits, *values, folder="cache"):
    program = [Path(__file__).with_name("altered_numba.py")]
    env = {"NUMBA_CACHE_DIR": str(home / folder)}
    done = launch(json.dumps(edits), *values, program=program, cwd=home, env=env, timeout=50)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def compiled(value):
    return {"value": value, "loaded": False, "locked": False}


def loaded(value):
    return {"value": value, "loaded": True, "locked": False}


def test_a_kernel_is_loaded_without_the_compiler_until_a_shared_file_changes(home):
    assert report(home, [], 1) == {"trials": [compiled(1)], "compiler": True}
    assert report(home, [], 1) == {"trials": [loaded(1)], "compiler": False}
    assert report(home, [], 200)["trials"] == [compiled(200)]


@pytest.mark.parametrize("change", FATAL)
def test_an_unfamiliar_numba_compiles_each_time(home, change):
    trials = report(home, FATAL[change], 1, 1, 200)["trials"]
    assert trials == [compiled(1), compiled(1), compiled(200)]


@pytest.mark.parametrize("change", HARMLESS)
def test_the_cache_outlives_other_changes(home, change):
    trials = report(home, HARMLESS[change], 1, 1, 200)["trials"]
    assert trials == [compiled(1), loaded(1), compiled(200)]


def test_after_a_failure_no_rank_queues_for_a_lock(home):
    """Each would wait for the others' compilations, and then find nothing to load."""
    (home / "own.py").write_text(f"{OWN}\n@kernel\ndef earlier():\n    return 0\n\nearlier()\n")
    assert report(home, failing("save"), 1)["trials"] == [compiled(1)]
    assert [path.name.split(".")[1] for path in home.rglob("*.lock")] == ["earlier"]


def test_a_damaged_index_costs_only_time(home):
    report(home, [], 1)
    (index,) = home.rglob("*.nbi")
    index.write_bytes(b"damaged")
    assert report(home, [], 1)["trials"] == [compiled(1)]


@pytest.mark.parametrize("edits", [[], renamed("CACHE_DIR", ALL)], ids=["as it is", "renamed"])
def test_a_folder_that_others_may_write_to_gets_no_kernel(home, edits):
    for folder in (home / "open", home / "open/cache"):
        folder.mkdir()
        folder.chmod(0o777)
    assert report(home, edits, 1, folder="open/cache")["trials"] == [compiled(1)]
    assert not list(home.glob("open/**/*.nb?"))
