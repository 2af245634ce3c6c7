"""What a user's model is told beside its states: its argument `at`.

Rows are handed over in fixed *blocks*, which no rank splits. Each has a generator that is keyed by
the block and the step, so the draws do not depend on the ranks, and nothing needs saving.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from hpcpf.errors import InputError
from hpcpf.kernels.arrays import Array
from hpcpf.models.forcing import Forcing, forcing_stream
from hpcpf.numerics.generator import Generator
from hpcpf.options import meant, suggest

#: A block has at most so many values by default. Its arrays stay in cache, and a call of NumPy's
#: takes several times as long as its overhead.
BLOCK_VALUES = 2**13


def usual_block(particles: int, state_size: int) -> int:
    """The rows in each of as few blocks as will do."""
    blocks = -(-particles // max(1, BLOCK_VALUES // state_size))
    return -(-particles // blocks) if particles else 1


class Members(NamedTuple):
    """Some consecutive particles, which begin a block, and a row of what else each one carries."""

    numbers: range
    #: absent for a twin's truth, which has the model's own options
    parameters: Array | None = None
    forcing_noise: Array | None = None

    def rows(self, rows: slice) -> "Members":
        parameters, noise = self.parameters, self.forcing_noise
        return Members(
            self.numbers[rows],
            None if parameters is None else parameters[rows],
            None if noise is None else noise[rows],
        )


class _Unspawnable(ISeedSequence):
    """Children of a generator whose state is set by hand would not be keyed."""

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.ones(n_words, dtype)


class _Options(dict[str, Any]):
    def __missing__(self, word: str) -> Any:
        if (name := meant(word, self, "at.parameters")) is None:
            cure = suggest(word, self, "Those that are numbers") if self else "It has none."
            raise InputError(f"at.parameters has no '{word}', which is no option of it. {cure}")
        return self[name]


class _ForcingAt(Mapping[str, Any]):
    def __init__(self, context: "Context") -> None:
        self._context = context

    def __getitem__(self, word: str) -> Any:
        context, forcing = self._context, self._context._contexts.forcing
        if context._contexts.invents_forcing:
            return 1.0
        if forcing is None:
            raise InputError(f"it asks for at.forcing['{word}']. Give it a [forcing] table.")
        name = word if word in forcing.series.values else forcing.name_of(word, "at.forcing")
        context._contexts.forcing_read.add(name)
        if context._observes:
            context._contexts.forcing_observed.add(name)
        if (noise := context._members.forcing_noise) is None:
            noise = np.zeros((len(context._members.numbers), len(forcing.perturbations)))
        return forcing.for_particles(name, context.time, noise)

    def __contains__(self, word: object) -> bool:
        return str(word).lower() in map(str.lower, self)

    def get(self, word: str, default: Any = None) -> Any:
        return self[word] if word in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        forcing = self._context._contexts.forcing
        return iter(forcing.series.values if forcing else ())

    def __len__(self) -> int:
        return len(list(iter(self)))


class Context:
    """It holds for one call of one of the model's methods."""

    __slots__ = ("_contexts", "_key", "_members", "_observes", "dt", "parameters", "time")

    def __init__(
        self, contexts: "Contexts", members: Members, step: int, seed: int, purpose: str
    ) -> None:
        self._contexts, self._members = contexts, members
        self._key = f"{seed}:{purpose}:{members.numbers.start}:{step}"
        self._observes = purpose == "observations"
        self.time, self.dt = contexts.start + step * contexts.dt, contexts.dt
        self.parameters = _Options(contexts.options)
        if contexts.estimated and members.parameters is not None:
            columns = np.ascontiguousarray(members.parameters.T)
            columns.flags.writeable = False
            self.parameters.update(zip(contexts.estimated, columns, strict=True))
            for name in contexts.per_place:
                first = contexts.estimated.index(name)
                own = columns[first : first + contexts.estimated.count(name)]
                self.parameters[name] = np.ascontiguousarray(own.T)

    @property
    def rng(self) -> np.random.Generator:
        generator = self._contexts.generator
        if self._key:
            words = hashlib.blake2b(self._key.encode(), digest_size=32).digest()
            state = {"state": np.frombuffer(words, np.uint64)}
            generator.bit_generator.state = _UNSEEDED | {"state": state}
            self._key = ""
        return generator

    @property
    def forcing(self) -> Mapping[str, Any]:
        return _ForcingAt(self)


_UNSEEDED: dict[str, Any] = {"bit_generator": "SFC64", "has_uint32": 0, "uinteger": 0}


@dataclass(frozen=True)
class Contexts:
    """Makes those of one experiment."""

    dt: float
    #: the model's options that are numbers
    options: Mapping[str, float]
    #: the model time at step 0
    start: float = 0.0
    #: the options that the columns of the particles' parameters stand for
    estimated: tuple[str, ...] = ()
    forcing: Forcing | None = None
    block: int = 1
    #: those of the `estimated` that have a column for each place
    per_place: frozenset[str] = frozenset()
    #: for a check of the model alone
    invents_forcing: bool = False
    #: the variables of the forcing that the model has asked for so far
    forcing_read: set[str] = field(default_factory=set)
    #: those that it has asked for at a time of observation, which the last step's start is not
    forcing_observed: set[str] = field(default_factory=set)
    generator: np.random.Generator = field(
        default_factory=lambda: Generator(np.random.SFC64(cast(Any, _Unspawnable())))
    )

    @property
    def tells_particles_apart(self) -> bool:
        return bool(self.estimated or (self.forcing and self.forcing.perturbations))

    def forcing_digest(self, steps: int) -> str:
        """Of what a run of so many steps has read."""
        assert self.forcing is not None
        return self.forcing.digest(steps + bool(self.forcing_observed))

    def first_noise(self, particles: range, seed: int, role: str = "members") -> Array:
        """That on their forcing."""
        if self.forcing is None:
            return np.empty((len(particles), 0))
        return self.forcing.first_noise(forcing_stream(seed, role), particles)

    def blocks(
        self, members: Members, step: int, seed: int, purpose: str
    ) -> Iterator[tuple[slice, Context]]:
        """Each block's rows, and its context after so many steps. It ends with the next one's."""
        count = len(members.numbers)
        for first in range(0, count, self.block):
            rows = slice(first, first + self.block)
            own = members if count <= self.block else members.rows(rows)
            yield rows, Context(self, own, step, seed, purpose)
