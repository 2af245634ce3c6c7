"""What became of an observation."""

from enum import IntEnum

import numpy as np

from hpcpf.kernels.arrays import Indices


class Status(IntEnum):
    """Checkpoints hold these numbers, and results the names in lower case."""

    USED = 0
    WITHHELD = 1
    GROSS_ERROR = 2
    MISSING = 3
    OFF_GRID = 4
    LAND = 5
    QUALITY_FLAG = 6
    UNUSED_TYPE = 7
    BEFORE_START = 8
    AFTER_END = 9
    THINNED = 10
    AVERAGED = 11


NAMES = [status.name.lower() for status in Status]


def counts(statuses: Indices) -> dict[str, int]:
    return named(np.bincount(statuses, minlength=len(NAMES)))


def named(tally: Indices) -> dict[str, int]:
    """Those of thinning stand only where there is some."""
    return {NAMES[k]: int(n) for k, n in enumerate(tally) if n or k < Status.THINNED}


def in_words(counted: dict[str, int]) -> str:
    return (
        ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in counted.items() if n) or "none"
    )
