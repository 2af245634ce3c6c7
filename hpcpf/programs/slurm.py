"""What a member's own `srun` needs, to start its ranks beside the rank that waits for it."""

import os
import socket
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from functools import cache


@cache
def node_name() -> str:
    """SLURM's name for this node, which need not be the host's."""
    host, given = socket.gethostname(), os.environ.get("SLURMD_NODENAME")
    if not given or given == host.partition(".")[0]:
        return given or host
    names = []  # an `mpirun` may have brought the variable from another node
    with suppress(OSError, subprocess.SubprocessError):
        command = ["scontrol", "show", "aliases"]
        names = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout.split()
    return names[0] if names and given not in names else given


def on_one_node(words: Sequence[str]) -> list[str]:
    """An `srun` that asks for {host} would else spread over all of the job's nodes as well."""
    if os.path.basename(words[0]) != "srun":
        return list(words)
    joined = " ".join(words).replace("=", " ") + " "
    here = any(f" {flag}{{host}} " in joined for flag in ("-w", "-w ", "--nodelist "))
    options = joined.partition("{here}")[0].split()
    if here and not any(word.startswith(("-N", "--nodes")) for word in options):
        return [words[0], "--nodes=1", *words[1:]]
    return list(words)
