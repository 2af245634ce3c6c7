"""The scores of a sweep: means and confidence intervals over the seeds, and the best setting."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpf.diagnostics.history import DESCRIPTIONS
from hpcpf.kernels.arrays import Array, Mask
from hpcpf.storage.results import read_summary
from hpcpf.storage.sweeps import SweepFolder, SweepGrid, typed
from hpcpf.storage.tables import write_table
from hpcpf.sweep.plan import Plan

#: Unless told otherwise, settings are ranked by the first of these that the runs have.
_DEFAULT_SCORES = ("crps", "forecast_withheld_rms", "innovation_rms", "log_evidence", "spread")
#: A tie whose mean is this much worse than the best is pointed out.
_FAR = 0.2
_MEANINGS = {
    "run": "the run's folder",
    "status": "finished, diverged or failed",
    "message": "why the run failed, or its warnings",
    "finished": "seeds whose runs finished",
    "verdict": "best; tied with it or worse, at 95% confidence; or incomplete",
}


def collect(plan: Plan, folder: SweepFolder, score: str | None) -> "Table | None":
    """Read the runs' scores into a table. Returns None while some runs have not ended."""
    outcomes = [o for member in plan.members if (o := folder.read_outcome(member.label))]
    if len(outcomes) < len(plan.members):
        return None
    runs = [folder.run(member.label) for member in plan.members]
    pairs = zip(runs, outcomes, strict=True)
    summaries = [read_summary(run) if o.status == "finished" else {} for run, o in pairs]
    shape = (*map(len, plan.keys.values()), len(plan.seeds))

    def array(values: list[Any], kind: type = object) -> np.ndarray:
        return np.array(values, kind).reshape(shape)

    scores = {name: array([s.get(name) for s in summaries], float) for name in DESCRIPTIONS}
    # A run that rejects nothing has no other.
    rejected = array([s.get("observations", {}).get("gross_error", 0) for s in summaries], int) > 0
    scores["unscreened_rms"] = np.where(
        rejected, scores["unscreened_rms"], scores["innovation_rms"]
    )
    score = score or _default_score(scores, rejected)
    if not rejected.any() and score != "unscreened_rms":
        del scores["unscreened_rms"]
    grid = SweepGrid(
        plan.keys,
        plan.seeds,
        score,
        {name: v for name, v in scores.items() if name == score or np.isfinite(v).any()},
        array([str(run.path.relative_to(folder.path)) for run in runs]),
        array([outcome.status for outcome in outcomes]),
        array([outcome.message for outcome in outcomes]),
    )
    censored = score in ("innovation_rms", "log_evidence") and bool(rejected.any())
    return Table(grid, censored, _unlike(plan, summaries) if score == "log_evidence" else "")


def _unlike(plan: Plan, summaries: list[dict[str, Any]]) -> str:
    """What keeps the runs' evidence from being compared, if anything."""
    finished = [summary for summary in summaries if summary.get("log_evidence") is not None]
    kinds = sorted({summary["evidence_from"] for summary in finished})
    if len(kinds) > 1:
        return f"They are estimates of different kinds: {' and '.join(kinds)}"
    used = np.array([summary.get("observations", {}).get("used", -1) for summary in summaries])
    by_seed = used.reshape(-1, len(plan.seeds)).T
    if any(len(set(counts) - {-1}) > 1 for counts in by_seed.tolist()):
        return "They are of different numbers of observations"
    is_twin = not plan.experiment(plan.members[0]).observations.given
    if finished and is_twin and set(plan.keys) - _of_filter(plan):
        return "In a twin, these keys may change the truth and the observations too"
    return ""


def _of_filter(plan: Plan) -> set[str]:
    return {
        key for key in plan.keys if key.startswith(("filter.", "ensemble.", "parameters.", "fit."))
    }


def _default_score(scores: dict[str, Array], rejected: Mask) -> str:
    """A setting that rejects what it fits worst must gain nothing by that."""
    score = next((name for name in _DEFAULT_SCORES if np.isfinite(scores[name]).any()), "crps")
    if score == "innovation_rms" and rejected.any():
        return "unscreened_rms" if np.isfinite(scores["unscreened_rms"][rejected]).all() else score
    return score


def interval(values: Array) -> tuple[Array, Array]:
    """The mean over the last axis, ignoring NaN, and the half-width of Student's 95% interval."""
    from scipy.special import stdtrit

    count = np.isfinite(values).sum(axis=-1)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=-1) / count
        variance = np.nansum((values - mean[..., None]) ** 2, axis=-1) / (count - 1)
        return np.asarray(mean), np.asarray(stdtrit(count - 1, 0.975) * np.sqrt(variance / count))


