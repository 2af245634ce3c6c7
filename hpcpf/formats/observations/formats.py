"""Reading the observation sets, with each file's format told by its content."""

import hashlib
import io
import socket
import stat
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpf.errors import RELATIVE_PATHS, InputError
from hpcpf.formats.netcdf import open_input
from hpcpf.formats.observations import dealing
from hpcpf.formats.observations.argo import is_argo, read_argo
from hpcpf.formats.observations.columns import take_columns
from hpcpf.formats.observations.conversion import convert
from hpcpf.formats.observations.dart import read_dart
from hpcpf.formats.observations.dart_records import ascii_records, binary_records
from hpcpf.formats.observations.delimited import read_delimited
from hpcpf.formats.observations.ioda import is_ioda, read_ioda
from hpcpf.formats.observations.points import read_points
from hpcpf.formats.observations.predictions import add_predictions
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.table import Table, require_few
from hpcpf.formats.observations.unread import refuse_folder, refuse_others, require_text
from hpcpf.formats.paths import expand, is_pattern
from hpcpf.formats.signatures import starts_as_netcdf
from hpcpf.formats.text import LENIENT, encoding_of
from hpcpf.formats.workbook import is_workbook, sheet_text
from hpcpf.observations.options import SetOptions
from hpcpf.parallel.communicator import Communicator
from hpcpf.parallel.holding import of_all_ranks
from hpcpf.storage.files import reason

LARGEST_TEXT = 2**32


def files_of(options: SetOptions) -> list[Path]:
    return (
        expand([options.file], "observations.file")
        if is_pattern(options.file)
        else [Path(options.file)]
    )


def input_files(sets: Sequence[SetOptions]) -> list[Path]:
    """Every file that reading these sets opens."""
    supplied = (
        expand([each.predicted], "observations.predicted") for each in sets if each.predicted
    )
    return [path for paths in (*map(files_of, sets), *supplied) for path in paths]


def read_sets(
    requests: Sequence[Request],
    columns: Mapping[str, Any] | None = None,
    comm: Communicator | None = None,
    may_spread: bool = False,
) -> Table:
    """Read all sets into one table. A set whose `file` is "-" reads `columns` from memory.

    `columns` may be a dict, a data frame or a dataset. The ranks of `comm` read different files.
    The root gets all rows, unless they are many and `may_spread`.
    """
    comm, parts = comm or Communicator(), list[dealing.Part]()
    for number, request in enumerate(requests):
        parts += _read_set(request, number, columns, parts, comm)
    if not parts:
        raise InputError(
            f"{requests[0].options.file} has nothing that [observations.types] asks for. Map one "
            "of its variables there to one of the state's."
        )
    spread = may_spread and comm.size > 1 and dealing.is_worth_spreading(parts)
    if comm.size > 1:
        here = comm.all_texts(socket.gethostname()).count(socket.gethostname())
        comm.on_root(lambda: _require_room(parts, here / comm.size if spread else 1.0))
    return dealing.dealt(parts, spread, comm)


