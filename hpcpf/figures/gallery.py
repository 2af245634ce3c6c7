"""A folder of figures, with the report that shows them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcpf.account import Account
from hpcpf.errors import InputError
from hpcpf.figures.charts.report import page
from hpcpf.storage.files import reason, replacing
from hpcpf.storage.names import require_room


def listings_of(summary: Mapping[str, Any], config: str) -> dict[str, str]:
    """The texts that end a report."""
    account = Account.of_records(summary.get("account", ())).text()
    return ({"How the files were read": account} if account else {}) | {"config.toml": config}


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
