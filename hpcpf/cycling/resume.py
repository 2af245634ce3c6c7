"""Saving a run between two cycles, and taking it up again on any number of ranks.

Random numbers are keyed by time, so no generator has a state to save.
"""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.cycling.assimilation import Assimilation
from hpcpf.cycling.recorder import Recorder
from hpcpf.errors import InputError
from hpcpf.filters.shared_options import LAG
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


def save(job: Assimilation, recorder: Recorder, folder: RunFolder) -> None:
    """All ranks call this together."""
    state, domain, experiment = job.state, job.domain, job.experiment
    ensemble, comm, history = state.ensemble, domain.comm, recorder.history
    draft = Draft(Path(comm.on_root(lambda: str(Draft.begin(folder).path))))
    entries = comm.all_items(draft.add_particles(ensemble.mine.start, ensemble.states))
    shared: dict[str, Any] = {
        "log_weights": ensemble.log_weights,
        "weights": ensemble.weights,
        "rank_counts": comm.sum_counts(history.rank_counts),
    }
    shared |= {f"feed.{name}": part for name, part in recorder.ledger.saved(state.cycles).items()}
    shared |= {f"score.{name}": values for name, values in history.series.items()}
    for name, values in state.memory.arrays().items():
        shared[name] = domain.collect(values) if name.startswith("carried.") else values
    facts: dict[str, Any] = {
        "config": experiment.to_toml(),
        "seconds": job.timers.means(),
        "warnings": state.warnings,
        "layout": _digest(experiment.layout),
        "geometry": _geometry(experiment),
    }
    if any(digests := _noise_digests(experiment)):
        facts["noise"] = digests
    if experiment.parameters:
        shared["parameters"] = ensemble.parameters
    if ensemble.past is not None:  # which is stored as it lies, transposed
        first = int(domain.counts[: comm.rank].sum())
        facts["past"] = comm.all_items(draft.add_past(first, ensemble.past))
        shared["past_elements"] = domain.tiling.items
    if job.program:
        shared["lineage"] = ensemble.lineage
        own = draft.add_folders(job.program.folders(ensemble, state.step))
        facts |= {"step": state.step, "folders": dict(comm.all_items(own.items()))}
    comm.on_root(lambda: draft.commit(state.cycles, entries, shared, facts))


def restore(
    job: Assimilation, recorder: Recorder, folder: RunFolder
) -> tuple[Checkpoint | None, list[str]]:
    """Load the newest sound checkpoint, if there is any, and return it with warnings.

    No file changes. All ranks call this together.
    """
    experiment, comm, damage = job.experiment, job.domain.comm, []
    for path in comm.on_root(lambda: _candidates(folder, experiment)):
        try:
            checkpoint = Checkpoint.open(Path(path))
            require_same(experiment, checkpoint.manifest["config"], folder)
            _require_not_past(experiment, checkpoint)
            shared, problem = checkpoint.shared(), ""
            _require_same_state(experiment, checkpoint)
            _require_same_noise(experiment, checkpoint)
            past_rows = _load_particles(job, checkpoint, shared)
            if job.program:
                checkpoint.check_folders(job.program.own_folders(checkpoint))
        except DamageError as error:
            problem = str(error)
        if problem := next(filter(None, comm.all_texts(problem)), ""):
            damage.append(problem)
            continue
        if len(past_rows):
            job.state.ensemble.past = np.stack(list(map(job.domain.to_columns, past_rows)), axis=1)
        _adopt(job, recorder, checkpoint.manifest, shared)
        return checkpoint, [f"{problem}: going back to {path}" for problem in damage]
    if damage:
        raise InputError(
            f"no checkpoint is sound: {'; '.join(damage)}. Restore the files from a backup, or "
            "start again with --overwrite."
        )
    return None, []


