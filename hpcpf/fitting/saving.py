"""A fit's checkpoint: one file, with the method's arrays and what they belong to."""

import json
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np

from hpcpf.cycling.resume import flat_keys
from hpcpf.errors import InputError
from hpcpf.fitting.method import Method
from hpcpf.fitting.plan import load_fit
from hpcpf.options import shown
from hpcpf.storage.files import check_format, reason, replacing
from hpcpf.storage.folder import RunFolder

VERSION = 1
#: The keys that change nothing that has been done. The files' contents have checksums.
_FREE = ("run.", "output.", "observations.file", "forcing.file", "model.retries", "model.timeout")
_FREE_BY_METHOD = {"pmmh": ("fit.iterations", "fit.warm_up"), "if2": ("fit.profiles",), "smc2": ()}


def save(method: Method, folder: RunFolder, warnings: list[str], seconds: float) -> None:
    """The root alone calls this."""
    likelihoods = method.likelihoods
    facts = {
        "format_version": VERSION,
        "config": likelihoods.plan.to_toml(),
        "cycles": likelihoods.cycles,
        "tally": asdict(likelihoods.tally),
        "warnings": warnings,
        "seconds": seconds,
    } | _digests(method, likelihoods.cycles)
    arrays: dict[str, Any] = method.saved() | {"facts": np.array(json.dumps(facts))}
    with replacing(folder.fit_checkpoint) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def restore(method: Method, folder: RunFolder) -> tuple[list[str], float]:
    """Returns the warnings and the seconds that were saved. All ranks call this together."""
    likelihoods = method.likelihoods
    saved = likelihoods.world.from_root(lambda: _read(folder))
    facts = json.loads(saved.pop("facts").item())
    check_format(folder.fit_checkpoint, facts.get("format_version"), VERSION)
    _require_same(method, facts["config"], folder)
    cycles, grows = facts["cycles"], method.settings.method == "smc2"
    if cycles > likelihoods.cycles or (cycles < likelihoods.cycles and not grows):
        raise InputError(
            f"cannot resume {folder.path}: it had {cycles:,} cycles, and now has "
            f"{likelihoods.cycles:,}. Only smc2 can take further observations. Put them back, or "
            "start again with --overwrite."
        )
    for name, digest in _digests(method, cycles).items():
        if facts[name] != digest:
            raise InputError(
                f"cannot resume {folder.path}: the {name} of its {cycles:,} cycles have changed. "
                "Put them back, or start again with --overwrite."
            )
    vars(likelihoods.tally).update(facts["tally"])
    method.restore(saved)
    return facts["warnings"], facts["seconds"]


def _read(folder: RunFolder) -> dict[str, np.ndarray]:
    try:
        with np.load(folder.fit_checkpoint) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot read {folder.fit_checkpoint}: {reason(error)}. Restore it from a backup, or "
            "start again with --overwrite."
        ) from error


def _digests(method: Method, cycles: int) -> dict[str, str]:
    record, contexts = method.likelihoods.record, method.likelihoods.experiment.contexts
    forcing = contexts.forcing.digest(record.end(cycles)) if contexts.forcing else ""
    return {"observations": record.digest(cycles), "forcing's values": forcing}


def _require_same(method: Method, config: str, folder: RunFolder) -> None:
    plan = method.likelihoods.plan
    old, new = flat_keys(load_fit(config, str(folder.config)).tables()), flat_keys(plan.tables())
    free = _FREE + _FREE_BY_METHOD[plan.settings.method]
    for key in old | new:
        is_free = key.startswith(free) and key != "run.start_time"
        if key == "fit.profiles" and old.get(key):
            is_free = False
        if not is_free and old.get(key) != new.get(key):
            was, now = (shown(keys[key]) if key in keys else "absent" for keys in (old, new))
            raise InputError(
                f"cannot resume {folder.path}: {key} was {was} and is now {now}. Set it back, or "
                "choose another folder with -o."
            )
