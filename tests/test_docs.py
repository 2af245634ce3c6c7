import re
import subprocess

import numpy as np
import pytest

import hpcpf
from hpcpf.filters.registry import FILTERS
from tests.support import ROOT, launch, results, run


@pytest.mark.parametrize("page", ["options", "combinations"])
def test_a_generated_page_is_current(page):
    generated = launch(program=[ROOT / f"docs/generate_{page}.py"], env={"PYTHONUTF8": "1"})
    assert generated.stdout == (ROOT / f"docs/reference/{page}.md").read_text(encoding="utf-8")


def test_links_lead_to_files():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "drivers/README.md"]:
        for target in re.findall(r"\]\((?!https?:|#)([^)# ]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_and_the_site_list_every_page_in_the_same_part():
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    parts = re.findall(r":caption: (.*?)\n:hidden:\n(.*?)```", index, re.DOTALL)
    site = {part: pages.split() for part, pages in parts}
    manual = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    tables = re.findall(r"\n\n\| (.*?) \|(.*(?:\n\|.*)+)", manual)
    links = r"\]\((?:docs/)?(\S+)\.md\)"
    assert site == {part: re.findall(links, rows.lower()) for part, rows in tables}
    docs = ROOT / "docs"
    pages = [str(path.relative_to(docs).with_suffix("")) for path in docs.rglob("*.md")]
    assert sorted(pages) == sorted(["index", *(page for part in site.values() for page in part)])


def test_the_page_of_the_interface_has_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r":: hpcpf\.(\w+)", page)) == sorted(hpcpf.__all__)


def test_the_table_of_filters_is_complete():
    table = (ROOT / "docs/reference/filters.md").read_text(encoding="utf-8").split("## Global")[0]
    assert re.findall(r"^\| `([\w-]+)`", table, re.MULTILINE) == list(FILTERS)


def test_the_python_examples_run(tmp_path):
    page = (ROOT / "docs/how-to/python.md").read_text(encoding="utf-8")
    (tmp_path / "page.py").write_text("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    result = launch(program=["page.py"], ranks=2, cwd=tmp_path)
    assert result.stdout.count("(6, 32, 32)") == result.stdout.count("(5, 30, 40)") == 2, (
        result.stderr
    )


def test_the_example_of_an_assimilator(tmp_path):
    page = (ROOT / "docs/how-to/assimilator.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    result = launch(program=["-c", code], ranks=2, cwd=tmp_path)
    assert result.stdout.count("time 15.50 and 16.50, 40 values") == 2, result.stderr
    assert not list(tmp_path.iterdir())


def test_the_example_of_a_random_model(tmp_path):
    page = (ROOT / "docs/how-to/random-models.md").read_text(encoding="utf-8")
    code, script = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "outbreak.py").write_text(code)
    files, *commands = script.split("\nhpcpf ")
    subprocess.run(["sh", "-c", files], cwd=tmp_path, check=True)
    for command in commands:
        done = launch(*command.split(), cwd=tmp_path)
        assert (done.returncode, "warning" in done.stderr) == (0, False), done.stderr
    beta = hpcpf.open_run(tmp_path / "outbreak").summary["parameters"]["beta"]
    assert beta["spread"] < 0.15


def test_the_example_of_a_filter(tmp_path):
    page = (ROOT / "docs/how-to/adding-a-filter.md").read_text(encoding="utf-8")
    code, command = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    assert (len(code.splitlines()) < 40, "mpi" in code.lower()) == (True, False)
    (tmp_path / "my_filter.py").write_text(code)
    arguments = command.partition("hpcpf")[2].split()
    assert launch(*arguments, ranks=3, cwd=tmp_path).returncode == 0
    name = f"{tmp_path}/my_filter.py:MomentFilter"
    run(tmp_path / "one", f"filter.name={name}", "filter.radius=4")
    assert results(tmp_path / "one") == results(tmp_path / "runs/moments")

    # N(0, 1) and an observation of 1 ± 1 make N(½, ½).
    prior = np.random.default_rng(0).standard_normal((20_000, 4))
    observed = {"x": [1], "value": [1.0], "error_std": 1.0}
    method = {"name": name, "radius": 0.5, "min_ess": 0}
    posterior = hpcpf.analyse(prior, hpcpf.Grid(4), observed, method).states[:, 1]
    np.testing.assert_allclose([posterior.mean(), posterior.var()], 0.5, atol=0.02)
