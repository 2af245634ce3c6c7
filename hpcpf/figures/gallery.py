"""A folder of figures, with the report that shows them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcpf.errors import InputError
from hpcpf.figures.charts.report import page
from hpcpf.storage.files import reason, replacing
from hpcpf.storage.names import require_room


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
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot put figures in {folder}: {reason(error)}. Check its name and permissions."
        ) from error
    require_room(folder, max(len(f".{name}.partial") for name in files))
    for name, data in files.items():
        with replacing(folder / name) as partial:
            partial.write_bytes(data)
    return [folder / name for name in files]
