"""Print docs/reference/options.md from the options' own declarations."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

from hpcpf.filters.registry import FILTERS
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.models.forcing import Perturbation
from hpcpf.models.priors import Prior
from hpcpf.options import Declared, declared, shown
from hpcpf.programs.settings import SeriesSettings
from hpcpf.settings.experiment import MODEL_CHOICES, SECTIONS

INTRODUCTION = """\
# Options

This page lists every key of an experiment file. An empty default means that the key is unset unless
you give it. Beside these tables, the file may have a `seed` for all its random numbers.
[configuration.md](configuration.md) explains how settings combine, and the [glossary](glossary.md)
explains the terms. The page is made by
`python docs/generate_options.py > docs/reference/options.md`."""

#: What stands under a table's heading.
PURPOSES = {
    "model_error": "The [noise that each model step adds](../how-to/model-error.md), with the "
    "covariance Q = std² · dt · C. "
    "Without this table there is none.\n`[truth_model_error]` has the same keys, for a twin's "
    "truth.",
    "observations": "The keys from `file` to `average` are mostly for [observations from "
    "files](observations.md).\nThose from `network` on are for [a twin](configuration.md).",
    "ensemble": "The first ensemble of a run.",
    "run": "How long a run lasts.",
    "output": "What a run [writes](output.md), and how often.",
    "prior": "The ensemble's files, for [one analysis](../how-to/analyse.md) or [a program as the "
    "model](../how-to/command.md).",
    "forcing": "What [drives a model](../how-to/forcing.md) that simulates, or a program.",
    "model.series": "The [series that a program writes](../how-to/text-programs.md) as it runs.",
    "forcing.perturb.NAME": "Noise on the forcing's variable NAME, which each member has alone.",
    "smoother": "[Smoothing over the whole record](../how-to/smoothing.md#over-the-whole-record).",
    "forecast": "[Forecasts, and their verification](../how-to/forecasts.md).",
    "fit": "How `hpcpf fit` [fits the parameters](../how-to/fitting.md).",
    "coupled": "It refuses `stdin`, `stdout`, `dumps` and `series`, which only `command` takes.",
    "variables.NAME": "Corrections to [what hpcpf finds out](states.md) about the variable NAME.",
    "parameters.NAME": "A model parameter [to estimate](../how-to/parameters.md), in a run or by "
    "[a fit](../how-to/fitting.md).",
}
#: The commonest meaning of an option names its filters only up to this number.
MOST_NAMED = 5


def meaning(option: Declared) -> str:
    rule = option.rule
    choices = [choice for choice in rule.choices if choice]
    return rule.doc + (f". Choices: {listed(choices)}" if choices else "")


def listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def table(title: str, cls: type, purpose: str = "") -> Iterator[str]:
    yield f"\n### `{title}`\n"
    if purpose:
        yield f"{purpose}\n"
    yield "| Key | Default | Meaning |\n|---|---|---|"
    for name, option in declared(cls).items():
        default = (
            "" if option.default in (None, "", (), {}, math.nan) else f"`{shown(option.default)}`"
        )
        yield f"| `{name}` | {default} | {meaning(option)} |"


def filters(registry: Mapping[str, type]) -> Iterator[str]:
    """Filters share most options, so each meaning stands once, with the filters that have it."""
    owners: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    yield "\n## Filters\n\n`filter.name` picks one of these, and its options go under `[filter]`."
    yield "[filters.md](filters.md) describes the methods. A few filters take some of their keys"
    yield "only at the default; [combinations.md](combinations.md) says which, and why.\n"
    yield "| Filter | Options and their defaults |\n|---|---|"
    for name, cls in registry.items():
        options = sorted(declared(cls).items())
        for key, option in options:
            owners[key][meaning(option)].append(name)
        yield f"| `{name}` | {', '.join(f'`{key}` {shown(o.default)}' for key, o in options)} |"
    yield "\n### What the filters' options mean\n"
    yield "N is the number of particles, and ESS their effective sample size. Other symbols are"
    yield "those of the equations at the top of the filter's source file.\n"
    yield "| Option | In | Meaning |\n|---|---|---|"
    for key, meanings in sorted(owners.items()):
        *rare, (usual, most) = sorted(meanings.items(), key=lambda pair: len(pair[1]))
        yield from (f"| `{key}` | {listed(names)} | {text} |" for text, names in rare)
        rest = "the others that have it" if rare else "all that have it"
        yield f"| `{key}` | {listed(most) if len(most) <= MOST_NAMED else rest} | {usual} |"


def page() -> Iterator[str]:
    yield f"{INTRODUCTION}\n\n## Tables"
    named = {
        "model.series": SeriesSettings,
        "forcing.perturb.NAME": Perturbation,
        "variables.NAME": VariableSettings,
        "parameters.NAME": Prior,
    }
    for name, section in (SECTIONS | named).items():
        if name != "truth_model_error":
            yield from table(f"[{name}]", section, PURPOSES.get(name, ""))
    yield "\n## Models\n\n`model.name` picks one of these, and its options go under `[model]`."
    yield "[configuration.md](configuration.md#models) describes the models."
    for name, model in MODEL_CHOICES.items():
        yield from table(name, model, PURPOSES.get(name, ""))
    yield from filters(FILTERS)


if __name__ == "__main__":
    print("\n".join(page()))
