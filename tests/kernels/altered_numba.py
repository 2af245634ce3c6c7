"""A program that tries the cache of kernels with a Numba whose source is edited as it is imported.

The first argument is a JSON list of edits: a module's name, a pattern and its replacement. The
working folder has a copy of the package and a module `own`. Each further argument is a trial, which
writes that value into a shared file, imports both anew, and calls a kernel that returns it.
"""

import importlib
import json
import re
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

EDITS = json.loads(sys.argv[1])
unedited_code = SourceFileLoader.get_code
matched = set()


def edited_code(loader, name):
    edits = [edit for edit in EDITS if re.fullmatch(edit[0], name)]
    if not edits:
        return unedited_code(loader, name)
    source = original = loader.get_source(name)
    for _, pattern, replacement in edits:
        source, count = re.subn(pattern, replacement, source)
        if count:
            matched.add(pattern)
    if source == original:
        return unedited_code(loader, name)
    return compile(source, loader.path, "exec")


def is_locked(path):
    from hpcpf.locks import try_lock

    with path.open("ab") as file:
        return not try_lock(file)


def trial(value):
    Path("hpcpf/kernels/elementary.py").write_text(f"VALUE = {value}\n")
    for name in list(sys.modules):
        if name.split(".")[0] in ("hpcpf", "own"):
            del sys.modules[name]
    kernel = importlib.import_module("own").value
    return {
        "value": kernel(),
        "loaded": bool(kernel.stats.cache_hits),
        "locked": any(map(is_locked, Path().rglob("*.lock"))),
    }


SourceFileLoader.get_code = edited_code
sys.path.insert(0, str(Path.cwd()))
importlib.import_module("numba")
trials = [trial(int(value)) for value in sys.argv[2:]]
assert matched == {pattern for _, pattern, _ in EDITS}, "an edit fits nothing in this Numba"
print(json.dumps({"trials": trials, "compiler": "numba.np.linalg" in sys.modules}))
