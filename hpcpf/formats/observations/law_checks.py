"""What the law of their errors asks of a table's values and stated errors."""

import numpy as np

from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Array
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status


def stated_errors(table: Table, options: SetOptions, absolute: Array, relative: Array) -> Array:
    """The part of each error that does not depend on the state: NaN if it lacks one that it needs.

    `relative` is NaN where the table gives none.
    """
    law, values, used = options.law, table.columns["value"], table.status == Status.USED
    if not law.takes_errors:
        return np.zeros(len(table))
    if law.is_positive:
        table.refuse(
            used & ~np.isnan(relative),
            f"`{options.error_kind}` errors take no relative error from the table. Set "
            "observations.relative_error, or give a column error_std.",
        )
        return np.where((absolute >= 1e-100) | (options.relative_error > 0), absolute, np.nan)
    relative = np.where(np.isnan(relative), options.relative_error, relative)
    sizes = np.fmax(np.nan_to_num(values), law.limit)
    errors = np.where(relative > 0, np.hypot(absolute, relative * sizes), absolute)
    if (zeros := used & (relative > 0) & (errors < 1e-100)).any():
        table.warn(
            f"{table.where(int(zeros.argmax()))}: relative_error gives a value of 0 no error, so "
            f"{zeros.sum():,} such are left out, though they are data. Add an "
            "observations.error_std or detection_limit, or choose an error_kind such as poisson"
        )
    return np.where(errors >= 1e-100, errors, np.nan)


def require_possible(table: Table, options: SetOptions) -> None:
    """Refuse the values that the law cannot give."""
    law, values, kind = options.law, table.columns["value"], options.error_kind
    used, cure = (
        table.status == Status.USED,
        "If it marks a gap, list it in observations.missing_values.",
    )
    if law.is_count:
        problem = f"the value is {{}}, and `{kind}` errors are of counts, which are never negative."
        table.refuse(used & (values < 0), f"{problem} {cure}", values)
        problem = f"the value is {{}}, and `{kind}` errors need whole numbers. Try gamma."
        table.refuse(used & (values > law.limit) & (values != np.rint(values)), problem, values)
    elif law.is_positive:
        problem = (
            f"the value is {{}}, and `{kind}` errors give only values above 0. Set "
            "observations.detection_limit to the least that can be measured."
        )
        table.refuse(used & (values <= 0) & (values > law.limit), f"{problem} {cure}", values)
