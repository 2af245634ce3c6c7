"""Observations of other times than that of a single analysis."""

from collections.abc import Sequence

import numpy as np

from hpcpf.formats.clock import DAY, Clock
from hpcpf.formats.observations.table import Table
from hpcpf.kernels.arrays import Array
from hpcpf.observations.options import SetOptions
from hpcpf.observations.status import Status

#: Times meet a window's ends in whole steps of so many seconds, which hides their rounding.
_TICK = 1e-3


def apply_windows(table: Table, days: Array, sets: Sequence[SetOptions]) -> None:
    """Leave out the rows beyond their set's window. `days` count from the prior's time."""
    ticks, numbers = np.round(days * DAY / _TICK), table.sets
    for number, each in enumerate(sets):
        if each.window:
            own, reach = numbers == number, round(each.window * 3600 / _TICK)
            early = ticks <= -reach if each.window_ends == "end" else ticks < -reach
            late = ticks >= reach if each.window_ends == "start" else ticks > reach
            table.leave_out(own & np.isnan(days), Status.MISSING)
            table.leave_out(own & early, Status.BEFORE_START)
            table.leave_out(own & late, Status.AFTER_END)


def other_times(table: Table, days: Array, clock: Clock | None, windows: Array) -> list[str]:
    """Of a single analysis. `days` count from the prior's time if it has a `clock`.

    Rows whose set has a window are where the user wants them.
    """
    clock = clock if clock and clock.has_dates else None
    days = days[(table.status == Status.USED) & ~np.isnan(days) & (windows == 0)]
    if not table.holding.total(len(days)):
        return []
    days = np.array([-table.holding.largest(-days), table.holding.largest(days)])
    if not table.clock:
        several = "the observations have several times, and all count as the prior's"
        return [several] if np.ptp(days) else []
    span = " to ".join(dict.fromkeys(map(table.clock.text, (days.min(), days.max()))))
    if clock and abs(days).max() * clock.seconds > DAY:
        return [
            f"the prior is of {clock.text(0)} and the observations of {span}, but all count as the "
            "prior's. Check the files, or set observations.window to the hours that they may "
            "differ by"
        ]
    several = f"the observations have several times, {span}, and all count as the prior's"
    return [several] if not clock and np.ptp(days) > 1 else []
