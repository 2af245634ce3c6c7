"""What each rank of a job spent: time, memory and messages."""

import dataclasses
import resource
import sys
from pathlib import Path
from typing import Any

from hpcpf.diagnostics.timers import Timers


def by_rank(timers: Timers) -> list[dict[str, Any]]:
    traffic = dataclasses.asdict(timers.comm.traffic)
    del traffic["seconds"]
    mine = {"seconds": timers.seconds, "peak_memory_bytes": peak_memory(), **traffic}
    return timers.comm.all_items([mine])


def peak_memory() -> int:
    """This process's largest resident size. Linux's ru_maxrss would count its parent's too."""
    try:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    except (OSError, IndexError):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak
