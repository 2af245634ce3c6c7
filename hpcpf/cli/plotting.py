"""``hpcpf plot``."""

from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.figures.analysed import AnalysisView
from hpcpf.figures.analysis import draw_analysis
from hpcpf.figures.comparison import compare
from hpcpf.figures.fit import draw_fit
from hpcpf.figures.forecasts import draw_forecast
from hpcpf.figures.run import draw_run
from hpcpf.figures.sweep import draw_sweep
from hpcpf.figures.view import RunView
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.results import read_summary
from hpcpf.storage.sweeps import SweepFolder
from hpcpf.sweep.table import Table


def plot(folders: list[Path], output: str | None, variable: str, point: str) -> None:
    indices = [part.strip() for part in point.strip("[]() ").split(",")] if point else []
    if not all(index.isdecimal() and len(index) < 10 for index in indices):
        raise InputError(f"--point {point}: give a grid point's indices, as in --point 10,20.")
    distinct = list({path.resolve(): path for path in folders}.values())
    sweeps = [path for path in distinct if _is_sweep(path)]
    others = [path for path in distinct if path not in sweeps]
    forecasts = [path for path in others if "issued" in read_summary(RunFolder(path))]
    fits = [path for path in others if "filters_run" in read_summary(RunFolder(path))]
    others = [path for path in others if path not in forecasts + fits]
    analyses = [path for path in others if "model" not in read_summary(RunFolder(path))]
    runs = [RunView(p, variable, tuple(map(int, indices))) for p in others if p not in analyses]
    if output and len(runs) < 2:
        raise InputError(
            "-o names the folder for the comparison of several runs. Name two or more runs, or "
            "leave -o out: each run's own figures go into its folder."
        )
    for folder in map(SweepFolder, sweeps):
        print(*draw_sweep(folder, Table(folder.read_grid())), sep="\n")
    for path in analyses:
        print(*draw_analysis(AnalysisView(path), variable), sep="\n", flush=True)
    for path in forecasts:
        print(*draw_forecast(path, variable), sep="\n", flush=True)
    for path in fits:
        print(*draw_fit(path), sep="\n", flush=True)
    for run in runs:
        print(*draw_run(run), sep="\n", flush=True)
    if len(runs) > 1:
        print(*compare(runs, Path(output or runs[0].folder.figures)), sep="\n")


def _is_sweep(path: Path) -> bool:
    folder = SweepFolder(path)
    marked = folder.netcdf.exists() or folder.exists
    return marked and not RunFolder(path).summary.exists()
