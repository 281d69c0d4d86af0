"""Means, sds and quantiles of every member of a batch, as arrays, as text and as a DataFrame."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from iterlap_jax._checks import require
from iterlap_jax._model.layout import entry_name, named_leaves, on_one_line
from iterlap_jax._results.entries import Entry
from iterlap_jax._results.summary import has_estimates
from iterlap_jax._results.table import (
    LEVELS,
    TITLES,
    UNSURE,
    UNSURE_NOTE,
    align,
    format_figure,
    has_unsure_sd,
)

_NUM_DRAWS, _ENTRIES_AT_ONCE = 4000, 2**23


class Estimates(NamedTuple):
    """`figures[member, entry]` holds a mean, an sd and quantiles, or NaN without estimates."""

    labels: list[Any]
    names: list[str]
    figures: np.ndarray
    has_unsure_sd: np.ndarray  # [member, entry]


def estimate(fits: Any, entries: list[Entry], levels: Sequence[float] = LEVELS) -> Estimates:
    """Of a `Fit` with one batch axis. Only a few members' draws are held at once."""
    size = sum(map(math.prod, fits._space.shapes.values()))
    width, key = max(1, _ENTRIES_AT_ONCE // (_NUM_DRAWS * size)), np.zeros(2, np.uint32)
    figures = np.empty((len(fits), len(entries), 2 + len(levels)))
    is_unsure = np.zeros(figures.shape[:2], bool)
    for offset in range(0, len(fits), width):
        some = fits._at(slice(offset, offset + width))
        draws = named_leaves(jax.device_get(some.sample(key, _NUM_DRAWS)))
        values = np.stack([draws[name][:, :, *index] for name, index in entries], 1, dtype=float)
        # Sorting once is several times faster than `np.quantile`.
        values.sort()
        with np.errstate(all="ignore"):
            moments = np.stack([values.mean(axis=2), values.std(axis=2)], axis=2)
            is_unsure[offset : offset + width] = has_unsure_sd(values)
        quantiles = values[..., (np.array(levels) * _NUM_DRAWS).astype(int)]
        figures[offset : offset + width] = np.concatenate([moments, quantiles], axis=2)
    figures[~has_estimates(fits)] = np.nan
    known = fits._labels()
    names = [entry_name(*x, known[x[0]]) for x in entries]
    return Estimates(list(fits.labels), names, figures, is_unsure)


def tabulate_members(fits: Any, entries: list[Entry], max_rows: int) -> str:
    """A block of rows for each of the first members."""
    shown = fits._at(slice(max(1, max_rows // len(entries))))
    found, rows = estimate(shown, entries[:max_rows]), [["", "", *TITLES, ""]]
    for label, own, are_unsure, reliable in zip(
        found.labels, found.figures, found.has_unsure_sd, np.asarray(shown.reliable), strict=True
    ):
        head, mark = on_one_line(str(label)), "" if reliable else "NOT RELIABLE"
        if np.isnan(own).all():
            rows.append([head, *[""] * (1 + len(TITLES)), mark])
            continue
        for name, figures, is_unsure in zip(found.names, own, are_unsure, strict=True):
            mark = mark or (UNSURE if is_unsure else "")
            rows.append([head, name, *(format_figure(x, figures[1]) for x in figures), mark])
            head = mark = ""
    lines = [line.rstrip() for line in align(rows, num_names=2)]
    if num_left := len(fits) * len(entries) - found.figures[..., 0].size:
        lines.append(f"... and {num_left:,} more rows: see to_dataframe()")
    if any(row[-1] == UNSURE for row in rows):
        lines.append(UNSURE_NOTE)
    return "\n".join(lines)


def as_dataframe(fits: Any, entries: list[Entry]) -> Any:
    """A row for each member and entry."""
    pandas = require("pandas", "pandas")
    labels, names, figures, is_unsure = estimate(fits, entries)
    members = pandas.Index(labels, tupleize_cols=False)
    places = np.indices(figures.shape[:2]).reshape(2, -1)
    levels = [members[places[0]], pandas.Index(names)[places[1]]]
    index = pandas.MultiIndex.from_arrays(levels, names=["member", "parameter"])
    frame = pandas.DataFrame(figures.reshape(len(index), -1), index, TITLES)
    fields = "reliable", "log_evidence", "log_evidence_error"
    by_member = {name: np.asarray(getattr(fits, name))[places[0]] for name in fields}
    return frame.assign(**by_member, sd_unsure=is_unsure.ravel())
