"""Which rank holds which rows of a long list, such as the observations, and what needs them all.

Each result has the bits that it would have on one rank. All ranks call every method together.
"""

import pickle
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from hpcpf.kernels.arrays import Array, Indices, Mask
from hpcpf.parallel.communicator import Communicator

T = TypeVar("T")

#: The root puts so many rows in order at a time, which a processor's cache holds.
_PIECE = 2**17
#: A sort cuts the list at a sample of so many rows in all, or of at least so many from each rank.
#: The runs' lengths then scatter by no more than an eighth.
_SAMPLED, _FEWEST_SAMPLED = 4096, 64


@dataclass(frozen=True, eq=False)
class Holding:
    """Each rank of `comm` holds a run of the rows, in rank order. With none, each holds all."""

    comm: Communicator = field(default_factory=Communicator)
    #: the rows of all ranks, if they are divided
    count: int = 0

    @property
    def is_divided(self) -> bool:
        return self.comm.size > 1

    def jointly(self, action: Callable[["Holding"], T]) -> T:
        """What `action` finds on the ranks that hold rows. It is given their holding."""
        return action(self)

    def from_all(self, action: Callable[..., T], *columns: np.ndarray) -> T:
        """What `action` finds in these whole columns."""
        if not self.is_divided:
            return action(*columns)
        assert columns, "the root does not hold all rows"
        wholes = [self.whole(column) for column in columns]
        return self.comm.from_root(lambda: action(*wholes))

    def total(self, count: int) -> int:
        return self.comm.total(count) if self.is_divided else int(count)

    def count_of(self, rows: Mask) -> int:
        return self.total(int(np.count_nonzero(rows)))

    def anywhere(self, rows: Mask) -> bool:
        return self.comm.anyone(bool(rows.any()))

    def largest(self, values: Array) -> float:
        """NaN is passed over. Of no values it is −∞."""
        own = np.fmax.reduce(values, None, float, initial=-np.inf)
        return float(self.comm.all_numbers(own).max())

    def distinct(self, values: Indices) -> Indices:
        own = np.unique(values)
        return np.unique(self.comm.allgather(own)) if self.is_divided else own

    def first(self, rows: Mask, describe: Callable[[int], str]) -> str:
        """What its holder says of the first of these rows, given its index. Empty if none."""
        own = [(self._turn(k := int(rows.argmax())), describe(k))] if rows.any() else []
        found = self.comm.all_items(own) if self.is_divided else own
        return min(found)[1] if found else ""

    def among(self, rows: Mask) -> Self:
        """That of some rows. They keep their order, and serve for reading alone."""
        return self

    def subset(self, kept: Mask) -> Self:
        """That of some rows, as a list of their own."""
        return replace(self, count=self.count_of(kept))

    def pieces(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """A whole column, bit by bit. The other ranks get as many empty pieces as the root."""
        yield self.whole(values)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """A whole column on the root, and no rows elsewhere."""
        if not self.is_divided:
            return values
        joined = self.comm.gather(values, self.lengths(len(values)))
        return joined if self.comm.is_root else values[:0]

    def part(self, whole: np.ndarray, length: int) -> np.ndarray:
        """This rank's `length` rows of the root's column. Other ranks' give just the type."""
        return self.comm.scatter(whole, self.lengths(length)) if self.is_divided else whole

    def own(self, numbers: Indices) -> Indices:
        """The indices of those of these rows that this rank holds. It alone may call this."""
        return numbers

    def at(self, numbers: Indices, values: np.ndarray) -> np.ndarray:
        """The values of a few rows, on all ranks. It is for the holding that `jointly` gives."""
        assert not self.is_divided
        return np.asarray(values[numbers])

    def lengths(self, length: int) -> Indices:
        """Each rank's."""
        return self.comm.all_numbers(length)

    def _turn(self, index: int) -> int:
        return self.comm.rank


#: Every rank holds all rows, and needs no other.
UNDIVIDED = Holding()


class OnRoot(Holding):
    """The root holds all rows, and the other ranks' arrays are empty."""

    @classmethod
    def of(cls, comm: Communicator, length: int) -> Self:
        return cls(comm, cls(comm).total(length))

    def jointly(self, action: Callable[[Holding], T]) -> T:
        return self.comm.from_root(lambda: action(UNDIVIDED))

    def from_all(self, action: Callable[..., T], *columns: np.ndarray) -> T:
        return self.comm.from_root(lambda: action(*columns))

    def total(self, count: int) -> int:
        return int(self.comm.broadcast(np.array([count]))[0])

    def whole(self, values: np.ndarray) -> np.ndarray:
        return values

    def part(self, whole: np.ndarray, length: int) -> np.ndarray:
        return whole[:length]


@dataclass(frozen=True, eq=False)
class Spread(Holding):
    """Each rank holds some rows from anywhere in the list."""

    #: those of this rank, ascending
    numbers: Indices = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def sorted_by(cls, comm: Communicator, keys: Sequence[np.ndarray]) -> Self:
        """Number all ranks' rows by the `keys`, the first foremost, and in a tie by rank.

        Each rank's rows must be in that order. It is a sample sort, in which only the keys travel.
        """
        length = len(keys[0])

        def row(index: int) -> list[float]:
            return [np.inf if np.isnan(key[index]) else float(key[index]) for key in keys]

        sampled = min(max(_SAMPLED // comm.size, _FEWEST_SAMPLED), length)
        # Ranks with like rows would else all offer the same quantiles.
        drawn = (np.arange(sampled) + comm.rank / comm.size) * length / max(sampled, 1)
        sample = comm.allgather(np.array([row(int(k)) for k in drawn]).reshape(-1, len(keys)))
        sample = sample[np.lexsort(sample.T[::-1])]
        cuts = sample[np.arange(1, comm.size if len(sample) else 0) * len(sample) // comm.size]
        ends = [bisect_left(range(length), list(cut), key=row) for cut in cuts]
        route = Route(comm, np.split(np.arange(length), ends))
        order = np.lexsort([route.send(key) for key in reversed(keys)])
        lengths = comm.all_numbers(len(order))
        numbers = np.empty(len(order), np.int64)
        numbers[order] = lengths[: comm.rank].sum() + np.arange(len(order))
        return cls(comm, int(lengths.sum()), route.back(numbers, length))

    def run(self, part: slice) -> Self:
        """That of a run of the list, of which `part` is this rank's."""
        start, stop, _ = part.indices(len(self.numbers))
        before, count = self.comm.sum_counts(np.array([start, stop - start])).tolist()
        numbers = self.numbers[part] - before if before else self.numbers[part]
        return replace(self, count=count, numbers=numbers)

    def among(self, rows: Mask) -> Self:
        return replace(self, numbers=self.numbers[rows])

    def subset(self, kept: Mask) -> Self:
        numbers = self.part(np.cumsum(self.whole(kept)), len(kept))[kept] - 1
        return replace(self, count=self.count_of(kept), numbers=numbers)

    def pieces(self, values: np.ndarray) -> Iterator[np.ndarray]:
        for own, counts, slots in self._pieces():
            rows = self.comm.gather(np.ascontiguousarray(values[own]), counts)
            if not self.comm.is_root:
                yield values[:0]
                continue
            span = int(slots.max(initial=-1)) + 1
            piece, filled = np.empty((span, *rows.shape[1:]), rows.dtype), np.zeros(span, bool)
            piece[slots], filled[slots] = rows, True
            yield piece if span == len(rows) else piece[filled]

    def whole(self, values: np.ndarray) -> np.ndarray:
        length = int(self._counts.sum()) * self.comm.is_root
        whole, start = np.empty((length, *values.shape[1:]), values.dtype), 0
        for piece in self.pieces(values):
            whole[start : start + len(piece)] = piece
            start += len(piece)
        return whole

    def part(self, whole: np.ndarray, length: int) -> np.ndarray:
        part = np.empty((length, *whole.shape[1:]), whole.dtype)
        for k, (own, counts, slots) in enumerate(self._pieces()):
            rows = whole[k * _PIECE :][slots] if self.comm.is_root else whole[:0]
            part[own] = self.comm.scatter(rows, counts)
        return part

    def own(self, numbers: Indices) -> Indices:
        indices, held = self._found(numbers)
        return indices[held]

    def at(self, numbers: Indices, values: np.ndarray) -> np.ndarray:
        indices, held = self._found(numbers)
        rows = np.empty((len(numbers), *values.shape[1:]), values.dtype)
        slots = self.comm.allgather(np.flatnonzero(held))
        rows[slots] = self.comm.allgather(values[indices[held]])
        return rows

    def _found(self, numbers: Indices) -> tuple[Indices, Mask]:
        indices = np.searchsorted(self.numbers, numbers)
        return indices, np.searchsorted(self.numbers, numbers, "right") > indices

    def _turn(self, index: int) -> int:
        return int(self.numbers[index])

    def _pieces(self) -> Iterator[tuple[slice, Indices, np.ndarray]]:
        """This rank's rows in each, how many each rank has, and on the root where they all go."""
        for k, counts in enumerate(self._counts.T):
            own = slice(self._edges[k], self._edges[k + 1])
            slots = (self.numbers[own] - k * _PIECE).astype(np.int32)
            yield own, counts, self.comm.gather(slots, counts)

    @cached_property
    def _edges(self) -> Indices:
        return np.searchsorted(self.numbers, np.arange(0, self.count + _PIECE, _PIECE))

    @cached_property
    def _counts(self) -> Indices:
        """By rank and piece."""
        return self.comm.allgather(np.diff(self._edges)[None], np.ones(self.comm.size, np.int64))


class Route:
    """Takes the rows `wanted[r]` of every rank to rank r, where they stand in rank order."""

    def __init__(self, comm: Communicator, wanted: Sequence[Indices]) -> None:
        self.comm = comm
        self.wanted = {r: _compact(rows) for r, rows in enumerate(wanted) if len(rows)}
        lengths = comm.swap({r: np.array([len(rows)]) for r, rows in self.wanted.items()})
        self.length, self._parts = 0, {}
        for rank in sorted(lengths):
            self._parts[rank] = slice(self.length, end := self.length + int(lengths[rank][0]))
            self.length = end

    def send(self, values: np.ndarray) -> np.ndarray:
        came = np.empty((self.length, *values.shape[1:]), values.dtype)
        self.comm.exchange({r: values[rows] for r, rows in self.wanted.items()}, self._split(came))
        return came

    def back(self, values: np.ndarray, length: int) -> np.ndarray:
        """The inverse, if each of this rank's `length` rows has gone to one rank."""
        shape, kind = values.shape[1:], values.dtype
        came = {r: np.empty((len(rows), *shape), kind) for r, rows in self.wanted.items()}
        self.comm.exchange(self._split(values), came)
        own = np.empty((length, *shape), kind)
        for rank, rows in self.wanted.items():
            own[rows] = came[rank]
        return own

    def _split(self, values: np.ndarray) -> Mapping[int, np.ndarray]:
        return {rank: values[part] for rank, part in self._parts.items()}


class OrderedRoute(Route):
    """The rows of a `Spread` arrive in their own order."""

    def __init__(self, holding: Spread, wanted: Sequence[Indices]) -> None:
        super().__init__(holding.comm, wanted)
        numbers, self._held = super().send(holding.numbers), len(holding.numbers)
        self._order = _compact(np.argsort(numbers, kind="stable"))
        #: of the rows that arrive
        self.numbers: Indices = numbers[self._order]

    def send(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(super().send(values)[self._order])

    def collect(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `send`."""
        as_they_came = np.empty(values.shape, values.dtype)
        as_they_came[self._order] = values
        return self.back(as_they_came, self._held)


def rows_by_rank(ranks: Indices, size: int) -> list[Indices]:
    """What a `Route` wants, if each row goes to one of `size` ranks."""
    ends = np.cumsum(np.bincount(ranks, minlength=size))
    return np.split(np.argsort(ranks, kind="stable"), ends[:-1])


def of_all_ranks(items: Iterable[T], comm: Communicator, for_root: bool = False) -> list[T]:
    """Every rank's, pickled, in rank order. If they are `for_root`, the others get none."""
    if comm.size == 1:
        return list(items)
    own = np.frombuffer(pickle.dumps(list(items)), np.uint8)
    lengths = comm.all_numbers(len(own))
    joined = (comm.gather if for_root else comm.allgather)(own, lengths)
    pickled = np.split(joined, np.cumsum(lengths)[:-1]) if comm.is_root or not for_root else []
    return [item for data in pickled for item in pickle.loads(data.tobytes())]


def _compact(indices: Indices) -> np.ndarray:
    """Half the memory. No rank has 2³¹ rows."""
    return indices.astype(np.int32)
