"""Saving a run between two cycles, and taking it up again on any number of ranks.

Random numbers are keyed by time, so no generator has a state to save.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.cycling.command import Members
from hpcpf.cycling.feed import Feed
from hpcpf.diagnostics.history import History
from hpcpf.ensemble.ensemble import Ensemble
from hpcpf.ensemble.transposition import Domain
from hpcpf.errors import InputError
from hpcpf.filters.base import lag_of
from hpcpf.geometry.layout import Layout
from hpcpf.kernels.arrays import Array
from hpcpf.options import shown
from hpcpf.settings.experiment import Experiment, load
from hpcpf.settings.loading import Tables, read_text
from hpcpf.storage.checkpoints import Checkpoint, DamageError, Draft
from hpcpf.storage.folder import RunFolder

#: The keys that change no result of the cycles already run. Given observations have a checksum.
FREE_KEYS = (
    "run.cycles",
    "run.walltime",
    "run.watchdog",
    "observations.file",
    "output.fields_every",
    "output.checkpoint_every",
    "output.checkpoint_seconds",
)
FREE_KEYS_OF_COMMANDS = ("model.retries", "model.timeout", "model.min_members", "model.discard")


@dataclass
class RunState:
    """All that one cycle hands to the next. Every method involves all ranks."""

    ensemble: Ensemble
    domain: Domain
    history: History
    feed: Feed
    #: the filter's own arrays, with a row for each of this rank's items
    carried: dict[str, Array]
    #: by phase, the seconds of the jobs before this one
    earlier_seconds: dict[str, float] = field(default_factory=dict)
    #: those of the first ensemble and of the cycles so far
    warnings: list[str] = field(default_factory=list)
    #: see `Cycle.kept`
    kept: dict[str, Array] = field(default_factory=dict)
    #: their files, if the model is a program
    members: Members | None = None

    @contextmanager
    def undone_on(self, *failures: type[Exception]) -> Iterator[None]:
        """If one of these ends a cycle, the state is again what it was before that cycle.

        A program's forecast goes into new states, so the old ones need no copy.
        """
        ensemble, before = self.ensemble, copy(self.ensemble)
        carried, kept = deepcopy(self.carried), deepcopy(self.kept)
        try:
            yield
        except failures:
            vars(ensemble).update(vars(before))
            self.carried, self.kept = carried, kept
            raise

    def save(self, folder: RunFolder, experiment: Experiment, seconds: dict[str, float]) -> None:
        ensemble, comm = self.ensemble, self.ensemble.comm
        draft = Draft(Path(comm.on_root(lambda: str(Draft.begin(folder).path))))
        rows = ensemble.states
        if ensemble.past is not None:  # a particle's row goes on with its earlier states
            rows = np.hstack([rows, *ensemble.past_rows(self.domain).swapaxes(0, 1)])
        mine = draft.add_particles(ensemble.mine.start, rows)
        entries = comm.all_items(mine)
        shared = {
            "log_weights": ensemble.log_weights,
            "weights": ensemble.weights,
            **{f"feed.{name}": part for name, part in self.feed.saved(self.history.cycles).items()},
            "rank_counts": comm.sum_counts(self.history.rank_counts),
            **{f"score.{name}": values for name, values in self.history.series.items()},
            **{f"kept.{name}": values for name, values in self.kept.items()},
            **{f"carried.{name}": self.domain.collect(rows) for name, rows in self.carried.items()},
        }
        facts: dict[str, Any] = {
            "config": experiment.to_toml(),
            "seconds": seconds,
            "warnings": self.warnings,
        }
        if experiment.parameters:
            shared["parameters"] = ensemble.parameters
        if self.members:
            step, shared["lineage"] = self.feed.end(self.history.cycles), ensemble.lineage
            own = draft.add_folders(self.members.folders(ensemble, step))
            sums = dict(comm.all_items(own.items()))
            facts |= {"step": step, "folders": sums, "layout": _digest(experiment.layout)}
        comm.on_root(lambda: draft.commit(self.history.cycles, entries, shared, facts))

    def restore(self, folder: RunFolder, experiment: Experiment) -> list[str]:
        """Load the newest sound checkpoint, if there is any. Returns warnings."""
        comm, damage = self.ensemble.comm, []
        for path in comm.on_root(lambda: _candidates(folder, experiment)):
            try:
                checkpoint = Checkpoint.open(Path(path))
                require_same(experiment, checkpoint.manifest["config"], folder)
                _require_not_past(experiment, checkpoint)
                _require_same_layout(experiment, checkpoint)
                shared, problem = checkpoint.shared(), ""
                past = self._load_particles(checkpoint, lag_of(experiment.filter))
                if self.members:
                    self.members.restore(checkpoint)
            except DamageError as error:
                problem = str(error)
            if problem := next(filter(None, comm.all_texts(problem)), ""):
                damage.append(problem)
                continue
            self._adopt(checkpoint.manifest, shared)
            self.ensemble.take_past_rows(self.domain, past)
            return [f"{problem}: going back to {path}" for problem in damage]
        if damage:
            raise InputError(
                f"no checkpoint is sound: {'; '.join(damage)}. Restore the files from a backup, or "
                "start again with --overwrite."
            )
        return []

    def _load_particles(self, checkpoint: Checkpoint, lag: int) -> Array:
        """Returns their earlier states, as `Ensemble.past_rows` does."""
        states, size = self.ensemble.states, self.ensemble.state_size
        past = np.empty((len(states), min(lag, checkpoint.manifest["cycle"]), size))
        for rows, saved in checkpoint.particles(self.ensemble.mine):
            states[rows], past[rows] = saved[:, :size], saved[:, size:].reshape(past[rows].shape)
        return past

    def _adopt(self, manifest: dict[str, Any], shared: dict[str, Any]) -> None:
        def named(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in shared.items() if k.startswith(prefix)}

        self.ensemble.log_weights, self.ensemble.weights = shared["log_weights"], shared["weights"]
        self.ensemble.parameters = shared.get("parameters", self.ensemble.parameters)
        self.ensemble.lineage = shared.get("lineage", self.ensemble.lineage)
        self.earlier_seconds, self.warnings = manifest["seconds"], manifest.get("warnings", [])
        self.ensemble.comm.together(lambda: self.feed.restore(manifest["cycle"], named("feed.")))
        self.history.restore(manifest["cycle"], named("score."))
        if self.ensemble.comm.is_root:
            self.history.rank_counts += shared["rank_counts"]
        self.kept |= {name: values.copy() for name, values in named("kept.").items()}
        self.carried |= {
            name: whole.take(self.domain.items, 0) for name, whole in named("carried.").items()
        }


def _candidates(folder: RunFolder, experiment: Experiment) -> list[str]:
    """The checkpoints, newest first. With none, the folder must hold no other run's results."""
    if paths := folder.all_checkpoints():
        return [str(path) for path in reversed(paths)]
    if folder.config.exists():
        require_same(experiment, read_text(str(folder.config)), folder)
    if results := [path for path in (folder.summary, folder.ensemble) if path.exists()]:
        raise InputError(
            f"{folder.path} holds results ({results[0].name}) but no checkpoint to resume from. "
            "Choose another folder with -o, or start again with --overwrite."
        )
    return []


