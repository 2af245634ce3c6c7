"""A fit: a method's steps in a folder, with checkpoints."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from hpcpf.cycling.dating import dating_of
from hpcpf.engine.evidence import Estimate
from hpcpf.errors import InputError, Stopped
from hpcpf.fitting import keys, saving
from hpcpf.fitting.if2 import If2, search_for
from hpcpf.fitting.likelihoods import TOO_NOISY, Likelihoods
from hpcpf.fitting.method import Method, Outcome
from hpcpf.fitting.plan import FitPlan
from hpcpf.fitting.pmmh import Pmmh
from hpcpf.fitting.searches import OfFilters
from hpcpf.fitting.simulations import simulations
from hpcpf.fitting.smc2 import Smc2
from hpcpf.parallel import signals
from hpcpf.parallel.communicator import Communicator
from hpcpf.settings import validation
from hpcpf.storage.arrays import Labelled, write_arrays, write_groups
from hpcpf.storage.files import FORMAT_VERSION, write_text, writing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.lock import FolderLock
from hpcpf.storage.results import write_summary
from hpcpf.storage.sharing import require_shared
from hpcpf.storage.trees import remove_tree
from hpcpf.version import __version__

_METHODS: dict[str, type[Method]] = {"pmmh": Pmmh, "if2": If2, "smc2": Smc2}
#: A fit's checkpoint is small, so it is written at least this often, in seconds.
_SAVING = 60.0


class Fit:
    """A context that holds its folder. All ranks call every method.

    Nothing that is stored there changes until the first filters have run.
    """

    def __init__(
        self,
        plan: FitPlan,
        comm: Communicator,
        folder: RunFolder,
        overwrite: bool = False,
        resume: bool = False,
        started: float | None = None,
    ) -> None:
        self.plan, self.comm, self.folder = plan, comm, folder
        self._started = time.perf_counter() if started is None else started
        self._lock: FolderLock | None = None
        self.likelihoods = Likelihoods(plan, comm, folder, _filters_at_once(plan))
        self.warnings = plan.warnings + self.likelihoods.inputs.warnings
        self.is_resumed = False
        try:
            self._take_folder(overwrite, resume)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.likelihoods.close()
        if self._lock:
            self._lock.release()

    def complete(
        self, report: Callable[[int, int, str], None] = lambda *progress: None
    ) -> dict[str, Any]:
        """Take the remaining steps, passing the progress to `report`, and return the summary."""
        method, experiment = self.method, self.plan.experiment
        saved, longest = self._elapsed, 0.0
        # TERM ends a program in mid-step, when nothing can be saved.
        every = (
            0.0
            if experiment.prior
            else min(experiment.output.checkpoint_seconds or math.inf, _SAVING)
        )
        done, total, _ = method.progress
        while done < total:
            before = self._elapsed
            try:
                method.step()
            except Stopped as stop:
                raise Stopped(f"{stop}. Run the same command with --resume to go on.") from stop
            done, total, words = method.progress
            report(done, total, words)
            longest = max(longest, self._elapsed - before)
            late = 0 < experiment.run.walltime < self._elapsed + 1.5 * longest
            votes = np.array(
                [bool(signals.received), late, self._elapsed - saved >= every], np.int64
            )
            signalled, late, due = self.comm.sum_counts(votes).tolist()
            if signalled or late or due or done == total:
                self._save()
                saved = self._elapsed
            if (signalled or late) and done < total:
                raise Stopped(
                    f"stopped by {'a signal' if signalled else 'run.walltime'} after {done:,} of "
                    f"{total:,}, with a checkpoint. Run the same command with --resume to go on."
                )
        outcome = method.outcome()
        simulated = simulations(self.likelihoods, outcome.draws)
        self.comm.barrier()
        return self.comm.on_root(lambda: self._write(outcome, simulated))

    @property
    def _elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def _estimate(self) -> Estimate:
        experiment = self.plan.experiment
        return cast(Estimate, Estimate.of(experiment.filter, experiment.observations))

    def _take_folder(self, overwrite: bool, resume: bool) -> None:
        comm, folder, likelihoods = self.comm, self.folder, self.likelihoods
        comm.on_root(lambda: folder.protect(likelihoods.inputs.paths))
        comm.on_root(self._lock_folder)
        require_shared(folder.path, comm)
        self.is_resumed = resume and comm.on_root(folder.fit_checkpoint.exists)
        if not self.is_resumed:
            comm.on_root(lambda: self._require_free(overwrite, resume))
        if likelihoods.inputs.program:
            comm.on_root(self._make_workspace)
        likelihoods.open()
        self._check_unknowns()
        self.method = _METHODS[self.plan.settings.method](likelihoods)
        if self.is_resumed:
            self._notes = saving.restore(self.method, folder)
        else:
            probe = saving.probe(likelihoods)  # before the particles are chosen, as on resuming
            self.method.begin()
            self._notes = saving.Notes(self._without_effect(), probe)
            in_use = [folder.workspace] if likelihoods.inputs.program else []
            comm.on_root(lambda: folder.clear(True, spared=in_use))
        self.warnings += self._notes.warnings
        comm.on_root(self._begin_writing)
        self._save()

    def _require_free(self, overwrite: bool, resume: bool) -> None:
        """A workspace alone is what a fit leaves that has ended before its first checkpoint."""
        left = {self.folder.workspace, self.folder.config} if resume else {self.folder.workspace}
        if set(self.folder.contents()) - left:
            self.folder.require_free(overwrite)

    def _lock_folder(self) -> None:
        self._lock = FolderLock(self.folder)
        self.warnings += self._lock.warnings

    def _make_workspace(self) -> None:
        folder = self.folder
        if folder.workspace.exists() and not folder.workspace_mark.exists():
            raise InputError(
                f"{folder.workspace} is where the members would run, but hpcpf did not make it. "
                "Choose another folder with -o."
            )
        with writing(folder.workspace):
            folder.workspace.mkdir(exist_ok=True)
            folder.workspace_mark.touch()

    def _begin_writing(self) -> None:
        tables = self.plan.tables()
        if isinstance(self.method, Pmmh):  # which a longer fit keeps
            tables["fit"]["warm_up"] = self.method.warm_up
        with writing(self.folder.path):
            self.folder.summary.unlink(missing_ok=True)
        write_text(self.folder.config, validation.as_toml(tables))

    def _save(self) -> None:
        notes = replace(self._notes, seconds=self._notes.seconds + self._elapsed)
        self.comm.on_root(lambda: saving.save(self.method, self.folder, notes))

    def _check_unknowns(self) -> None:
        unknowns = self.likelihoods.unknowns
        for name, prior in unknowns.priors.items():
            if name.endswith((".error_std", ".relative_error")):
                self.likelihoods.record.require_errors_by_keys(name)
            if len(prior.start) not in (0, 1, count := unknowns.names.count(name)):
                raise InputError(
                    f"parameters.{name}.start has {len(prior.start)} values. Give one"
                    f"{f', or one for each of the {count} places' if count > 1 else ''}."
                )

    def _without_effect(self) -> list[str]:
        """Of parameters that leave the likelihood just as it is, under the same random numbers."""
        likelihoods, unknowns = self.likelihoods, self.likelihoods.unknowns
        if not self.plan.settings.length:
            return []
        free = np.tile(
            unknowns.starts(likelihoods.generator("starts"), 1), (len(unknowns.priors) + 1, 1)
        )
        for row, own in zip(free[1:], unknowns.columns.values(), strict=True):
            row[own] += 0.5
        idle = np.arange(1, len(free))
        for cycles in (
            -(-likelihoods.cycles // 10),
            likelihoods.cycles,
        ):  # a few nearly always tell
            if len(idle):
                rows = np.append(0, idle)
                logs = likelihoods.by_cycle(free[rows], 0 * rows, cycles, last=1, again=True)[:, 0]
                idle = idle[(logs[1:] == logs[0]) & (logs[0] > -np.inf)]
        return [
            f"{list(unknowns.priors)[k - 1]} seems to have no effect on the likelihood, so the "
            "data say nothing of it. Check that the model or the filter uses it"
            for k in idle
        ]

    def _write(self, outcome: Outcome, simulated: dict[str, Labelled]) -> dict[str, Any]:
        folder, likelihoods, tally = self.folder, self.likelihoods, self.likelihoods.tally
        experiment = likelihoods.experiment
        write_groups(folder.posterior, outcome.groups, experiment.layout.place_names)
        if simulated:
            dating = dating_of(experiment, likelihoods.inputs.timetable)
            write_arrays(folder.simulations, "The fitted model's simulations", simulated, dating)
        self._write_fitted(outcome)
        if experiment.prior:
            with suppress(OSError):
                remove_tree(folder.workspace)
        summary = {
            "format_version": FORMAT_VERSION,
            "hpcpf_version": __version__,
            "method": self.plan.settings.method,
            "model": experiment.model_name,
            "filter": experiment.filter_name,
            "particles": tally.particles,
            "cycles": likelihoods.cycles,
            "observations": {"used": likelihoods.record.count},
            "evidence_from": self._estimate.value,
            "parameters": outcome.parameters,
            "log_evidence": outcome.log_evidence,
            **outcome.facts,
            "filters_run": tally.filters,
            "failed_filters": tally.failures,
            "zero_likelihoods": tally.zeros,
            "common_random_numbers": tally.common,
            "warnings": self.warnings + outcome.warnings + self._of_filters(),
            "ranks": self.comm.size,
            "wall_seconds": self._notes.seconds + self._elapsed,
        }
        write_summary(folder, summary)
        return summary

    def _of_filters(self) -> list[str]:
        tally, warnings = self.likelihoods.tally, []
        if tally.failures:
            warnings.append(
                f"the model failed in {tally.failures:,} of {tally.filters:,} filters, whose "
                f"parameters count as having no likelihood. {tally.first_failure.rstrip('.')}"
            )
        if tally.damaged:
            warnings.append(
                f"in {tally.damaged:,} of {tally.filters:,} filters the model failed or gave NaN "
                "for some particles, which count as having no likelihood"
            )
        warnings += self._of_blocks()
        if tally.common:
            warnings.append(
                f"the filter's log-likelihood varies by over {math.sqrt(TOO_NOISY):g} with its "
                "random numbers, so all filters were given the same. The spreads leave out what "
                "other numbers would change: repeat the fit with another seed, or use more "
                "particles"
            )
        return warnings

    def _of_blocks(self) -> list[str]:
        """A local filter's evidence takes the observations at different places as independent."""
        experiment, settings = self.likelihoods.experiment, self.plan.settings
        by_blocks = Estimate.WEIGHTS_BY_BLOCKS, Estimate.GAUSSIAN_BY_BLOCKS
        if self._estimate not in by_blocks or experiment.layout.has_one_place:
            return []
        cause = f"the evidence of filter '{experiment.filter_name}' takes each place alone"
        cure = "Use a global filter with more particles, such as etkf"
        if lengths := [
            key for key in self.plan.priors if re.search(r"\.\w*(length|distance)", key)
        ]:
            return [f"{cause}, and so says little of {lengths[0]}, which may be far off. {cure}"]
        if settings.method != "if2" or settings.profiles:
            return [f"{cause}. If their innovations are correlated, the intervals are too narrow"]
        return []

    def _write_fitted(self, outcome: Outcome) -> None:
        """An experiment for `hpcpf run`. A twin's would have another truth."""
        plan, unknowns = self.plan, self.likelihoods.unknowns
        if not plan.experiment.observations.given or any(p.per_place for p in unknowns.each):
            return
        values = {
            name: float(v) for name, v in unknowns.named(unknowns.values(outcome.centre)).items()
        }
        carried = plan.experiment.parameters.each
        tables = keys.with_keys(
            plan.experiment, {n: values[n] for n in values if n not in carried}
        ).tables()
        del tables["fit"]
        tables["ensemble"]["size"] = self.likelihoods.tally.particles
        for name in carried:
            tables["parameters"][name] = {
                "mean": values[name],
                "std": 1e-9 * abs(values[name]) or 1e-30,
            }
        write_text(self.folder.fitted, validation.as_toml(tables))


def _filters_at_once(plan: FitPlan) -> int:
    """So many groups of ranks can be kept busy."""
    settings = plan.settings
    if settings.method == "smc2":
        return settings.samples
    if settings.method == "if2" and search_for(plan) == OfFilters.name:
        return settings.chains * OfFilters.size_for(len(plan.priors))
    return settings.chains
