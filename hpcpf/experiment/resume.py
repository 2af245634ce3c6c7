"""Saving a run between two cycles, and taking it up again on any number of ranks.

Random numbers are keyed by time, so no generator has a state to save.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcpf.diagnostics.history import History
from hpcpf.errors import InputError
from hpcpf.experiment.feed import Feed
from hpcpf.kernels.arrays import Array
from hpcpf.options import shown
from hpcpf.parallel.ensemble import Ensemble
from hpcpf.parallel.transposition import Decomposition
from hpcpf.settings.experiment import Experiment, load
from hpcpf.settings.loading import Tables, read_text
from hpcpf.storage.checkpoints import Checkpoint, DamageError, Draft
from hpcpf.storage.folder import RunFolder

#: The keys that change no result of the cycles already run. Given observations have a checksum.
FREE_KEYS = (
    "run.cycles",
    "run.walltime",
    "observations.file",
    "output.fields_every",
    "output.checkpoint_every",
    "output.checkpoint_seconds",
)


@dataclass
class RunState:
    """All that one cycle hands to the next. Every method involves all ranks."""

    ensemble: Ensemble
    domain: Decomposition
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

    def save(self, folder: RunFolder, experiment: Experiment, seconds: dict[str, float]) -> None:
        ensemble, comm = self.ensemble, self.ensemble.comm
        draft = Draft(Path(comm.on_root(lambda: str(Draft.begin(folder).path))))
        mine = draft.add_particles(ensemble.mine.start, ensemble.states)
        entries = [entry for text in comm.all_texts(json.dumps(mine)) for entry in json.loads(text)]
        shared = {
            "log_weights": ensemble.log_weights,
            "weights": ensemble.weights,
            **{f"feed.{name}": part for name, part in self.feed.saved(self.history.cycles).items()},
            "rank_counts": comm.sum_counts(self.history.rank_counts),
            **{f"score.{name}": values for name, values in self.history.series.items()},
            **{f"kept.{name}": values for name, values in self.kept.items()},
            **{f"carried.{name}": self.domain.collect(rows) for name, rows in self.carried.items()},
        }
        facts = {"config": experiment.to_toml(), "seconds": seconds, "warnings": self.warnings}
        comm.on_root(lambda: draft.commit(self.history.cycles, entries, shared, facts))

    def restore(self, folder: RunFolder, experiment: Experiment) -> list[str]:
        """Load the newest sound checkpoint, if there is any. Returns warnings."""
        comm, damage = self.ensemble.comm, []
        for path in comm.on_root(lambda: _candidates(folder, experiment)):
            try:
                checkpoint = Checkpoint.open(Path(path))
                require_same(experiment, checkpoint.manifest["config"], folder)
                _require_not_past(experiment, checkpoint)
                shared, problem = checkpoint.shared(), ""
                for rows, states in checkpoint.particles(self.ensemble.mine):
                    self.ensemble.states[rows] = states
            except DamageError as error:
                problem = str(error)
            if problem := next(filter(None, comm.all_texts(problem)), ""):
                damage.append(problem)
                continue
            self._adopt(checkpoint.manifest, shared)
            return [f"{problem}: going back to {path}" for problem in damage]
        if damage:
            raise InputError(
                f"no checkpoint is sound: {'; '.join(damage)}. Restore the files from a backup, or "
                "start again with --overwrite."
            )
        return []

    def _adopt(self, manifest: dict[str, Any], shared: dict[str, Any]) -> None:
        def named(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in shared.items() if k.startswith(prefix)}

        self.ensemble.log_weights, self.ensemble.weights = shared["log_weights"], shared["weights"]
        self.earlier_seconds, self.warnings = manifest["seconds"], manifest.get("warnings", [])
        self.ensemble.comm.together(lambda: self.feed.restore(manifest["cycle"], named("feed.")))
        self.history.restore(manifest["cycle"], named("score."))
        if self.ensemble.comm.is_root:
            self.history.rank_counts += shared["rank_counts"]
        self.kept |= {name: values.copy() for name, values in named("kept.").items()}
        self.carried |= {
            name: whole[self.domain.items] for name, whole in named("carried.").items()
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
    for key in old | new:
        free = key in FREE_KEYS and (key != "observations.file" or both_given)
        if not free and old.get(key) != new.get(key):
            was, now = (shown(t[key]) if key in t else "absent" for t in (old, new))
            raise InputError(
                f"cannot resume {folder.path}: {key} was {was} and is now {now}. Set it back, or "
                f"choose another folder with -o. Only {', '.join(FREE_KEYS)} may change."
            )


def _require_not_past(experiment: Experiment, checkpoint: Checkpoint) -> None:
    if (cycle := checkpoint.manifest["cycle"]) > experiment.run.cycles:
        raise InputError(
            f"{checkpoint.path} is at cycle {cycle}, past run.cycles = {experiment.run.cycles}. "
            "Raise run.cycles, or choose another folder with -o."
        )


def _flat(tables: Tables) -> dict[str, Any]:
    """The files of observation sets are left out, since their observations have a checksum."""
    flat: dict[str, Any] = {}
    for name, table in tables.items():
        inner = _flat(table) if name == "variables" else table
        flat |= (
            {f"{name}.{k}": v for k, v in inner.items()} if type(table) is dict else {name: table}
        )
    sets = flat.pop("observations.sets", ())
    own = ((k, key, value) for k, table in enumerate(sets, 1) for key, value in table.items())
    return flat | {f"observations.sets.{k}.{key}": value for k, key, value in own if key != "file"}
