"""Print docs/options.md from the options' own declarations."""

import math
from collections.abc import Iterator, Mapping

from hpcpf.filters.registry import FILTERS
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.models.parameters import Parameter
from hpcpf.options import Declared, declared, shown
from hpcpf.settings.experiment import MODEL_CHOICES, SECTIONS


def meaning(option: Declared) -> str:
    rule = option.rule
    return rule.doc + (f": {', '.join(f'`{c}`' for c in rule.choices)}" if rule.choices else "")


def table(title: str, cls: type) -> Iterator[str]:
    yield f"\n### {title}\n\n| Key | Default | Meaning |\n|---|---|---|"
    for name, option in declared(cls).items():
        default = (
            "" if option.default in (None, "", (), {}, math.nan) else f"`{shown(option.default)}`"
        )
        yield f"| `{name}` | {default} | {meaning(option)} |"


def filters(registry: Mapping[str, type]) -> Iterator[str]:
    """Filters share most options, so each meaning stands once."""
    meanings = set()
    yield "\n## Filters\n\n| Filter | Options and their defaults |\n|---|---|"
    for name, cls in registry.items():
        options = sorted(declared(cls).items())
        meanings |= {(key, meaning(option)) for key, option in options}
        yield f"| `{name}` | {', '.join(f'`{key}` {shown(o.default)}' for key, o in options)} |"
    yield "\n| Option | Meaning |\n|---|---|"
    yield from (f"| `{name}` | {text} |" for name, text in sorted(meanings))


def page() -> Iterator[str]:
    yield "# Options\n\nMade by `python docs/generate_options.py > docs/options.md`."
    yield "[configuration.md](configuration.md) explains how settings combine.\n\n## Tables"
    for name, section in SECTIONS.items():
        if name != "truth_model_error":
            yield from table(f"`[{name}]`", section)
    yield from table("`[variables.NAME]`", VariableSettings)
    yield from table("`[parameters.NAME]`", Parameter)
    yield "\n## Models"
    for name, model in MODEL_CHOICES.items():
        yield from table(f"`{name}`", model)
    yield from filters(FILTERS)


if __name__ == "__main__":
    print("\n".join(page()))
