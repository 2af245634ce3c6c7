"""Print docs/reference/combinations.md from the table of traits."""

from collections import defaultdict
from collections.abc import Iterator

from hpcpf.filters.features import Feature, obstacle
from hpcpf.filters.registry import FILTERS
from hpcpf.filters.traits import Trait
from hpcpf.options import declared

INTRODUCTION = """\
# What combines with what

Features combine freely with each other, and with every filter that this page does not name. What
cannot work is refused before the run, with the reason given here. [filters.md](filters.md) says
what each filter needs of the model. The page is made by
`python docs/generate_combinations.py > docs/reference/combinations.md`.

A feature that is a key of `[filter]` also needs a filter that [has that key](options.md#filters).
A variable's transform is never refused: the filters named for it warn, and keep only its bounds.

| Feature | Not with | Since |
|---|---|---|"""

EXCEPTIONS = """
Options can change this. `esmda` with `rerun` is refused what `ienks` is, except parameters.
`ienks` with a `window` takes no asynchronous observations.

A [filter of your own](../how-to/adding-a-filter.md) takes every feature, with these exceptions:

- Only one derived from `Localized` takes a set's own radius, a `vertical_radius` or an "auto"
  radius, and only that or a `Transform` takes an "auto" inflation.
- One derived directly from `Filter` takes no `lag`.
- One with its own `forecast` takes no program, asynchronous observations or supplied predictions,
  and needs [`cycle`](../how-to/assimilator.md) in place of `forecast` and `assimilate`.
- One with its own `analyse` takes no `quantile` transform together with an operator that has
  `predict`, since every rank would need the whole ensemble."""

STREAMING = """
A large single analysis is [streamed](../how-to/analyse.md#ensembles-larger-than-memory) by
{}.
That includes options set to "auto", transforms and supplied predictions."""

#: The key of [filter] that asks for a feature.
KEYS = {
    Feature.LAG: "lag",
    Feature.VERTICAL: "vertical_radius",
    Feature.AUTO_RADIUS: "radius",
    Feature.AUTO_INFLATION: "inflation",
    Feature.JITTER: "jitter",
}


def rows(feature: Feature) -> Iterator[str]:
    refused = defaultdict(list)
    for name, cls in FILTERS.items():
        can_ask = feature not in KEYS or KEYS[feature] in declared(cls)
        if can_ask and (found := obstacle(cls(), feature)):
            refused[found.reason].append(f"`{name}`")
    for reason, names in refused.items():
        yield f"| {feature.value} | {', '.join(names)} | {reason} |"


def streamed() -> str:
    """The filters that are, once they have a radius."""
    local = {name: cls for name, cls in FILTERS.items() if "radius" in declared(cls)}
    names = [name for name, cls in local.items() if Trait.STREAMS in cls(radius=1.0).traits]
    return ", ".join(f"`{name}`" for name in names)


if __name__ == "__main__":
    table = [row for feature in Feature for row in rows(feature)]
    print(INTRODUCTION, *table, EXCEPTIONS, STREAMING.format(streamed()), sep="\n")
