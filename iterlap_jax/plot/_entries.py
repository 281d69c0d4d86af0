"""Single entries of parameters: finding them by name, and drawing only those."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from iterlap_jax._model.layout import entry_name
from iterlap_jax._results.estimates import Entry
from iterlap_jax._results.result import Fit

# A nested fit gets as many draws as this many numbers allow.
_MAX_ENTRIES, _MIN_DRAWS = 2**25, 2000


def entries_of(fit: Fit, names: Sequence[str]) -> list[Entry]:
    """The entries that `names` picks, whole (`"beta"`) or singly, by index or by label."""
    shapes, labels, chosen = fit._space.shapes, fit._labels(), []
    for name in [names] if isinstance(names, str) else names:
        whole = [leaf for leaf in shapes if leaf == name or leaf.startswith(f"{name}[")]
        holders = whole or [leaf for leaf in shapes if str(name).startswith(f"{leaf}[")]
        found = [
            (leaf, index)
            for leaf in holders
            for index in np.ndindex(shapes[leaf])
            if whole or name in (entry_name(leaf, index), entry_name(leaf, index, labels[leaf]))
        ]
        if not found:
            raise ValueError(f"names holds {name!r}, but the parameters are {list(shapes)}")
        chosen += found
    if not chosen:
        raise ValueError(f"names is empty; the parameters are {list(shapes)}")
    return list(dict.fromkeys(chosen))


def count_entries(fit: Fit, names: Sequence[str]) -> int:
    """How many entries whole leaves have."""
    return sum(math.prod(fit._space.shapes[name]) for name in names)


def draws_of(fit: Fit, entries: list[Entry], most: int) -> np.ndarray:
    """A row of up to `most` draws for each entry. No other deterministic site is computed."""
    size = min(most, max(_MAX_ENTRIES // fit._space.layout.dim, _MIN_DRAWS)) if fit.latent else most
    key: Any = np.zeros(2, np.uint32)  # The words of key 0.
    parts = [
        np.stack([np.moveaxis(part[name], 0, -1)[index] for name, index in entries])
        for part in fit._showing({name for name, _ in entries})._draws_by_name(key, size)
    ]
    return np.concatenate(parts, axis=1, dtype=float)
