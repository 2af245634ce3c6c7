"""What the methods of fitting have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn

import numpy as np

from hpcpf.errors import InputError
from hpcpf.fitting.likelihoods import Likelihoods
from hpcpf.kernels.arrays import Array
from hpcpf.storage.arrays import Labelled

#: Those of the t distribution from which proposals are drawn independently.
_FREEDOM = 5
#: So many rounds of draws from the prior may have no likelihood.
_TRIES = 25


@dataclass
class Outcome:
    #: by parameter, what the summary says of it
    parameters: dict[str, dict[str, Any]]
    log_evidence: float | None
    #: free values: the one vector that stands for the fit, and some that show its uncertainty
    centre: Array
    draws: Array
    #: the groups of posterior.nc
    groups: dict[str, dict[str, Labelled]]
    #: further entries of the summary
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Method(ABC):
    """It goes step by step, alike on all ranks. Between steps, what is `kept` is all its state."""

    #: the names of attributes, each an array or a number
    kept: ClassVar[tuple[str, ...]]

    def __init__(self, likelihoods: Likelihoods) -> None:
        self.likelihoods, self.unknowns = likelihoods, likelihoods.unknowns
        self.settings, self.tally = likelihoods.plan.settings, likelihoods.tally

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def step(self) -> None: ...

    @property
    @abstractmethod
    def progress(self) -> tuple[int, int, str]:
        """How much is done, of how much, and a few words. It has ended once all is done."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """It changes nothing that is kept."""

    def saved(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, name)) for name in self.kept}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for name in self.kept:
            setattr(self, name, saved[name] if saved[name].ndim else saved[name].item())

    def first_values(self, count: int, candidates: int) -> tuple[Array, Array]:
        """Starts that have a likelihood, each the best of some `candidates`, and its logarithm."""
        unknowns, rng = self.unknowns, self.likelihoods.generator("starts")
        is_told = all(prior.start for prior in unknowns.each)
        candidates = 1 if is_told else candidates
        starts, found = np.zeros((count, len(unknowns))), np.full(count, -np.inf)
        for _ in range(3 if is_told else _TRIES):
            if not len(lacking := np.flatnonzero(found == -np.inf)):
                break
            free = unknowns.starts(rng, len(lacking) * candidates)
            logs = self.likelihoods.at(free)
            best = logs.reshape(-1, candidates).argmax(axis=1) + candidates * np.arange(
                len(lacking)
            )
            starts[lacking], found[lacking] = free[best], logs[best]
        if not np.isfinite(found).any():
            self.refuse_starts()
        lacking = found == -np.inf
        starts[lacking], found[lacking] = starts[found.argmax()], found.max()
        return starts, found

    def refuse_starts(self) -> NoReturn:
        raise InputError(
            "no first value of the parameters has any likelihood. Check the model and the priors, "
            "give each parameter a `start`, or use more particles. "
            f"{self.likelihoods.last_fault}"
        )

    def labelled(self, along: tuple[str, ...], free: Array) -> dict[str, Labelled]:
        """Each parameter's values, with axes `along`, and one for the places if it has those."""
        named = self.unknowns.named(self.unknowns.values(free))
        return {
            name: Labelled((*along, "place")[: values.ndim], values, f"the parameter {name}")
            for name, values in named.items()
        }

    def summarised(self, **scores: Array) -> dict[str, dict[str, Any]]:
        """From a vector of each score."""
        each = {score: self.unknowns.named(vector) for score, vector in scores.items()}
        return {
            name: {score: plain(own[name]) for score, own in each.items()}
            for name in self.unknowns.priors
        }


def plain(values: Any) -> Any:
    """For JSON: numbers or lists of them, with null for what is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def log_mean(logs: Array) -> float:
    """ln of the mean of their exponentials."""
    return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


@dataclass(frozen=True)
class Fitted:
    """A t distribution that resembles the posterior of the free values."""

    centre: Array
    #: a root of its scale matrix
    root: Array

    @classmethod
    def of(cls, free: Array, weights: Array) -> "Fitted":
        """With the mean of weighted rows, and their covariance as its scale matrix."""
        anomalies = free - (centre := weights @ free)
        return cls(centre, root_of((weights[:, None] * anomalies).T @ anomalies))

    @property
    def log_constant(self) -> float:
        """What `log_density` lacks."""
        size = len(self.centre)
        gammas = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        volume = np.log(self.root.diagonal()).sum() + size / 2 * math.log(_FREEDOM * math.pi)
        return float(gammas - volume)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        white = rng.standard_normal((count, len(self.centre)))
        factors = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return np.asarray(self.centre + factors * white @ self.root.T)

    def log_density(self, free: Array) -> Array:
        """Up to a constant."""
        squares = (np.linalg.solve(self.root, (free - self.centre).T) ** 2).sum(axis=0)
        return np.asarray(-(_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM))


def root_of(covariance: Array) -> Array:
    """Cholesky's factor, even of one that has lost its rank."""
    return np.asarray(np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-24)))
