"""``hpcpf forecast``."""

import json
from argparse import Namespace
from pathlib import Path

from hpcpf.cli import report
from hpcpf.cycling.forecasts.outlook import Request, issue
from hpcpf.errors import InputError
from hpcpf.parallel import launcher
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.watchdog import PATIENCE_SECONDS, watchdog
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.tables import read_table

_MOST_LINES = 40


def forecast(arguments: Namespace, comm: Communicator) -> None:
    run = Path(arguments.run)
    output = RunFolder(Path(arguments.output or f"{run.absolute()}-forecast"))
    overrides = [*arguments.overrides, *_thresholds(arguments.threshold)]
    if arguments.forcing:
        overrides.append(f"forcing.file={json.dumps(arguments.forcing, ensure_ascii=False)}")
    request = Request(
        RunFolder(run),
        output,
        arguments.steps,
        arguments.every,
        arguments.at,
        overrides,
        arguments.overwrite,
    )
    launcher.hide_from_children()
    with watchdog(comm, PATIENCE_SECONDS, "run it again") as notes:
        summary = issue(request, comm)
    if not comm.is_root:
        return
    print(f"Forecast from {summary['issued']} to {summary['until']}".replace(" 00:00:00", ""))
    if output.forecast_table.exists():
        _print_table(output.forecast_table)
    print(f"Results: {output.path}", flush=True)
    for warning in notes + summary["warnings"]:
        report.warn(warning)


def _thresholds(texts: list[str]) -> list[str]:
    """As one setting, which replaces the run's own."""
    named: dict[str, list[float]] = {}
    for text in texts:
        name, _, values = text.rpartition("=")
        try:
            named.setdefault(name.strip().lower(), []).extend(map(float, values.split(",")))
        except ValueError as error:
            raise InputError(f"--threshold {text}: write a number, or NAME=NUMBER.") from error
    entries = (f"{json.dumps(name, ensure_ascii=False)} = {own}" for name, own in named.items())
    return [f"forecast.thresholds={{{', '.join(entries)}}}"] if named else []


def _print_table(path: Path) -> None:
    table = read_table(path, texts=("kind", "series"))
    table = table[table["kind"] == table["kind"].iloc[0]].dropna(axis=1, how="all")
    if len(table) > _MOST_LINES:
        return
    when = next(name for name in ("stated_date", "date", "time") if name in table)
    numbers = [name for name in table if name.startswith(("quantile", "chance"))]
    headings = [
        f"{100 * float(name[9:]):g}%" if name.startswith("quantile") else f"P(> {name[13:]})"
        for name in numbers
    ]
    rows = [
        [row["series"], str(row[when]).removesuffix(" 00:00:00")]
        + [f"{row[name]:.4g}".replace("nan", "") for name in numbers]
        for _, row in table.iterrows()
    ]
    report.print_columns([["", when.removeprefix("stated_"), *headings], *rows])
