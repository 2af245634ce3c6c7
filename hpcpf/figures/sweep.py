"""The figures and the report of a sweep."""

from pathlib import Path

import numpy as np

from hpcpf.figures.charts import sweeps
from hpcpf.figures.charts.style import literal_text, png
from hpcpf.figures.gallery import publish
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.sweeps import FIGURES, SweepFolder
from hpcpf.sweep.table import Table


@literal_text()
def draw_sweep(folder: SweepFolder, table: Table) -> list[Path]:
    grid, best, images, listings = table.grid, table.best, {}, {}
    if best is not None and grid.keys:
        mean, margin = (np.where(table.complete, v, np.nan) for v in table.interval(grid.score))
        land = sweeps.Landscape(grid.score, grid.keys, mean, margin, best)
        images["curves.png"] = png(sweeps.curves(land))
        if len(grid.keys) > 1:
            images["heat_maps.png"] = png(sweeps.heat_maps(land))
    for name in set(FIGURES) - set(images):
        (folder.figures / name).unlink(missing_ok=True)
    if best is not None and (path := RunFolder(folder.path / grid.runs[best][0]).config).exists():
        listings["The best setting's config.toml"] = path.read_text("utf-8", "replace")
    if failures := table.failures():
        listings["Runs that failed"] = "\n".join(failures)
    title = f"{folder.path.resolve().name}: a sweep of {grid.runs.size} runs"
    return publish(folder.figures, title, table.findings(), table.rows(), images, listings)