def require_same(experiment: Experiment, config: str, folder: RunFolder) -> None:
    old, new = _flat(load(config, str(folder.config)).tables()), _flat(experiment.tables())
    both_given = old["observations.file"] and new["observations.file"]
    free_keys = FREE_KEYS + FREE_KEYS_OF_COMMANDS * bool(experiment.prior)
    for key in old | new:
        free = key in free_keys and (key != "observations.file" or both_given)
        if not free and old.get(key) != new.get(key):
            was, now = (shown(t[key]) if key in t else "absent" for t in (old, new))
            raise InputError(
                f"cannot resume {folder.path}: {key} was {was} and is now {now}. Set it back, or "
                f"choose another folder with -o. Only {', '.join(free_keys)} may change."
            )


def _require_not_past(experiment: Experiment, checkpoint: Checkpoint) -> None:
    if (cycle := checkpoint.manifest["cycle"]) > experiment.run.cycles:
        raise InputError(
            f"{checkpoint.path} is at cycle {cycle}, past run.cycles = {experiment.run.cycles}. "
            "Raise run.cycles, or choose another folder with -o."
        )


def _require_same_layout(experiment: Experiment, checkpoint: Checkpoint) -> None:
    if experiment.prior and checkpoint.manifest["layout"] != _digest(experiment.layout):
        raise InputError(
            f"cannot resume from {checkpoint.path}: the files of [prior] now have another grid or "
            "other land. Put them back, or choose another folder with -o."
        )


def _digest(layout: Layout) -> str:
    shapes = repr([(field.name, dict(field.sizes)) for field in layout]).encode()
    land = b"" if layout.active is None else layout.active.tobytes()
    return hashlib.sha256(shapes + land).hexdigest()


def _flat(tables: Tables) -> dict[str, Any]:
    """The files of observation sets are left out, since their observations have a checksum."""
    flat: dict[str, Any] = {}
    for name, table in tables.items():
        inner = _flat(table) if name in ("variables", "parameters") else table
        flat |= (
            {f"{name}.{k}": v for k, v in inner.items()} if type(table) is dict else {name: table}
        )
    sets = flat.pop("observations.sets", ())
    own = ((k, key, value) for k, table in enumerate(sets, 1) for key, value in table.items())
    return flat | {f"observations.sets.{k}.{key}": value for k, key, value in own if key != "file"}
