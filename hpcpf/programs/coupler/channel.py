"""hpcpf's end of the sockets to the ranks of one running program. hpcpf.c is the other end."""

import math
import os
import secrets
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpcpf.options import meant
from hpcpf.parallel import signals
from hpcpf.programs.coupler.memory import NAME, SharedMemory
from hpcpf.programs.process import Keeper, too_long, wait_for

PROTOCOL = 1
_PART = np.dtype([("name", NAME), ("first", "i8"), ("count", "i8"), ("item_bytes", "i8")])
_MOST_PARTS = 10**7
#: How long the program's other ranks may take to register, after the last that has.
_LATEST_SECONDS = 600.0
#: How long a program has in which to end, once it has hung up or been told to.
_ENDING_SECONDS = 10.0


class ProgramFault(Exception):
    """Its text goes on from "the program"."""


class Channel:
    """The socket has no file and a random name, and takes only this user's processes."""

    def __init__(self, memory: SharedMemory, keeper: Keeper, pause: Callable[[], None]) -> None:
        self.memory, self.keeper, self._pause = memory, keeper, pause
        self.name = f"hpcpf-{secrets.token_hex(16)}"
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(f"\0{self.name}")
        self._listener.listen(socket.SOMAXCONN)
        self._ranks: list[socket.socket] = []
        #: by field, the values that some rank has registered, and the fields in single precision
        self._covered = {field.name: np.zeros(field.size, bool) for field in memory.layout}
        self.singles: set[str] = set()
        #: how many ranks the program has by its launcher's account, or 0 if that does not say
        self._launched = 0

    def meet(self, timeout: float) -> None:
        """Wait until its ranks have registered all of the state."""
        deadline = time.monotonic() + (timeout or math.inf)
        while lacking := self._lacking():
            if self._ranks and len(self._ranks) == self._launched:
                raise ProgramFault(lacking)
            until = min(deadline, time.monotonic() + (_LATEST_SECONDS if self._ranks else math.inf))
            if not self._wait([], until):
                late = f"{too_long(timeout)}, before it called hpcpf_sync"
                raise ProgramFault(lacking if self._ranks else late)
            self._accept()
        self.memory.keep_land()

    def take_turn(self, timeout: float) -> None:
        """Have it carry out the order that stands in the memory."""
        deadline, busy = time.monotonic() + (timeout or math.inf), list(self._ranks)
        for rank in busy:
            self._send(rank, b"\0")
        while busy:
            if not (ready := self._wait(busy, deadline)):
                raise ProgramFault(too_long(timeout))
            for file in ready:
                if file is not self._listener:
                    self._receive(file, 1)
                    busy.remove(file)
                elif late := self._accept():  # which can have nothing but land
                    self._send(late, b"\0")
                    busy.append(late)

    def dismiss(self) -> None:
        """Let it end by itself."""
        self.memory.order["steps"] = 0
        with suppress(ProgramFault):
            for rank in self._ranks:
                self._send(rank, b"\0")
            wait_for([self.keeper], lambda: None, time.monotonic() + _ENDING_SECONDS)

    def close(self) -> None:
        self.keeper.close()
        for each in (self._listener, *self._ranks):
            each.close()
        self.memory.close()

    def _wait(self, ranks: list[socket.socket], until: float) -> list[socket.socket]:
        """For some of those, or the listener. Nothing at the time `until`."""
        ready = wait_for([self.keeper, self._listener, *ranks], self._pause, until)
        if self.keeper in ready or signals.terminated():
            raise self._ended()
        return ready

    def _ended(self) -> ProgramFault:
        ended = wait_for([self.keeper], self._pause, time.monotonic() + _ENDING_SECONDS)
        if not (ended or signals.terminated()):
            return ProgramFault("lost one of its ranks")
        when = "before hpcpf_sync had returned 0" if self._ranks else "and never called hpcpf_sync"
        return ProgramFault(self.keeper.outcome() or f"ended with status 0, {when}")

    def _send(self, rank: socket.socket, data: bytes) -> None:
        try:
            rank.sendall(data)
        except OSError as error:
            raise self._ended() from error

    def _receive(self, rank: socket.socket, size: int) -> bytes:
        data = b""
        with suppress(OSError):
            while len(data) < size and (more := rank.recv(size - len(data))):
                data += more
        if len(data) < size:
            raise self._ended()
        return data

    def _accept(self) -> socket.socket | None:
        """A rank has then registered its parts, and has copied them to the memory."""
        rank = self._listener.accept()[0]
        user = struct.unpack("iIi", rank.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1]
        if user != os.geteuid():
            rank.close()
            return None
        self._ranks.append(rank)
        rank.settimeout(_LATEST_SECONDS)
        version, self._launched, count = struct.unpack("3q", self._receive(rank, 24))
        if version != PROTOCOL or not 0 <= count <= _MOST_PARTS:
            raise ProgramFault(
                f"speaks version {version} of the coupler's protocol, and this hpcpf version "
                f"{PROTOCOL}. Write the sources anew with 'hpcpf coupler', and compile it again"
            )
        parts = np.frombuffer(self._receive(rank, count * _PART.itemsize), _PART)
        offsets = np.array([self._register(*part) for part in parts.tolist()], np.int64)
        with suppress(OSError):  # which the next call meets too
            socket.send_fds(rank, [b"\0"], [self.memory.file])
        self._send(rank, offsets.tobytes())
        self._receive(rank, 1)
        return rank

    def _register(self, word: bytes, first: int, count: int, item_bytes: int) -> int:
        """Returns where the part lies in the memory."""
        given = word.decode(errors="replace")
        if (name := meant(given, self._covered, "hpcpf_field")) is None:
            raise ProgramFault(
                f"registered {given!r}, and the state has only {', '.join(self._covered)}. Add it "
                "to the members' files, and to prior.variables or prior.auxiliary"
            )
        covered, own = self._covered[name], slice(first, first + count)
        if own.stop > len(covered):
            raise ProgramFault(
                f"registered '{name}' up to its value {own.stop:,}, and the members' files have "
                f"{len(covered):,}. Leave out any halo, with hpcpf_part"
            )
        if (covered[own] & self.memory.wet[name][own]).any():
            raise ProgramFault(
                f"registered some values of '{name}' twice. Have each rank give its own part, "
                "without the halo, to hpcpf_part"
            )
        covered[own] = True
        if item_bytes == 4:
            self.singles.add(name)
        return self.memory.offset(name) + 8 * first

    def _lacking(self) -> str:
        for name, covered in self._covered.items():
            if missed := np.count_nonzero(self.memory.wet[name] & ~covered):
                return (
                    f"left {missed:,} of the {len(covered):,} values of '{name}' unregistered. "
                    "Give all to hpcpf_field or hpcpf_part, on ranks of one node"
                )
        return ""
