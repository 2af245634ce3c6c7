"""Numbers that files use for a missing value without saying so."""

import numpy as np

from hpcpf.kernels.arrays import Array, Mask

_NINES = [10.0**whole - 10.0**-part for whole in range(2, 10) for part in range(4)]
_OTHERS = [888.0, 8888.0, 777777.0, 888888.0, 32766.0, 32767.0, 32768.0, 65535.0, 2.0**31]
_CODES = np.sort([*_NINES, *_OTHERS, *(10.0**power for power in range(6, 30))])


def looks_like_a_code(values: Array) -> Mask:
    """Such as −999.9, 99999 or 1e10, to the precision of float32."""
    sizes = np.nan_to_num(abs(values))
    above = np.minimum(np.searchsorted(_CODES, sizes * (1 - 1e-7)), len(_CODES) - 1)
    return np.asarray(abs(_CODES[above] - sizes) <= 1e-7 * sizes)


def codes_among(values: Array) -> Mask:
    """Those that look like a code, and lie far from all the values along the last axis that do not.

    A positive one must have three digits or more, since 99 is often data.
    """
    codes = looks_like_a_code(values) & ((values < 0) | (values >= 888))
    if not codes.any():
        return codes
    data = np.where(codes, np.nan, values)
    low, high = (ends.reduce(data, axis=-1, keepdims=True) for ends in (np.fmin, np.fmax))
    gaps = np.maximum(low - values, values - high)
    return np.asarray(codes & (gaps > 2 * (high - low)) & (gaps > 0.5 * abs(values)))


def code_warning(where: str, value: float, count: int) -> str:
    return (
        f"{where}: {value:.8g} is far from all else and looks like a code for no value, so "
        f"{count:,} such are left out. List it in observations.missing_values; "
        "observations.gross_error rejects other outliers"
    )
