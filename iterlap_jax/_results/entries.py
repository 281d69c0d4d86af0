"""Which entries a table or a picture shows: those named, or else the model's own first."""

import enum
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iterlap_jax._model.layout import entry_name
from iterlap_jax._results.record import NO_RECORD

Entry = tuple[str, tuple[int, ...]]  # A leaf's name, and an index into it.
MAX_SHORT_SIZE = 20


class Role(enum.IntEnum):
    """In the order in which they are shown."""

    MAIN = enum.auto()
    EFFECTS = enum.auto()  # Long, or integrated out, or made from an offset.
    BY_OBSERVATION = enum.auto()
    OFFSET = enum.auto()


def roles_of(fit: Any) -> dict[str, Role]:
    """Of all that a draw of a `Fit` holds, by role and then in the model's order."""
    record, shapes, fitted = fit._record or NO_RECORD, fit._space.shapes, fit._space.layout.names
    lengths = {np.shape(values)[:1] for values in record.observed.values()} - {()}
    offset_sizes = {math.prod(shapes[name]) for name in record.offsets}

    def role(name: str) -> Role:
        size, is_derived = math.prod(shapes[name]), name not in fitted
        if name in record.offsets:
            return Role.OFFSET
        if is_derived and size in offset_sizes:
            return Role.EFFECTS
        is_imputed = f"{name.removesuffix('_unobserved')}_observed" in record.observed
        if is_imputed or (shapes[name][:1] in lengths and (is_derived or size > MAX_SHORT_SIZE)):
            return Role.BY_OBSERVATION
        return Role.EFFECTS if size > MAX_SHORT_SIZE or name in fit.latent else Role.MAIN

    return {name: role(name) for name in sorted(record.in_order(shapes), key=role)}


def names_up_to(fit: Any, last: Role) -> list[str]:
    """Those that have entries, and this role or an earlier one."""
    return [x for x, role in roles_of(fit).items() if role <= last and count_entries(fit, [x])]


def count_entries(fit: Any, names: Sequence[str]) -> int:
    """How many entries whole leaves have."""
    shapes = fit._space.shapes
    return sum(math.prod(shapes[name]) for name in names)


def all_entries(shapes: Mapping[str, tuple[int, ...]]) -> list[Entry]:
    """Of leaves with these shapes."""
    return [(name, index) for name, shape in shapes.items() for index in np.ndindex(shape)]


def entries_of(fit: Any, names: Sequence[str]) -> list[Entry]:
    """The entries that `names` picks, whole (`"beta"`) or singly, by index or by label."""
    shapes, labels, chosen = fit._space.shapes, fit._labels(), []
    for name in [names] if isinstance(names, str) else names:
        whole = [leaf for leaf in shapes if leaf == name or leaf.startswith(f"{name}[")]
        holders = whole or [leaf for leaf in shapes if str(name).startswith(f"{leaf}[")]
        entries = all_entries({leaf: shapes[leaf] for leaf in holders})
        # Where labels are numbers, `effect[1]` is the row that a table calls so.
        found = (
            (entries if whole else [])
            or [x for x in entries if name == entry_name(*x, labels[x[0]])]
            or [x for x in entries if name == entry_name(*x)]
        )
        if not found:
            raise ValueError(f"names holds {name!r}, but the parameters are {list(shapes)}")
        chosen += found
    if not chosen:
        raise ValueError(f"names is empty; the parameters are {list(shapes)}")
    return list(dict.fromkeys(chosen))
