"""`hpcpf analyse`: reading a prior's files for one analysis, and writing its folder."""

import json
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpcpf.diagnostics.timers import Timers
from hpcpf.engine.streaming import STREAMED_VALUES
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.stored import StoredEnsemble
from hpcpf.errors import InputError
from hpcpf.filters.traits import Trait
from hpcpf.formats.observations.formats import input_files
from hpcpf.formats.states.members import MemberFiles
from hpcpf.formats.states.settings import PriorSettings
from hpcpf.intake.placed import PlacedObservations
from hpcpf.offline.analysis import Outcome, analyse, place
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings.analysis import AnalysisSettings
from hpcpf.settings.resources import require_memory_for_analysis
from hpcpf.storage.estimates import read_estimates, write_estimates
from hpcpf.storage.files import write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.sharing import require_shared

_CLIPPED = (
    "{:,} values were clipped to the range that their variable can store, so the files hold less "
    "of the analysis than the scores and feedback.csv say. Widen the members' packing or valid "
    "range, or store them as floats"
)


def read_prior(
    settings: AnalysisSettings,
    comm: Communicator,
    show: Callable[[MemberFiles], None] = lambda members: None,
    scratch: Path | None = None,
) -> tuple[MemberFiles, Ensemble, PlacedObservations]:
    """`show` gets the members before the observations are read.

    A large ensemble is kept in a file at `scratch`, if its analysis can be streamed.
    """
    prior = settings.prior
    assert isinstance(prior, PriorSettings)
    members = comm.together(lambda: MemberFiles(prior, settings.variables))
    size, copies = members.layout.state_size, settings.choices["filter"].instance.copies[0]
    settings.require_suitable(members.count)
    near = (scratch or Path(tempfile.gettempdir())) if _can_stream(settings) else None
    ensemble = ensemble_for(members, copies, near, comm)
    layout = members.read(ensemble)
    show(members)
    settings.require_suitable(members.count, layout)
    try:
        given = place(settings, layout, members.clock, comm, for_all=False)
    except InputError:
        # The observations may come in a rotated grid's own coordinates.
        if members.description and (axes := members.description.rotated_axes):
            with suppress(InputError):
                return read_prior(
                    replace(settings, prior=replace(prior, coordinates=axes)), comm, show, scratch
                )
        raise
    if isinstance(ensemble, StoredEnsemble) and given.table.predicted is not None:
        require_memory_for_analysis(members.count, size, copies, comm)
        ensemble = ensemble.loaded(layout.active)
    return members, ensemble, given


def ensemble_for(
    members: MemberFiles, copies: int, scratch: Path | None, comm: Communicator
) -> Ensemble:
    """Room to read the members into. Large ones go to a file near `scratch`, if that is given."""
    size = members.layout.state_size
    if scratch and members.count * size > STREAMED_VALUES and not members.in_one_file:
        return StoredEnsemble(comm, members.count, size, members.precision(comm), scratch)
    require_memory_for_analysis(members.count, size, copies, comm)
    return Ensemble(comm, members.count, size)


def _can_stream(settings: AnalysisSettings) -> bool:
    transformed = any(keys.transform not in ("", "none") for keys in settings.variables.values())
    hindered = transformed or settings.choices["operator"].instance.sample
    hindered = hindered or settings.observations.error_length
    return Trait.STREAMS in settings.choices["filter"].instance.traits and not hindered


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

    def take_folder() -> None:
        folder.protect(inputs, targets)
        locks.append(FolderLock(folder))
        if not overwrite:
            folder.clear(False, targets)

    try:
        comm.on_root(take_folder)
        if len(written) > 1:  # each rank writes its own members
            require_shared(folder.path, comm)
        weighted = members.log_weights is not None
        outcome = analyse(settings, ensemble, members.layout, given, timers, weighted, estimates)
        outcome.warn(members.warnings)
        with timers("output"):
            comm.on_root(lambda: folder.clear(True, targets))
            outcome.warn(comm.on_root(lambda: folder.leftovers_like(targets)))
            comm.on_root(lambda: write_text(folder.config, settings.to_toml()))
            if clipped := members.write(ensemble, folder.path):
                outcome.warn([_CLIPPED.format(clipped)])
            comm.on_root(lambda: outcome.feedback.write(folder.feedback))
            if settings.choices["filter"].instance.estimated:
                comm.on_root(lambda: write_estimates(folder.estimates, outcome.estimates))
        outcome.summary["members"] = [[str(p.relative_to(folder.path)) for p in m] for m in written]
        outcome.summary |= {"ranks": comm.size, "timers": timers.means()}
        outcome.summary["clipped_values"] += clipped
        outcome.summary["streamed"] = isinstance(ensemble, StoredEnsemble)
        outcome.summary["wall_seconds"] = timers.elapsed
        comm.on_root(
            lambda: write_text(folder.summary, json.dumps(outcome.summary, indent=2) + "\n")
        )
    finally:
        for lock in locks:
            lock.release()
    return outcome
