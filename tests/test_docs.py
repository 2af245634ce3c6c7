import re

from tests.support import ROOT, launch


def test_the_page_of_options_is_current():
    generated = launch(program=[ROOT / "docs/generate_options.py"], env={"PYTHONUTF8": "1"})
    assert generated.stdout == (ROOT / "docs/options.md").read_text(encoding="utf-8")


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
