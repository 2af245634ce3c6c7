"""`hpcpf perturb` in this process."""

from hpcpf.cycling.perturbing import perturb
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.experiment import load
from hpcpf.settings.loading import read_text
from hpcpf.settings.perturbation import load_perturbation
from hpcpf.storage.folder import RunFolder


def written(source, folder, *settings, comm=None):
    """`source` is a run's file, or tables. Returns the outcome, and the warnings as one text."""
    if isinstance(source, str):
        chosen = load(read_text(source), source, settings)
    else:
        chosen = (load if "model" in source else load_perturbation)(source, "tables", settings)
    warnings = []
    outcome = perturb(chosen, RunFolder(folder), comm or Communicator(), warnings.extend)
    return outcome, "\n".join(warnings)
