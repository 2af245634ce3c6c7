"""One analysis with no model: of an ensemble in memory, or in files."""

import dataclasses
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf import __version__
from hpcpf.diagnostics.history import collapsed
from hpcpf.diagnostics.scores import score_state
from hpcpf.diagnostics.timers import Timers
from hpcpf.errors import RunError
from hpcpf.experiment.given import Given
from hpcpf.experiment.screening import Feedback, Screening
from hpcpf.experiment.step import AnalysisStep
from hpcpf.filters.base import Cycle
from hpcpf.formats.observations.formats import read_columns, read_file
from hpcpf.formats.observations.request import Request
from hpcpf.formats.states.members import MemberFiles
from hpcpf.geometry.grid import Region, tile_state
from hpcpf.observations.batch import Observations
from hpcpf.observations.status import Status
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Decomposition
from hpcpf.settings.analysis import AnalysisSettings
from hpcpf.settings.resources import require_memory_for_analysis
from hpcpf.storage.files import FORMAT_VERSION, write_text
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock


@dataclass
class Outcome:
    summary: dict[str, Any]
    feedback: Feedback
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Spread:
    """The scores of a state with no truth."""

    ensemble: Ensemble
    water: float

    def score_forecast(self, cycle: Cycle) -> None:
        cycle.scores["forecast_spread"] = self._of(cycle)

    def score_analysis(self, cycle: Cycle) -> None:
        cycle.scores.setdefault("ess", self.ensemble.ess)
        cycle.scores["spread"] = self._of(cycle)
        if not math.isfinite(cycle.scores["spread"]):
            raise RunError("the analysis is not finite. Check the filter's options and the errors.")

    def _of(self, cycle: Cycle) -> float:
        with np.errstate(all="ignore"):
            return math.sqrt(
                score_state(self.ensemble, cycle.domain, None).means["variance"] / self.water
            )


def place(
    settings: AnalysisSettings, region: Region, comm: Communicator, columns: Any = None
) -> Given:
    """The root reads the observations, from `columns` if there are any and else from the file."""

    def read() -> Given:
        request = Request(region, settings.observations, cycling=False)
        path = Path(settings.observations.file)
        table = read_file(path, request) if columns is None else read_columns(columns, request)
        return Given(table, region, np.zeros(len(table), np.int64))

    return comm.from_root(read)


def analyse(
    settings: AnalysisSettings, ensemble: Ensemble, given: Given, timers: Timers, weighted: bool
) -> Outcome:
    """Update `ensemble`, which ends with equal weights unless it may be `weighted`."""
    settings.require_suitable(ensemble.size)
    region, everything, chosen = given.region, slice(None), settings.choices["filter"]
    observer = settings.observations.observer(
        given.network(everything), settings.choices["operator"].made, given.std
    )
    domain = Decomposition(ensemble.comm, ensemble.size, tile_state(region.grid))
    # A script that cycles would otherwise get the same random numbers at every analysis.
    seed = settings.seed + int.from_bytes(given.digest(everything)[:8], "little")
    observations = Observations(observer, given.values)
    carried = chosen.made.carry(len(domain.items))
    cycle = Cycle(1, range(1, 1), observations, None, domain, seed, timers, carried)
    screening, feedback = Screening(cycle, given.withheld, settings.observations), Feedback(given)
    water = 1.0 if region.land is None else 1 - region.land.mean()
    AnalysisStep(chosen, _Spread(ensemble, water), not weighted)(ensemble, cycle, screening)
    feedback.note(everything, screening)
    feedback.require_some()
    if (used := screening.status == Status.USED).any():
        for name, column in (("innovation", 0), ("residual", 2)):
            departures = (given.values - screening.moments[:, column])[used]
            cycle.scores[f"{name}_mean"] = float(departures.mean())
            cycle.scores[f"{name}_rms"] = float(np.sqrt(np.mean(departures**2)))
    summary = {
        "format_version": FORMAT_VERSION,
        "hpcpf_version": __version__,
        "filter": chosen.label,
        "particles": ensemble.size,
        "cycles": 1,
        **dict.fromkeys(("rmse", "mse", "crps")),
        **cycle.scores,
        "observations": feedback.counts(),
        "collapsed_cycles": collapsed(cycle.scores["ess"], ensemble.size),
    }
    if given.table.several_times:
        cycle.warnings.append("the observations have several times, and all count as the prior's")
    if not len(given.table):
        cycle.warnings.append(f"{given.table.origin} has no observations: the prior stays as it is")
    return Outcome(summary, feedback, cycle.warnings)


def read_prior(
    settings: AnalysisSettings, comm: Communicator
) -> tuple[MemberFiles, Ensemble, Given]:
    prior = settings.prior
    assert prior is not None
    members = comm.together(lambda: MemberFiles(prior))
    region = members.layout.region
    settings.require_suitable(members.count)
    copies = settings.choices["filter"].made.copies[0]
    require_memory_for_analysis(members.count, region.grid.state_size, copies, comm)
    ensemble = Ensemble(comm, members.count, region.grid.state_size)
    region = dataclasses.replace(region, land=members.read(ensemble))
    return members, ensemble, place(settings, region, comm)


def analyse_files(
    settings: AnalysisSettings,
    timers: Timers,
    folder: RunFolder,
    overwrite: bool,
    more_inputs: Sequence[Path] = (),
) -> Outcome:
    """Nothing in `folder` is touched until the analysis has succeeded."""
    comm, locks = timers.comm, []
    members, ensemble, given = read_prior(settings, comm)
    inputs = [*members.paths, Path(settings.observations.file), *more_inputs]
    targets = members.targets(folder.path)

    def take_folder() -> None:
        folder.protect(inputs, targets)
        locks.append(FolderLock(folder))
        if not overwrite:
            folder.clear(False, targets)

    try:
        comm.on_root(take_folder)
        outcome = analyse(settings, ensemble, given, timers, members.log_weights is not None)
        with timers("output"):
            comm.on_root(lambda: folder.clear(True, targets))
            comm.on_root(lambda: write_text(folder.config, settings.to_toml()))
            if clipped := members.write(ensemble, given.region.land, folder.path):
                outcome.warnings.append(
                    f"{clipped:,} values were clipped to the range that their variable can store"
                )
            comm.on_root(lambda: outcome.feedback.write(folder.feedback))
        outcome.summary |= {"clipped_values": clipped, "ranks": comm.size, "timers": timers.means()}
        outcome.summary["wall_seconds"] = timers.elapsed
        comm.on_root(
            lambda: write_text(folder.summary, json.dumps(outcome.summary, indent=2) + "\n")
        )
    finally:
        for lock in locks:
            lock.release()
    return outcome
