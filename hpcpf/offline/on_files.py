"""`hpcpf analyse`: reading a prior's files for one analysis, and writing its folder."""

from collections.abc import Sequence
from pathlib import Path

from hpcpf.diagnostics.timers import Timers
from hpcpf.formats.observations.formats import input_files
from hpcpf.offline.analysis import Outcome, analyse
from hpcpf.offline.prior import read_prior
from hpcpf.settings.analysis import AnalysisSettings
from hpcpf.storage.estimates import read_estimates, write_estimates
from hpcpf.storage.files import write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.results import write_summary
from hpcpf.storage.sharing import require_shared

_CLIPPED = (
    "{:,} values were clipped to the range that their variable can store, so the files hold less "
    "of the analysis than the scores and feedback.csv say. Widen the members' packing or valid "
    "range, or store them as floats"
)


def analyse_files(
    settings: AnalysisSettings,
    timers: Timers,
    folder: RunFolder,
    overwrite: bool,
    more_inputs: Sequence[Path] = (),
) -> Outcome:
    """Nothing in `folder` is touched until the analysis has succeeded."""
    comm, locks = timers.comm, []
    members, ensemble, given = read_prior(settings, comm, scratch=folder.path)
    inputs = [
        *members.paths,
        *comm.together(lambda: input_files(settings.observations.each)),
        *more_inputs,
    ]
    earlier = getattr(settings.prior, "estimates", "")
    estimates = comm.from_root(lambda: read_estimates(Path(earlier))) if earlier else {}
    written = members.targets(folder.path)
    targets = [path for member in written for path in member]

    def take_folder() -> list[str]:
        folder.protect(inputs, targets)
        locks.append(lock := FolderLock(folder))
        if not overwrite:
            folder.clear(False, targets)
        return lock.warnings

    try:
        of_folder = comm.on_root(take_folder)
        if len(written) > 1:  # each rank writes its own members
            require_shared(folder.path, comm)
        weighted = members.log_weights is not None
        outcome = analyse(settings, ensemble, members.layout, given, timers, weighted, estimates)
        outcome.warn(members.warnings + of_folder)
        with timers("output"):
            comm.on_root(lambda: folder.clear(True, targets))
            outcome.warn(comm.on_root(lambda: folder.leftovers_like(targets)))
            comm.on_root(lambda: write_text(folder.config, settings.to_toml()))
            if clipped := members.write(ensemble, folder.path):
                outcome.warn([_CLIPPED.format(clipped)])
            outcome.feedback.write(folder.feedback, comm)
            if outcome.estimates or settings.choices["filter"].instance.estimated:
                comm.on_root(lambda: write_estimates(folder.estimates, outcome.estimates))
        outcome.summary["members"] = [[str(p.relative_to(folder.path)) for p in m] for m in written]
        outcome.summary |= {"ranks": comm.size, "timers": timers.means()}
        outcome.summary["clipped_values"] += clipped
        outcome.summary["streamed"] = ensemble.is_streamed
        outcome.summary["wall_seconds"] = timers.elapsed
        comm.on_root(lambda: write_summary(folder, outcome.summary))
    finally:
        for lock in locks:
            lock.release()
    return outcome
