"""From ``--vary`` to the runs of a sweep, all checked before any starts."""

import hashlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeVar
from urllib.parse import quote

from hpcpf.errors import InputError
from hpcpf.fitting.plan import FitPlan, asks_for_fit, load_fit
from hpcpf.options import standard
from hpcpf.settings.experiment import Experiment, load
from hpcpf.settings.loading import combine, parse_override
from hpcpf.storage.sweeps import as_text

T = TypeVar("T")

MOST_RUNS = 100_000
_LONGEST_LABEL = 160


@dataclass(frozen=True)
class Member:
    #: the name of its folder, whatever the order of the keys
    label: str
    #: as for --set
    overrides: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    text: str
    origin: str
    keys: dict[str, list[str]]
    seeds: list[int]
    #: in the order of an array with an axis for each key and a last one for the seeds
    members: list[Member]

    def experiment(self, member: Member) -> Experiment:
        """Load one run's settings. They are not kept, since a user's model may be large."""
        fit = self.fit(member)
        return fit.experiment if fit else self._loaded(load, member)

    def fit(self, member: Member) -> FitPlan | None:
        """Present if the experiment is to be fitted, and not run."""
        is_fit = asks_for_fit(self._loaded(combine, member))
        return self._loaded(load_fit, member) if is_fit else None

    def _loaded(self, load: Callable[[str, str, Sequence[str]], T], member: Member) -> T:
        try:
            return load(self.text, self.origin, member.overrides)
        except InputError as error:
            cause = str(error).removeprefix(f"{self.origin} with --set: ")
            raise InputError(f"{self.origin} with {member.label}: {cause}") from error


def make_plan(text: str, origin: str, varied: Sequence[str], overrides: Sequence[str]) -> Plan:
    lists = list(map(_axis, varied))
    first = Member("its first values", (*overrides, *(f"{k}={v[0][1]}" for k, v in lists)))
    sample = cache(lambda: Plan(text, origin, {}, [], []).experiment(first))
    fixed, axes = {_standard(parse_override(override)[0], sample) for override in overrides}, {}
    for key, values in ((_standard(key, sample), values) for key, values in lists):
        if key in axes or key in fixed:
            raise InputError(
                f"{key} is given twice in --vary and --set. List all its values in one --vary."
            )
        axes[key] = values
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise InputError(
            f"the --vary lists make {count:,} runs, and a sweep can have at most {MOST_RUNS:,}. "
            "Vary fewer keys or values."
        )
    if "seed" not in axes:
        seed = str(sample().seed)
        axes["seed"] = [(seed, seed)]
    axes["seed"] = axes.pop("seed")
    members = []
    for setting in itertools.product(*axes.values()):
        chosen = dict(zip(axes, setting, strict=True))
        settings = (f"{key}={written}" for key, (_, written) in chosen.items())
        members.append(
            Member(_label({k: v[0] for k, v in chosen.items()}), (*overrides, *settings))
        )
    keys = {key: [name for name, _ in values] for key, values in axes.items()}
    if not all(seed.isdecimal() for seed in keys["seed"]):
        raise InputError("--vary seed takes whole numbers, as in seed=1,2,3.")
    return Plan(text, origin, keys, list(map(int, keys.pop("seed"))), members)


def _standard(key: str, sample: Callable[[], Experiment]) -> str:
    """The key in lower case, except where only the case tells an option or a set from another."""
    if key == key.lower():
        return key
    parts, experiment = key.split("."), sample()
    if parts[0] == "observations":
        parts[2] = standard(parts[2], [each.name for each in experiment.observations.each])
    else:
        choice = experiment.choices["model" if parts[0] == "parameters" else parts[0]]
        parts[1] = standard(parts[1], choice.option_names.values())
    return ".".join(parts)


def _axis(argument: str) -> tuple[str, list[tuple[str, str]]]:
    """Parse KEY=A,B,C into the key, and each value as (its standard spelling, as written)."""
    key, _, listed = (part.strip() for part in argument.partition("="))
    written = [value.strip() for value in _split(listed)]
    if not key or not all(written):
        raise InputError(f"--vary {argument}: write KEY=A,B,C, as in --vary ensemble.size=16,32.")
    names = [as_text(parse_override(f"{key}={value}")[1]) for value in written]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"--vary {key} has the value {twice[0]} twice. Remove one.")
    return parse_override(f"{key}=")[0], list(zip(names, written, strict=True))


def _split(listed: str) -> list[str]:
    """Split at the commas that are outside quotes and brackets."""
    values, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", listed, re.DOTALL):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return values


def _label(values: dict[str, str]) -> str:
    seed = f"seed={values.pop('seed')}"
    pairs = (f"{_safe(key)}={_safe(values[key])}," for key in sorted(values))
    if len(label := "".join(pairs)) > _LONGEST_LABEL:
        label = f"{label[:_LONGEST_LABEL]}~{hashlib.sha256(label.encode()).hexdigest()[:12]},"
    return label + seed


def _safe(text: str) -> str:
    return quote(text, safe="+", errors="surrogateescape")
