"""How much memory this job may use."""

import os
import resource
from pathlib import Path

from hpcpf.parallel.launcher import number_in


def available_memory(ranks: int) -> int:
    """The bytes that so many ranks on this node may use between them.

    That is the node's memory, unless a control group, SLURM or ulimit allows less.
    """
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for level in (group, *group.parents):
            for name in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                if (text := _read("/sys/fs/cgroup" / name).strip()).isdecimal():
                    limits.append(int(text))
    cpus = number_in("SLURM_CPUS_ON_NODE") or ranks * (number_in("SLURM_CPUS_PER_TASK") or 1)
    megabytes = number_in("SLURM_MEM_PER_NODE") or (number_in("SLURM_MEM_PER_CPU") or 0) * cpus
    if megabytes:
        limits.append(megabytes * 2**20)
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (each := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(ranks * each)
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
