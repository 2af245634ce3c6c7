"""The figures and the report that set several runs side by side."""

import os
from collections.abc import Sequence
from pathlib import Path

from hpcpf.figures.charts import point, scores
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.gallery import publish
from hpcpf.figures.view import RunView

_COLUMNS = (
    "filter",
    "particles",
    "rmse",
    "spread",
    "crps",
    "rank_flatness",
    "innovation_rms",
    "ess",
)


@literal_text()
def compare(views: Sequence[RunView], folder: Path) -> list[Path]:
    """Each run is named by the part of its path that tells it from the others."""
    paths = [view.folder.path.resolve() for view in views]
    common = os.path.commonpath([path.parent for path in paths])
    runs = dict(zip((_legible(path.relative_to(common)) for path in paths), views, strict=True))
    series = {name: run.series for name, run in runs.items()}
    figures = {"scores": scores.compared_scores(series)}
    if any("rank_histogram" in each for each in series.values()):
        figures["rank_histogram"] = scores.compared_ranks(series)
    if truths := [run.spectra[1] for run in views if run.spectra]:
        errors = {name: run.spectra[0] if run.spectra else None for name, run in runs.items()}
        figures["spectrum"] = scores.spectra("Spectra of the analyses' errors", errors, truths[0])
    if moment := _shared_moment(runs):
        figures["density"] = point.densities(f"The analyses of {views[0].place}", [moment])
    images = {f"compared_{name}.png": png(figure) for name, figure in figures.items()}
    table: list[list[object]] = [
        ["run", *_COLUMNS],
        *([n, *map(r.summary.get, _COLUMNS)] for n, r in runs.items()),
    ]
    listings = {f"{name}/config.toml": run.config for name, run in runs.items()}
    title, notes = f"{len(runs)} runs compared", ["Scores are means over time, after the burn-in."]
    return publish(folder, title, notes, table, images, listings, "comparison.html")


def _legible(path: Path) -> str:
    """Bytes that are not UTF-8 get their numbers, so that different names stay different."""
    return os.fsencode(path).decode(errors="backslashreplace")


def _shared_moment(runs: dict[str, RunView]) -> point.Moment | None:
    """The last analyses, if all are of one truth at one place and time."""
    if not all(run.samples for run in runs.values()):
        return None
    last = {name: run.moment(-1) for name, run in runs.items()}
    cases = {(runs[name].place, moment.time, moment.truth) for name, moment in last.items()}
    if len(cases) > 1:
        return None
    _, time, truth = cases.pop()
    return point.Moment(time, truth, {name: m.ensembles["analysis"] for name, m in last.items()})