def _read_set(
    request: Request,
    number: int,
    columns: Mapping[str, Any] | None,
    earlier: Sequence[dealing.Part],
    comm: Communicator,
) -> list[dealing.Part]:
    """The lowest rank that meets bad input has the first such file, so any ranks say the same."""
    options, paths = comm.from_root(lambda: (request.options, files_of(request.options)))
    if not comm.is_root:  # a Python program may have named other files here
        request = replace(request, options=options)
    if options.predicted or Path(options.file).name == "-":
        own: Sequence[Path] = paths if comm.is_root else []
    else:
        own = dealing.own_files(paths, len(earlier), comm)

    def read() -> list[Table]:
        if own and columns is not None and Path(options.file).name == "-":
            with naming("the observations"):
                return take_columns(columns, request)
        tables, count = [], sum(part.length for part in earlier if part.reader == comm.rank)
        for path in own:
            with naming(str(path)):
                tables += (new := _read(path, request))
                require_few(count := count + sum(map(len, new)))
        return tables

    tables = comm.together(read)
    found = of_all_ranks(((comm.rank, t.origin, t.clock) for t in tables), comm)
    repeated = comm.on_root(lambda: _repeated(paths)) if found and len(paths) > 1 else []

    def converted() -> list[Table]:
        if tables and found[0][0] == comm.rank:
            tables[0].warn(*repeated)
        if options.predicted and tables:
            add_predictions(tables, request)
        if request.cycling and not request.clock and len({clock for *_, clock in found}) > 1:
            with naming(found[0][1]):
                request.refuse_dates()
        for table in tables:
            table.sources = [replace(source, set=number) for source in table.sources]
            with naming(table.origin):
                convert(table, request)
            table.account = table.account.under(_heading(options))
        return tables

    parts = dealing.parts_of(comm.together(converted), comm)
    request.met.update(of_all_ranks(request.met, comm))
    return parts


def _require_room(parts: Sequence[dealing.Part], share: float) -> None:
    """Each rank has only counted those that it has read."""
    count = 0
    for part in parts:
        with naming(part.table.origin):
            require_few(count := count + part.length, share)


def _heading(options: SetOptions) -> str:
    name = Path(options.file).name
    return options.name or ("the observations" if name == "-" else name)


def _repeated(paths: Sequence[Path]) -> list[str]:
    """Warn if one of the files is a copy of another. Only files of equal size are compared."""
    sizes, first = Counter(path.stat().st_size for path in paths), dict[bytes, Path]()
    for path in (path for path in paths if sizes[path.stat().st_size] > 1):
        with path.open("rb") as file:
            other = first.setdefault(hashlib.file_digest(file, "sha1").digest(), path)
        if other != path:
            return [f"{path} is a copy of {other}, so their observations count twice. Remove one"]
    return []


def read_file(path: Path, request: Request) -> Table:
    return read_sets([replace(request, options=replace(request.options, file=str(path)))])


@contextmanager
def naming(origin: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except OSError as error:
        raise InputError(f"cannot read {origin}: {reason(error)}. {RELATIVE_PATHS}") from error
    except InputError as error:
        if origin in str(error):
            raise
        joint = "," if str(error).startswith("line ") else ":"
        raise InputError(f"{origin}{joint} {error}") from error


def _read(path: Path, request: Request) -> list[Table]:
    if not stat.S_ISREG(path.stat().st_mode):
        refuse_folder(path)
    with path.open("rb") as file:
        start, origin = file.read(256), str(path)
        if starts_as_netcdf(start):
            return _read_netcdf(path, request)
        if is_workbook(start):
            options = request.options
            sheet = sheet_text(path, options.sheet, options.decimal, "observations.sheet")
            return read_delimited(sheet, origin, request)
        refuse_others(path, start)
        if path.stat().st_size > LARGEST_TEXT:
            raise InputError("it is over the limit of 4 GiB for text. Split it, or use NetCDF.")
        file.seek(0)
        if b"obs_sequence" in start[:24] and b"\0" in start[:4]:
            return [read_dart(binary_records(file.read()), origin, request)]
        require_text(path, start)
        # Only numbers and known names are used, so an odd byte in anything else does no harm.
        encoding = encoding_of(start)
        text = io.TextIOWrapper(file, encoding, errors=LENIENT, newline="")
        if start.decode(encoding, "replace").lstrip().startswith("obs_sequence"):
            return [read_dart(ascii_records(text), origin, request)]
        return read_delimited(text, origin, request)


def _read_netcdf(path: Path, request: Request) -> list[Table]:
    with open_input(path) as dataset:
        if is_argo(dataset):
            return read_argo(dataset, str(path), request)
        if is_ioda(dataset):
            return read_ioda(dataset, str(path), request)
        return read_points(dataset, str(path), request)