def _load_particles(job: Assimilation, checkpoint: Checkpoint, shared: dict[str, Any]) -> Array:
    """Also a smoother's past. If that goes on from each particle's row, it is returned as rows."""
    ensemble, manifest, size = job.state.ensemble, checkpoint.manifest, job.domain.tiling.size
    times = min(LAG.of(job.experiment.filter), manifest["cycle"])
    if "past" in manifest:
        stored = np.zeros(size, np.int64)
        stored[shared["past_elements"]] = np.arange(len(shared["past_elements"]))
        ensemble.past = checkpoint.past(stored[job.domain.items], (times, ensemble.size))
        times = 0
    past_rows = np.empty((times, len(ensemble.mine), size))
    for rows, saved in checkpoint.particles(ensemble.mine):
        ensemble.states[rows] = saved[:, :size]
        past_rows[:, rows] = saved[:, size:].reshape(len(saved), times, size).swapaxes(0, 1)
    return past_rows


def _adopt(
    job: Assimilation, recorder: Recorder, manifest: dict[str, Any], shared: dict[str, Any]
) -> None:
    def named(prefix: str) -> dict[str, Array]:
        return {k.removeprefix(prefix): v for k, v in shared.items() if k.startswith(prefix)}

    state, ensemble, cycle = job.state, job.state.ensemble, manifest["cycle"]
    ensemble.comm.together(lambda: recorder.ledger.restore(cycle, named("feed.")))
    state.cycles, state.warnings = cycle, manifest.get("warnings", [])
    state.step = state.analysed_step = job.feed.end(cycle)
    ensemble.log_weights, ensemble.weights = shared["log_weights"], shared["weights"]
    ensemble.parameters = shared.get("parameters", ensemble.parameters)
    ensemble.lineage = shared.get("lineage", ensemble.lineage)
    remembered = {f"kept.{name}": values for name, values in named("kept.").items()}
    for name, whole in named("carried.").items():
        remembered[f"carried.{name}"] = whole.take(job.domain.items, 0)
    state.memory.restore(remembered, tuned=bool(job.experiment.filter.estimated))
    job.timers.earlier = manifest["seconds"]
    recorder.history.restore(cycle, named("score."))
    if ensemble.comm.is_root:
        recorder.history.rank_counts += shared["rank_counts"]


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
    free_keys = FREE_KEYS + FREE_KEYS_OF_COMMANDS if experiment.prior else FREE_KEYS
    was_and_is = old.get("filter.vertical_radius"), new.get("filter.vertical_radius")
    if new["filter.name"] == "auto" and was_and_is == (np.inf, "auto"):
        old["filter.vertical_radius"] = "auto"  # inf was the default in the releases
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


def _require_same_state(experiment: Experiment, checkpoint: Checkpoint) -> None:
    """A model may take its grid from a file. Older checkpoints show less of what that was."""
    manifest, layout = checkpoint.manifest, experiment.layout
    if "layout" in manifest:
        same = manifest["layout"] == _digest(layout)
    else:
        times = 1 + min(LAG.of(experiment.filter), manifest["cycle"])
        same = next(checkpoint.particles(range(1)))[1].shape[1] == times * layout.state_size
    changed = "" if same else "another grid or other land"
    if same and "geometry" in manifest:
        was, now = manifest["geometry"], _geometry(experiment)
        if was["dt"] != now["dt"]:
            changed = "another time step"
        elif not _are_close(was["places"], now["places"]):
            changed = "a grid with other coordinates"
    if changed:
        owner = "the files of [prior] now have" if experiment.prior else "the model now has"
        raise InputError(
            f"cannot resume from {checkpoint.path}: {owner} {changed}. Put back what has "
            "changed, or choose another folder with -o."
        )


def _require_same_noise(experiment: Experiment, checkpoint: Checkpoint) -> None:
    now = _noise_digests(experiment)
    if checkpoint.manifest.get("noise", now) != now:
        raise InputError(
            f"cannot resume from {checkpoint.path}: a file that gives the noise its size or its "
            "sample now has other values. Put it back, or choose another folder with -o."
        )


def _noise_digests(experiment: Experiment) -> list[str]:
    return [error.files.digest for error in experiment.errors]


def _geometry(experiment: Experiment) -> dict[str, Any]:
    return {"dt": experiment.model.dt, "places": experiment.layout.landmarks.tolist()}


def _are_close(was: list[float], now: list[float]) -> bool:
    """Another processor may round them otherwise."""
    return len(was) == len(now) and np.allclose(was, now, 0, 1e-9 * np.abs(now).max())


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
