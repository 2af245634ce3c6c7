import re

from hpcpf.filters.registry import FILTERS
from tests.support import ROOT, launch


def test_the_page_of_options_is_current():
    generated = launch(program=[ROOT / "docs/generate_options.py"], env={"PYTHONUTF8": "1"})
    assert generated.stdout == (ROOT / "docs/options.md").read_text(encoding="utf-8")


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_table_of_filters_is_complete():
    table = (ROOT / "docs/filters.md").read_text(encoding="utf-8").split("## Global")[0]
    assert re.findall(r"^\| `([\w-]+)`", table, re.MULTILINE) == list(FILTERS)


def test_the_python_examples_run(tmp_path):
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    (tmp_path / "page.py").write_text("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    result = launch(program=["page.py"], ranks=2, cwd=tmp_path)
    assert result.stdout.count("(6, 32, 32)") == result.stdout.count("(5, 30, 40)") == 2, (
        result.stderr
    )
