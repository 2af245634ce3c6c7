"""The figures of a run's folder."""

from pathlib import Path

from hpcpf.plots import scores
from hpcpf.plots.maps import maps
from hpcpf.storage.files import replacing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import read_diagnostics, read_last_fields, read_summary


def draw(folder: RunFolder) -> list[Path]:
    """Write the figures and return their paths. A run without fields gets no maps."""
    summary, series = read_summary(folder), read_diagnostics(folder)
    title = f"{summary.get('filter')}, {summary.get('particles')} particles"
    figures = {
        "scores": scores.scores(title, series),
        "rank_histogram": scores.rank_histogram(title, series),
        "ess": scores.ess(title, series),
    }
    fields = read_last_fields(folder, most=200)
    for name in [name.removesuffix("_mean") for name in fields if name.endswith("_mean")][:1]:
        parts = (fields[f"{name}_{part}"] for part in ("truth", "mean", "spread"))
        figures["maps"] = maps(title, name, fields["time"], *parts)
    for name, figure in figures.items():
        with replacing(folder.figure(name)) as partial:
            figure.savefig(partial, format="png", dpi=110)
    return [folder.figure(name) for name in figures]
