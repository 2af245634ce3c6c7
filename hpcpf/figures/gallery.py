"""A folder of figures, with the report that shows them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcpf.figures.charts.report import page
from hpcpf.storage.files import replacing


def publish(
    folder: Path,
    title: str,
    notes: Sequence[str],
    table: Sequence[Sequence[Any]],
    images: Mapping[str, bytes],
    listings: Mapping[str, str],
    report: str = "report.html",
) -> list[Path]:
    files = {**images, report: page(title, notes, table, images, listings)}
    for name, data in files.items():
        with replacing(folder / name) as partial:
            partial.write_bytes(data)
    return [folder / name for name in files]
