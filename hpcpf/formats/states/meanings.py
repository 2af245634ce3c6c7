"""What a variable's values are: its quantity, and for a wind or a current, its direction."""

from dataclasses import replace

from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.formats.states.known_models import model_of
from hpcpf.formats.states.settings import VariableSettings
from hpcpf.geometry.layout import Field


def with_meaning(field: Field, catalogue: Catalogue, entry: Entry, keys: VariableSettings) -> Field:
    known = model_of(catalogue, entry).standard_names.get(entry.name, "")
    return replace(field, standard_name=keys.standard_name or entry.text("standard_name") or known)
