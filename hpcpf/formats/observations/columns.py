"""Tables in memory: dicts, data frames and datasets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.observations.choice import Choice
from hpcpf.formats.observations.request import Request
from hpcpf.formats.observations.sheet import SAMPLE, Numbering, Sheet, Texts
from hpcpf.formats.observations.table import Source, Table, require_few
from hpcpf.kernels.arrays import Array

#: A column's sample is looked for among so many rows.
_FIRST_ROWS = 4096


def take_columns(columns: Mapping[str, Any], request: Request) -> list[Table]:
    headings, given = _columns_of(columns)
    kinds = [getattr(getattr(column, "dtype", None), "kind", "") for column in given]
    labels = [
        request.label(heading) or str(getattr(column, "attrs", {}).get("units", ""))
        for heading, column in zip(headings, given, strict=True)
    ]
    labels = ["s" if kind == "m" else label for kind, label in zip(kinds, labels, strict=True)]
    source = Source("the observations", "index")
    sheet = Sheet(source, request, headings, labels, lambda k: _first_cells(given[k]))
    sheet.instants = {k for k, column in enumerate(given) if _holds_instants(column)}
    sheet.numeric = {k for k, kind in enumerate(kinds) if kind in ("f", "i", "u")}
    choice = Choice(sheet)
    require_few(count := int(np.size(given[choice.columns[0].index])))
    sheet.rows = np.arange(count)
    for k, wanted in sheet.wanted.items():
        try:
            if wanted.as_text:
                texts = _texts(given[k])
                sheet.texts[k] = Texts(texts.distinct, np.broadcast_to(texts.which, count))
            else:
                sheet.numbers[k] = np.broadcast_to(_numbers(given[k]), count).copy()
        except (ValueError, TypeError) as error:
            if wanted.strict:
                raise InputError(
                    f"'{headings[k]}' must hold numbers: one for each of the {count} observations, "
                    "or one for all."
                ) from error
            sheet.numbers[k] = np.full(count, np.nan)
            sheet.texts[k] = Texts([""], np.zeros(count, np.int64))
    tables = choice.tables()
    for table, column in zip(tables, choice.columns, strict=True):
        attributes = getattr(given[column.index], "attrs", {})
        if "standard_name" in attributes and len(table.names) == 1:
            table.standard_names[table.names[0]] = str(attributes["standard_name"])
    return tables


def _columns_of(table: Any) -> tuple[list[str], list[Any]]:
    """With a dataset's coordinates, and a data frame's index if that has a name."""
    table = getattr(table, "variables", table)
    pairs = [(str(key), column) for key, column in table.items()]
    index, taken = getattr(table, "index", None), {key.lower() for key, _ in pairs}
    for name in getattr(index, "names", ()):
        if index is not None and isinstance(name, str) and name.lower() not in taken:
            pairs.append((name, index.get_level_values(name)))
    return [key for key, _ in pairs], [column for _, column in pairs]


def _holds_instants(column: Any) -> bool:
    """NumPy's dates have no zone. Those of pandas that have one are read as text."""
    first = column[0] if isinstance(column, list | tuple) and column else column
    dtype = getattr(first, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind == "M"


def _numbers(column: Any) -> Array:
    values = np.asanyarray(column)
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    return np.asarray(np.ma.filled(np.ma.asarray(values, float), np.nan)).ravel()


def _texts(column: Any) -> Texts:
    values = np.asanyarray(column).ravel()
    if values.dtype.kind in "fium":
        distinct, which = np.unique(_numbers(values), return_inverse=True)
        return Texts([f"{value:.17g}" for value in distinct.tolist()], which)
    if values.dtype.kind == "M":
        distinct, which = np.unique(values, return_inverse=True)
        texts = np.datetime_as_string(distinct.astype("datetime64[us]"))
        return Texts([text.removesuffix(".000000") for text in texts.tolist()], which)
    numbering = Numbering()
    numbering.add(np.asarray(values, str).tolist())
    return numbering.texts()


def _first_cells(column: Any) -> list[str]:
    try:
        values = np.asanyarray(column).ravel()[:_FIRST_ROWS]
        if values.dtype.kind in "fiu":
            values = _numbers(values)
            values = values[~np.isnan(values)][:SAMPLE]
        texts = _texts(values)
    except (ValueError, TypeError):
        return []
    return [texts.distinct[number] for number in texts.which.tolist()]
