"""The keys that say how to read a table with a row for each time."""

from dataclasses import dataclass

from hpcpf.options import option


@dataclass(frozen=True)
class TableKeys:
    """A model's forcing has them, and the series that a program writes."""

    file: str = option("", "the table")
    time_column: str = option("", "the column of the times, if its heading does not tell")
    headings: tuple[str, ...] = option(
        (), 'the name of every column of a table that has no header; `""` skips one'
    )
    missing_values: tuple[float, ...] = option(
        (-999.0, -9999.0, -99999.0, 1e20), "numbers that mark a missing value"
    )
    decimal: str = option("auto", "a table's decimal mark", choices=("auto", ".", ","))
    date_order: str = option(
        "auto",
        "the order of day, month and year in a table's dates such as 03/08/20",
        choices=("auto", "dmy", "mdy", "ymd"),
    )
