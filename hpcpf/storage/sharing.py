"""Whether all ranks see one folder, into which each of them writes."""

import os
import secrets
import socket
import time
from pathlib import Path

from hpcpf.errors import InputError
from hpcpf.parallel.communicator import Communicator
from hpcpf.storage.files import unusable_folder

#: A network file system may take this long to show a new file.
PATIENCE_SECONDS = 5.0


def require_shared(folder: Path, comm: Communicator) -> None:
    """Refuse an existing `folder` unless every rank sees a file that the root puts there."""
    if comm.size == 1:
        return

    def leave() -> str:
        name = f".probe-{secrets.token_hex(8)}"
        try:
            (folder / name).touch()
        except OSError as error:
            raise unusable_folder(folder, error) from error
        return name

    def look() -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (os.access(probe, os.F_OK) and os.access(folder, os.W_OK)):
            if time.monotonic() > deadline:
                raise InputError(
                    f"rank {comm.rank}, on {socket.gethostname()}, does not share the folder "
                    f"{folder} with the first rank, so its part of the results would be lost. "
                    "Choose with -o a folder that all hosts share and can write."
                )
            time.sleep(0.1)

    probe = folder / comm.on_root(leave)
    try:
        comm.together(look)
    finally:
        if comm.is_root:
            probe.unlink(missing_ok=True)
