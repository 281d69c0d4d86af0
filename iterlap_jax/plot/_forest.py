"""Intervals of the entries of a fit, or of the members of a batch."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iterlap_jax._model.layout import entry_name, on_one_line
from iterlap_jax._results.entries import Entry, Role, count_entries, entries_of, names_up_to
from iterlap_jax._results.estimates import estimate
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.result import Fit
from iterlap_jax._results.table import count
from iterlap_jax.plot._common import (
    ACCENT,
    FIT,
    TARGET,
    check_fit,
    draws_of,
    own_axes,
)

_MAX_FOREST_SIZE, _FOREST_DRAWS = 5000, 4000
# Beyond this many rows a forest grows no taller, and only some of them are labelled.
_MAX_LABELS, _INCHES_PER_ROW = 100, 0.19
_LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95

# For each row its text, its column of quantiles and its group; then the caption.
_Forest = tuple[list[str], np.ndarray, np.ndarray, str]


@in_own_precision
def forest(
    fit: Fit,
    names: Sequence[str] | None = None,
    *,
    labels: Any = None,
    sort: bool = False,
    ax: Any = None,
) -> Any:
    """The median, and the central 50 and 90% intervals, of each entry of some parameters.

    Args:
        fit: One fit, or a batch, which has a row for each member and entry.
        names: As in `corner`, deterministic sites included. None means the model's main
            parameters, and its effects if all fit in 100 rows. With `labels` it means the fitted
            vectors.
        labels: Those of the first axis: a sequence, or a dict of them by parameter. A PyMC
            model's coords serve by default. For a batch, those of its members.
        sort: Order the entries of each parameter by their medians, or the members of a batch.
        ax: Axes to draw on.
    """
    is_batch = isinstance(fit, Fit) and fit.status.ndim == 1
    texts, quantiles, groups, caption = (_members if is_batch else _parameters)(fit, names, labels)
    order = np.lexsort([quantiles[2], groups] if sort else [groups])
    # An empty row parts a vector from its neighbours.
    is_vector = np.bincount(groups) > 1
    gaps = np.cumsum([0, *(is_vector[1:] | is_vector[:-1])])
    rows, quantiles = np.arange(len(order)) + gaps[groups[order]], quantiles[:, order]

    ax = own_axes(ax, 1 + _INCHES_PER_ROW * min(rows[-1] + 1, _MAX_LABELS))
    weight = min(1, max(0.15, _MAX_LABELS / len(rows)))
    ax.hlines(rows, quantiles[0], quantiles[4], color=TARGET, linewidth=weight)
    ax.hlines(rows, quantiles[1], quantiles[3], color=TARGET, linewidth=3.5 * weight)
    ax.plot(quantiles[2], rows, "o", color=FIT, markersize=3.5 * weight)
    if (quantiles[0] < 0).any() and (quantiles[4] > 0).any():
        ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    shown = slice(None, None, -(-len(rows) // _MAX_LABELS))
    ax.set_yticks(rows[shown], [texts[i] for i in order[shown]], fontsize=9, parse_math=False)
    ax.set_ylim(rows[-1] + 0.7, -0.7)
    ax.set_xlabel(caption, parse_math=False)
    if is_batch and not np.all(fit.reliable):
        is_poor = ~np.resize(fit.reliable, len(order))[order]
        ax.plot(quantiles[2, is_poor], rows[is_poor], "x", color=ACCENT, markersize=6)
        poor = count(np.sum(~np.asarray(fit.reliable)), "member")
        ax.set_title(f"NOT RELIABLE: {poor}, crossed or left empty", color=ACCENT)
    elif not np.all(fit.reliable):
        ax.set_title("NOT RELIABLE", color=ACCENT)
    return ax


def _check_rows(size: int, advice: str) -> None:
    if size > _MAX_FOREST_SIZE:
        raise ValueError(
            f"a forest shows up to {_MAX_FOREST_SIZE:,} entries, got {size:,}: {advice}"
        )


def _parameters(fit: Fit, names: Sequence[str] | None, labels: Any) -> _Forest:
    check_fit(fit)
    fitted, left_out = fit._space.layout.names, ""
    if names is None and labels is not None:
        names = [name for name in fitted if count_entries(fit, [name]) > 1] or fitted
    elif names is None:
        main, names = names_up_to(fit, Role.MAIN), names_up_to(fit, Role.EFFECTS) or fitted
        if main and count_entries(fit, names) > _MAX_LABELS:
            left_out, names = ", ".join(name for name in names if name not in main), main
    entries = entries_of(fit, names)
    _check_rows(len(entries), "pick some with `names`")
    leaves = list(dict.fromkeys(name for name, _ in entries))
    return (
        _row_labels(entries, _axis_labels(fit, leaves, labels)),
        np.quantile(draws_of(fit, entries, _FOREST_DRAWS), _LEVELS, 1),
        np.array([leaves.index(name) for name, _ in entries]),
        _caption(leaves[0] if len(leaves) == 1 else "", left_out),
    )


def _members(fits: Fit, names: Sequence[str] | None, labels: Any) -> _Forest:
    if names is None:
        names = names_up_to(fits, Role.MAIN) or fits._space.layout.names
    entries = entries_of(fits, names)
    _check_rows(len(entries) * len(fits), "pick some with `names`, or index the batch")
    if labels is not None and (isinstance(labels, str | Mapping) or len(labels) != len(fits)):
        raise ValueError(f"labels must be a sequence of one label for each of {len(fits)} members")
    found = estimate(fits, entries, _LEVELS)
    members = [on_one_line(str(label)) for label in (found.labels if labels is None else labels)]
    is_one = len(entries) == 1
    return (
        members if is_one else [f"{name}: {member}" for name in found.names for member in members],
        found.figures[..., 2:].T.reshape(len(_LEVELS), -1),
        np.repeat(np.arange(len(entries)), len(fits)),
        _caption(found.names[0] if is_one else "", ""),
    )


def _caption(subject: str, left_out: str) -> str:
    lines = [f"{subject}{': ' * bool(subject)}median, 50% and 90% intervals"]
    return "\n".join(lines + textwrap.wrap(left_out and f"Not shown: {left_out}", 50))


def _axis_labels(fit: Fit, leaves: list[str], labels: Any) -> dict[str, list[Any]]:
    """For each axis of each leaf, its labels or None."""
    shapes = fit._space.shapes
    found = {name: axes for name, axes in fit._labels().items() if name in leaves}
    if not isinstance(labels, Mapping):
        vectors = [name for name in leaves if shapes[name]] or leaves
        labels = {} if labels is None else dict.fromkeys(vectors, labels)
    for name, given in labels.items():
        if name not in leaves:
            raise ValueError(f"labels holds {name!r}, but the parameters shown are {leaves}")
        if isinstance(given, str) or (len(given),) != shapes[name][:1]:
            raise ValueError(
                f"labels must have one label for each row of {name}, of shape {shapes[name]}; got "
                f"{1 if isinstance(given, str) else len(given)}"
            )
        found[name][0] = list(given)
    return found


def _row_labels(entries: list[Entry], labels: dict[str, list[Any]]) -> list[str]:
    def text(name: str, index: tuple[int, ...]) -> str:
        # One parameter's name is on the other axis.
        is_bare = len(labels) == 1 and any(axis is not None for axis in labels[name])
        whole = entry_name(name, index, labels[name])
        return whole[len(name) + 1 : -1] if is_bare else whole

    return [text(*entry) for entry in entries]
