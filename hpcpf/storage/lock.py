"""One run at a time in a folder."""

import os
import socket
import time
from typing import Self

from hpcpf.errors import InputError
from hpcpf.locks import try_lock
from hpcpf.storage.files import unusable_folder
from hpcpf.storage.folder import RunFolder
from hpcpf.storage.names import RUN_DEPTH, require_room

#: The ranks of a killed job may take this long to go.
PATIENCE_SECONDS = 3.0


class FolderLock:
    """A lock that the system drops when its process ends, however that happens."""

    def __init__(self, folder: RunFolder, patience: float = 0.0) -> None:
        require_room(folder.path, RUN_DEPTH)
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            self._file = open(folder.lock, "a+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise unusable_folder(folder.path, error) from error
        self.warnings: list[str] = []
        if not self._lock(folder, patience or PATIENCE_SECONDS):
            self.warnings.append(
                f"{folder.path} is on a file system without locks: make sure that no other run "
                "writes there"
            )
        self._sign()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.release()

    def release(self) -> None:
        self._file.close()

    def _lock(self, folder: RunFolder, patience: float) -> bool:
        deadline = time.monotonic() + patience
        while True:
            try:
                if try_lock(self._file):
                    return True
            except OSError:
                return False
            if time.monotonic() > deadline:
                self._file.seek(0)
                owner = self._file.read(200).decode(errors="replace").strip()
                self.release()
                raise InputError(
                    f"another run ({owner}) is writing {folder.path}. Wait for it, stop it, or "
                    "choose another folder with -o."
                )
            time.sleep(0.05)

    def _sign(self) -> None:
        try:
            self._file.truncate(0)
            self._file.write(f"process {os.getpid()} on {socket.gethostname()}\n".encode())
        except OSError:  # a full disk is reported by the first write that matters
            pass
