"""The few MPI operations that hpcpf uses, on NumPy buffers, counted and timed."""

import json
import pickle
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from hpcpf.errors import HpcpfError, InputError, RunError
from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.parallel.posted import Posted, Tag, Traffic, drain, rest_until

T = TypeVar("T")
A = TypeVar("A", bound=np.ndarray)

#: MPI counts in 32-bit integers, so longer messages go in pieces.
MESSAGE_BYTES = 2**30


class Communicator:
    """A group of ranks. With no mpi4py communicator it is this process alone.

    Every method is collective, except that `transfer` and `post` involve only the ranks they name.
    """

    #: whether messages may be left under way while a user's code runs, and perhaps fails
    runs_errands = True

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.is_root = self.rank == 0
        self.traffic = Traffic()
        #: what moves messages while the rank works. None may wait, or make a collective call.
        self.errands: list[Callable[[], object]] = []
        self._posted: list[Posted] = []
        self._groups: list[Communicator] = []

    def attend(self) -> None:
        """Give each errand a turn. Involves no other rank."""
        for errand in self.errands:
            errand()

    def attend_until(self, condition: Callable[[], object]) -> None:
        """`attend` before each look at the `condition`, and sleep between looks."""

        def is_met() -> object:
            self.attend()
            return condition()

        rest_until(is_met)

    def drop_errands(self, everyone: "Communicator") -> None:
        """After all ranks have failed, and on their groups too. `everyone` has the same ranks."""
        comms = [comm for comm in (self, *self._groups) if comm.size > 1]
        drain([c.mpi for c in comms], [each for c in comms for each in c._posted], everyone.mpi)

    def all_or_none(self, action: Callable[[], T]) -> T:
        """Run `action`. Only a `CheckedCommunicator` tells the other ranks if that fails."""
        return action()

    def barrier(self) -> None:
        """Wait for all ranks. The time is idleness, and is not counted as traffic."""
        if self.size > 1:
            self.mpi.Barrier()

    def rest_until_all_arrive(self) -> None:
        """A barrier for long waits, which sleeps where MPI's own would spin."""
        if self.size > 1:
            self.attend_until(self.mpi.Ibarrier().Test)

    @contextmanager
    def split(self, colour: int) -> Iterator["Communicator"]:
        """The ranks of this colour. After a failure it is not freed, for which all must come."""
        group = Communicator(self.mpi.Split(colour, self.rank) if self.size > 1 else None)
        self._groups.append(group)
        yield group
        self._groups.remove(group)
        if group.mpi is not None:
            group.mpi.Free()

    def broadcast(self, array: A, root: int = 0) -> A:
        """Overwrite `array` with that of `root`, and return it."""
        if self.size > 1:
            with self._collective(array):
                for piece in _pieces(array):
                    self.mpi.Bcast(piece, root)
        return array

    def allgather(self, rows: A, counts: Indices | None = None) -> A:
        """Join all ranks' rows in rank order. `counts` are their numbers, where known."""
        if self.size == 1:
            return rows
        if counts is None:
            counts = self.all_numbers(len(rows))
        joined = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        if joined.nbytes > MESSAGE_BYTES:
            parts = np.split(joined, np.cumsum(counts)[:-1])
            parts[self.rank][:] = rows
            for rank, part in enumerate(parts):
                self.broadcast(part, rank)
        elif joined.size:
            with self._collective(joined):
                sizes = counts * joined[:1].nbytes
                self.mpi.Allgatherv(_bytes(np.ascontiguousarray(rows)), (_bytes(joined), sizes))
        return cast(A, joined)

    def all_numbers(self, number: float) -> np.ndarray:
        """Every rank's `number`, which must be of one type on all."""
        return self.allgather(np.array([number]), np.ones(self.size, np.int64))

    def sum_counts(self, counts: Indices) -> Indices:
        """Add up all ranks' `counts`. Integers only, since MPI adds in no fixed order."""
        total = counts.copy()
        if self.size > 1:
            with self._collective(counts):
                self.mpi.Allreduce(counts, total)
        return total

    def total(self, count: int) -> int:
        """`sum_counts` for a single one."""
        return int(self.sum_counts(np.array([count]))[0])

    def anyone(self, flag: bool) -> bool:
        """Whether any rank's `flag` is set."""
        return flag if self.size == 1 else self.total(int(flag)) > 0

    def any(self, flags: Mask) -> Mask:
        """Where any rank's `flags` are set. They are overwritten."""
        if self.size == 1:
            return flags
        for piece in _pieces(flags):
            from mpi4py import MPI

            with self._collective(piece):
                self.mpi.Allreduce(MPI.IN_PLACE, piece, MPI.BOR)
        return flags

    def exchange(self, sends: Mapping[int, np.ndarray], receives: Mapping[int, np.ndarray]) -> None:
        """A `transfer` that all ranks call together."""
        self.transfer(sends, receives)

    def transfer(self, sends: Mapping[int, np.ndarray], receives: Mapping[int, np.ndarray]) -> None:
        """Send to some ranks and receive from some. Both sides know the sizes; empty is free."""
        self.post(sends, receives, Tag.AWAITED).wait()

    def post(
        self, sends: Mapping[int, np.ndarray], receives: Mapping[int, np.ndarray], tag: Tag
    ) -> Posted:
        """Begin a `transfer`. Its arrays must be left alone until it is done."""
        if self.rank in sends:
            receives[self.rank][...] = sends[self.rank]
        start = time.perf_counter()
        posted = Posted([], [], self.traffic)
        for source, array in receives.items():
            if source != self.rank:
                posted.receives += [self.mpi.Irecv(piece, source, tag) for piece in _pieces(array)]
        for destination, array in sends.items():
            if destination != self.rank:
                send = self.mpi.Isend if tag == Tag.AWAITED else self.mpi.Issend  # see `drain`
                pieces = _pieces(np.ascontiguousarray(array))
                posted.sends += [send(piece, destination, tag) for piece in pieces]
                self.traffic.bytes += array.nbytes
                self.traffic.messages += len(pieces)
        if tag != Tag.AWAITED:
            self._posted = [each for each in (*self._posted, posted) if each.is_open]
        if self.size > 1:
            self.traffic.seconds += time.perf_counter() - start
        return posted

    def all_to_all(self, sent: Array, counts: Indices, received: Array, expected: Indices) -> None:
        """Each rank in turn gets its `counts` of the flat `sent`, and gives what is `expected`."""
        if self.size > 1:
            start = time.perf_counter()
            self.mpi.Alltoallv((sent, counts), (received, expected))
            self.traffic.seconds += time.perf_counter() - start
            self.traffic.bytes += sent.nbytes
            self.traffic.messages += int(np.count_nonzero(counts))

    def gather(self, rows: A, counts: Indices) -> A:
        """`allgather` for the root alone, up a binary tree. The others get some of the rows."""
        length, children = self.branch(counts)
        if children:
            own, rows = rows, cast(A, np.empty((length, *rows.shape[1:]), rows.dtype))
            rows[: len(own)] = own
            self.transfer({}, {child: rows[part] for child, part in children.items()})
        if not self.is_root:
            self.transfer({self.parent: rows}, {})
        return rows

    def scatter(self, rows: A, counts: Indices) -> A:
        """The inverse of `gather`. Other ranks' `rows` give just the type and a row's shape."""
        length, children = self.branch(counts)
        if not self.is_root:
            rows = cast(A, np.empty((length, *rows.shape[1:]), rows.dtype))
            self.transfer({}, {self.parent: rows})
        self.transfer({child: rows[part] for child, part in children.items()}, {})
        return cast(A, rows[: counts[self.rank]].copy())

    def deal(self, make: Callable[[int], T]) -> T:
        """The root makes something for each rank in turn, and sends it. For plans, not cycles."""
        if not self.is_root:
            self.mpi.Recv(length := np.empty(1, np.int64), 0, 0)
            for piece in _pieces(data := np.empty(length[0], np.uint8)):
                self.mpi.Recv(piece, 0, 0)
            return cast(T, pickle.loads(data.data))
        for rank in range(1, self.size):
            data = np.frombuffer(pickle.dumps(make(rank), 5), np.uint8)
            for piece in (np.array([len(data)], np.int64), *_pieces(data)):
                self.mpi.Send(piece, rank, 0)
        return make(0)

    def swap(self, lists: Mapping[int, Indices]) -> dict[int, Indices]:
        """Send lists to ranks that do not know of them, and return those that came. For plans."""
        if self.size == 1:
            return dict(lists)
        counts, expected = np.zeros((2, self.size), np.int64)
        counts[list(lists)] = list(map(len, lists.values()))
        self.mpi.Alltoall(counts, expected)
        sent = np.concatenate([np.empty(0, np.int64), *(lists[rank] for rank in sorted(lists))])
        self.mpi.Alltoallv((sent, counts), (got := np.empty(expected.sum(), np.int64), expected))
        parts = np.split(got, np.cumsum(expected)[:-1])
        return {rank: part for rank, part in enumerate(parts) if len(part)}

    def has_message(self, source: int) -> bool:
        """Whether `source` has begun to send to this rank. Involves no other rank."""
        return bool(self.mpi.Iprobe(source, Tag.AWAITED))

    def sender(self, tag: Tag) -> int | None:
        """A rank that has begun to send this one such a message. Involves no other rank."""
        from mpi4py import MPI

        status = MPI.Status()
        return int(status.Get_source()) if self.mpi.Iprobe(MPI.ANY_SOURCE, tag, status) else None

    def coming_bytes(self, source: int, tag: Tag) -> int:
        """The length of a message that `source` has begun to send, or 0. Involves no other rank."""
        from mpi4py import MPI

        status = MPI.Status()
        return int(status.Get_count()) if self.mpi.Iprobe(source, tag, status) else 0

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the root. All ranks get its result, through JSON, or its failure."""
        if self.size == 1:
            return action()
        outcome: dict[str, Any] = {}
        if self.is_root:
            try:
                outcome = {"result": action()}
            except HpcpfError as error:
                outcome = {"error": str(error), "input": isinstance(error, InputError)}
        text = np.frombuffer(bytearray(json.dumps(outcome).encode()), np.uint8)
        length = self.broadcast(np.array([len(text)]))[0]
        text = self.broadcast(text if self.is_root else np.empty(length, np.uint8))
        outcome = json.loads(text.tobytes())
        if "error" in outcome:
            raise (InputError if outcome["input"] else RunError)(outcome["error"])
        return cast(T, outcome["result"])

    def together(self, action: Callable[[], T]) -> T:
        """Run `action` on every rank. If any finds bad input, all raise the lowest's message."""
        problem = ""
        try:
            result = action()
        except InputError as error:
            problem = str(error).replace("\0", "")
            if self.size == 1:
                raise
        if problem := next(filter(None, self.all_texts(problem)), ""):
            raise InputError(problem)
        return result

    def from_root(self, action: Callable[[], T]) -> T:
        """`on_root` for a result that holds large arrays, which travel as buffers of their own."""
        if self.size == 1:
            return action()
        parts: list[np.ndarray] = []

        def pack() -> list[int]:
            def keep(buffer: pickle.PickleBuffer) -> None:
                parts.append(np.frombuffer(buffer.raw(), np.uint8).copy())

            outline = pickle.dumps(action(), 5, buffer_callback=keep)
            parts.append(np.frombuffer(outline, np.uint8).copy())
            return [len(part) for part in parts]

        sizes = self.on_root(pack)
        parts = [self.broadcast(part) for part in parts or [np.empty(n, np.uint8) for n in sizes]]
        return cast(T, pickle.loads(parts[-1].tobytes(), buffers=parts[:-1]))

    def all_texts(self, text: str) -> list[str]:
        """Every rank's `text`, which must hold no NUL."""
        joined = self.allgather(np.frombuffer(text.encode(errors="replace") + b"\0", np.uint8))
        return joined.tobytes().decode().split("\0")[:-1]

    def all_items(self, items: Iterable[T]) -> list[T]:
        """Every rank's `items` in rank order. They travel as JSON, so tuples arrive as lists."""
        return [
            item for text in self.all_texts(json.dumps(list(items))) for item in json.loads(text)
        ]

    def require_same(self, value: object, what: str) -> None:
        """Refuse an argument whose `repr` differs between the ranks."""
        if self.size > 1 and len(set(self.all_items([zlib.crc32(ascii(value).encode())]))) > 1:
            raise InputError(f"the ranks were given different {what}. Give all the same.")

    @property
    def parent(self) -> int:
        """In the binary tree."""
        return self.rank - (self.rank & -self.rank)

    @property
    def children(self) -> list[int]:
        return list(self.branch(np.ones(self.size, np.int64))[1])

    def branch(self, counts: Indices) -> tuple[int, dict[int, slice]]:
        """How many rows this rank's branch of the binary tree has, and which are each child's."""
        ends = np.cumsum(counts[self.rank : self.rank + (self.rank & -self.rank or self.size)])
        steps = (2**k for k in range(len(ends).bit_length()) if 2**k < len(ends))
        return int(ends[-1]), {self.rank + k: slice(ends[k - 1], ends[: 2 * k][-1]) for k in steps}

    @contextmanager
    def _collective(self, array: np.ndarray) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.traffic.seconds += time.perf_counter() - start
        self.traffic.collectives += 1
        self.traffic.collective_bytes += array.nbytes


def _bytes(array: np.ndarray) -> np.ndarray:
    if not array.flags.c_contiguous:
        raise ValueError("a message buffer must be contiguous")
    return array.reshape(-1).view(np.uint8)


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    data = _bytes(array)
    return [data[start : start + MESSAGE_BYTES] for start in range(0, data.size, MESSAGE_BYTES)]
