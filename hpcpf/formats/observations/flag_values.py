"""The numbers in a flag's variable and in its attributes, however they are stored."""

import re
from typing import Any

import numpy as np

from hpcpf.formats.netcdf import attribute
from hpcpf.kernels.arrays import Array


def raw_values(variable: Any) -> np.ndarray:
    variable.set_auto_chartostring(False)
    variable.set_auto_maskandscale(False)
    return np.asarray(variable[...])


def numbers_in(variable: Any) -> Array:
    """A flag's values, which may be characters. Blanks and fill values are NaN."""
    return as_numbers(raw_values(variable), variable)


def as_numbers(raw: np.ndarray, variable: Any) -> Array:
    """A digit stands for its number, and a letter for its code."""
    if raw.dtype.kind in "OU":
        distinct, which = np.unique(raw.astype(str), return_inverse=True)
        return np.array([_number(text.strip()) for text in distinct])[which].reshape(raw.shape)
    if raw.dtype.kind == "S":
        return np.array([_number(chr(code).strip("\0 ")) for code in range(256)])[
            raw.view(np.uint8)
        ]
    numbers = np.where(raw == getattr(variable, "_FillValue", np.nan), np.nan, raw.astype(float))
    if raw.dtype.kind == "i" and attribute(variable, "_Unsigned").lower() == "true":
        return np.where(numbers < 0, numbers + 2.0 ** (8 * raw.itemsize), numbers)
    return numbers


def _number(text: str) -> float:
    if re.fullmatch(r"-?\d{1,30}", text, re.ASCII):
        return float(text)
    return float(ord(text)) if len(text) == 1 and text.isascii() and text.isalpha() else np.nan


def as_bits(raw: np.ndarray, numbers: Array) -> np.ndarray:
    """Without a sign, and without the rounding that 64 bits suffer as floats."""
    if raw.dtype.kind in "iu":
        return raw.astype(f"u{raw.itemsize}")
    return np.nan_to_num(numbers).astype(np.int64).astype(np.uint64)


def listed(variable: Any, name: str) -> list[int]:
    """The numbers in an attribute, which may be text such as "1b, 2b" or "0 1 A"."""
    given = getattr(variable, name, ())
    if isinstance(given, list):
        given = " ".join(map(str, given))
    if not isinstance(given, str):
        return [int(number) for number in np.ravel(given).tolist()]
    pieces = re.findall(r"0[xX][0-9a-fA-F]+|-?\d+|\b[A-Za-z]\b", given)
    if variable.dtype == "S1" and given.isalnum():
        pieces = list(given)
    return [ord(p) if p.isalpha() else int(p, 16 if "x" in p.lower() else 10) for p in pieces]
