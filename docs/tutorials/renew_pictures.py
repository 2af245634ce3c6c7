"""Run the tutorials' scripts, and put the pictures that they draw beside the pages.

    python docs/tutorials/renew_pictures.py [first-twin own-files comparing]

On a page, a picture's title is the path at which the script draws it.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

HERE = Path(__file__).parent


def keep_pictures(name: str, work: Path) -> None:
    """A palette keeps the files small."""
    page = (HERE / f"{name}.md").read_text(encoding="utf-8")
    for kept, drawn in re.findall(r'!\[.*?\]\((\S+) "(.+?)"\)', page):
        picture = Image.open(work / drawn).convert("RGB")
        picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(HERE / kept, optimize=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or [page.stem for page in HERE.glob("*.md")]:
        with tempfile.TemporaryDirectory() as scratch:
            work = shutil.copytree(HERE / name, Path(scratch, name))
            subprocess.run(["sh", "run.sh"], cwd=work, check=True)
            keep_pictures(name, work)