@dataclass(frozen=True)
class Table:
    grid: SweepGrid
    #: whether its score leaves out observations that some runs have rejected
    censored: bool = False
    #: why the runs' evidence may not be compared, if that is their score
    unlike: str = ""

    @property
    def sign(self) -> int:
        """The best setting has the lowest score times this."""
        return -1 if self.grid.score == "log_evidence" else 1

    def interval(self, score: str) -> tuple[Array, Array]:
        return interval(self.grid.scores[score])

    @cached_property
    def complete(self) -> Mask:
        """The settings that have the score for every seed. No other can be the best."""
        return np.asarray(np.isfinite(self.grid.scores[self.grid.score]).all(axis=-1))

    @cached_property
    def best(self) -> tuple[int, ...] | None:
        means = np.where(self.complete, self.sign * self.interval(self.grid.score)[0], np.inf)
        at = np.unravel_index(means.argmin(), means.shape)
        return tuple(map(int, at)) if self.complete.any() else None

    @cached_property
    def verdicts(self) -> np.ndarray:
        """Each setting against the best. A seed gives all the same twin, so the test is paired."""
        verdicts = np.full(self.complete.shape, "incomplete", object)
        if self.best is not None:
            values = self.sign * self.grid.scores[self.grid.score]
            gap, margin = interval(values - values[self.best])
            verdicts[self.complete] = "tied" if len(self.grid.seeds) > 1 else ""
            verdicts[self.complete & (gap > margin)] = "worse"
            verdicts[self.best] = "best"
        return verdicts

    def write(self, folder: SweepFolder) -> None:
        grid, meanings = self.grid, DESCRIPTIONS | _MEANINGS
        finished = np.asarray((grid.status == "finished").sum(axis=-1))
        derived = {"finished": finished, "verdict": self.verdicts}
        for name in dict.fromkeys([grid.score, *grid.scores]):
            mean, margin = self.interval(name)
            parts = {
                "mean": (mean, "mean over the finished seeds"),
                "low": (mean - margin, "lower end of the 95% confidence interval"),
                "high": (mean + margin, "upper end of the 95% confidence interval"),
            }
            for part, (values, meaning) in parts.items():
                column = f"{name}_{part}"
                derived[column], meanings[column] = np.asarray(values), f"{name}: {meaning}"
        settings = np.meshgrid(*map(typed, grid.keys.values()), indexing="ij")
        columns = dict(zip(grid.keys, settings, strict=True))
        columns |= {"seeds": np.full(finished.shape, len(grid.seeds)), **derived}
        write_table(folder.csv, {name: values.ravel() for name, values in columns.items()}, 10)
        folder.write_grid(grid, derived, meanings)

    def rows(self) -> list[list[str]]:
        """A header and the settings, the best first, for people to read."""
        grid = self.grid
        shown = [n for n in dict.fromkeys([grid.score, "rmse", "spread"]) if n in grid.scores]
        intervals, rows = [self.interval(name) for name in shown], []
        order = np.lexsort((self.sign * intervals[0][0].ravel(), ~self.complete.ravel()))
        for at in (np.unravel_index(flat, self.complete.shape) for flat in order):
            finished = f"{(grid.status[at] == 'finished').sum()}/{len(grid.seeds)}"
            cells = [_with_margin(mean[at], margin[at]) for mean, margin in intervals]
            rows.append([*self._values(at), *cells, finished, str(self.verdicts[at])])
        return [[*grid.keys, *shown, "finished", ""], *rows]

    def findings(self) -> list[str]:
        grid, best = self.grid, self.best
        if best is None:
            return [f"No setting has {grid.score} for every seed, so none is the best."]
        setting = ", ".join(map("{}={}".format, grid.keys, self._values(best)))
        value = _with_margin(*(part[best] for part in self.interval(grid.score)))
        notes = [f"Best: {setting or 'the only setting'}, with {grid.score} {value}."]
        if self.censored:
            notes.append(
                "That score leaves out what observations.gross_error has rejected, and so favours "
                "settings that reject much. Rank by --score unscreened_rms, or withhold some."
            )
        if self.unlike:
            notes.append(f"Do not trust this ranking by log_evidence. {self.unlike}.")
        if len(grid.seeds) == 1:
            return [*notes, "One seed gives no confidence interval. Add --vary seed=1,2,3."]
        notes.append(f"Margins are 95% confidence intervals over {len(grid.seeds)} seeds.")
        if (tied := self.verdicts == "tied").any():
            notes.append(f"These seeds cannot tell the best from {tied.sum()} more, marked 'tied'.")
        means = self.interval(grid.score)[0]
        if far := (tied & (self.sign * (means - means[best]) > _FAR * abs(means[best]))).sum():
            notes.append(
                f"The mean {grid.score} of {far} of those is over {_FAR:.0%} above the best, but "
                "varies too much from seed to seed to prove it worse. Add seeds."
            )
        return notes

    def failures(self) -> list[str]:
        grid = self.grid
        failed = grid.status != "finished"
        parts = (grid.runs[failed], grid.status[failed], grid.messages[failed])
        return list(map("{} {}: {}".format, *parts))

    def _values(self, at: tuple[Any, ...]) -> list[str]:
        return [values[index] for values, index in zip(self.grid.keys.values(), at, strict=True)]


def _with_margin(mean: Any, margin: Any) -> str:
    if np.isnan(mean):
        return ""
    text = f"{mean:.1f}" if 1000 <= abs(mean) < 1e9 else f"{mean:.4g}"
    return f"{text} ± {margin:.2g}" if np.isfinite(margin) else text
