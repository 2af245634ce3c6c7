"""The figures of a run's folder."""

from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.plots import scores
from hpcpf.plots.maps import maps
from hpcpf.storage.files import replacing
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import read_axes, read_diagnostics, read_last_fields, read_summary


def draw(folder: RunFolder) -> list[Path]:
    """Write the figures and return their paths. A run without fields gets no maps."""
    summary = read_summary(folder)
    if "model" not in summary:
        raise InputError(f"{folder.path} holds one analysis. Only runs have figures.")
    series = read_diagnostics(folder)
    title = f"{summary.get('filter')}, {summary.get('particles')} particles"
    figures = {"scores": scores.scores(title, series)}
    if "rank_histogram" in series:
        figures["rank_histogram"] = scores.rank_histogram(title, series)
    figures["ess"] = scores.ess(title, series, summary["particles"])
    fields = read_last_fields(folder, most=200)
    for name in [name.removesuffix("_mean") for name in fields if name.endswith("_mean")][:1]:
        parts = fields.get(f"{name}_truth"), fields[f"{name}_mean"], fields[f"{name}_spread"]
        figures["maps"] = maps(title, name, read_axes(folder, f"{name}_mean", most=200), *parts)
    for name, figure in figures.items():
        with replacing(folder.figure(name)) as partial:
            figure.savefig(partial, format="png", dpi=110)
    return [folder.figure(name) for name in figures]
