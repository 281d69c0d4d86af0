"""The marginals of a fit, from its draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from iterlap_jax._model.layout import entry_name
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.result import Fit
from iterlap_jax.plot._common import (
    ACCENT,
    FIT,
    MASSES,
    TARGET,
    Limits,
    central_range,
    check_fit,
    levels_of,
    own_axes,
    pyplot,
)
from iterlap_jax.plot._entries import Entry, count_entries, draws_of, entries_of

_MAX_CORNER_SIZE, _CORNER_DRAWS = 10, 50_000
_MAX_FOREST_SIZE, _FOREST_DRAWS = 5000, 4000
# Beyond this many rows a forest grows no taller, and only some of them are labelled.
_MAX_LABELS, _INCHES_PER_ROW = 100, 0.19


@in_own_precision
def corner(fit: Fit, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Marginals, and pairwise contours that hold 40, 70 and 90% of the mass.

    `names` picks parameters, whole (`"beta"`) or by entry (`"beta[0]"`); None means all, up to
    10, or else the fitted ones that were not integrated out. `axes` is a square array of axes.
    """
    check_fit(fit)
    entries = entries_of(fit, _few_parameters(fit) if names is None else names)
    size, known = len(entries), fit._labels()
    labels = [entry_name(name, index, known[name]) for name, index in entries]
    values = draws_of(fit, entries, _CORNER_DRAWS)
    if axes is None:
        side = 1.6 * size + 1
        axes = pyplot().subplots(size, size, figsize=(side, side), layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (size, size):
        raise ValueError(f"axes must have shape {(size, size)} for {labels}, got {axes.shape}")
    ranges = [central_range(column, 0.002, 0.05) for column in values]
    for row, column in np.ndindex(size, size):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            ax.hist(values[row], 50, range=ranges[row], density=True, color=TARGET)
            ax.set_yticks([])
        else:
            _pair(ax, values[column], values[row], [ranges[column], ranges[row]])
        ax.set_xlim(ranges[column])
        ax.locator_params("x", nbins=3)
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        ax.set_xlabel(labels[column] if row == size - 1 else "", parse_math=False)
        ax.set_ylabel(labels[row] if column == 0 and row else "", parse_math=False)
    return axes


def _few_parameters(fit: Fit) -> list[str]:
    every = list(fit._space.shapes)
    for names in every, [name for name in fit._space.layout.names if name not in fit.latent]:
        if 0 < count_entries(fit, names) <= _MAX_CORNER_SIZE:
            return [name for name in names if count_entries(fit, [name])]
    raise ValueError(f"the fit has {count_entries(fit, every)} parameters: pick some with `names`")


def _pair(ax: Any, x: np.ndarray, y: np.ndarray, ranges: Limits) -> None:
    counts, *edges = np.histogram2d(x, y, 60, ranges)
    density = gaussian_filter(counts, 1.3)
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    levels = np.append(levels_of(density, MASSES[1:]), 2 * density.max())
    ax.contourf(*centres, density.T, levels, colors=["#c6dbef", "#6baed6", "#2171b5"])
    ax.set_ylim(ranges[1])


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
        fit: One fit.
        names: As in `corner`, deterministic sites included. None means the fitted vectors, or all
            that is fitted if there is none.
        labels: Those of the first axis: a sequence, or a dict of them by parameter. A PyMC
            model's coords serve by default.
        sort: Order the entries of each parameter by their medians.
        ax: Axes to draw on.
    """
    check_fit(fit)
    fitted = fit._space.layout.names
    if names is None:
        names = [name for name in fitted if count_entries(fit, [name]) > 1] or fitted
    entries = entries_of(fit, names)
    if len(entries) > _MAX_FOREST_SIZE:
        raise ValueError(
            f"a forest shows up to {_MAX_FOREST_SIZE:,} entries, got {len(entries):,}: pick some "
            "with `names`"
        )
    leaves = list(dict.fromkeys(name for name, _ in entries))
    texts = _row_labels(entries, _axis_labels(fit, leaves, labels))
    quantiles = np.quantile(draws_of(fit, entries, _FOREST_DRAWS), [0.05, 0.25, 0.5, 0.75, 0.95], 1)
    groups = np.array([leaves.index(name) for name, _ in entries])
    order = np.lexsort([quantiles[2], groups] if sort else [groups])
    # An empty row parts one parameter from the next.
    rows, quantiles = np.arange(len(order)) + groups[order], quantiles[:, order]

    ax = own_axes(ax, 1 + _INCHES_PER_ROW * min(rows[-1] + 1, _MAX_LABELS))
    weight = min(1, max(0.15, _MAX_LABELS / len(rows)))
    ax.hlines(rows, quantiles[0], quantiles[4], color=TARGET, linewidth=weight)
    ax.hlines(rows, quantiles[1], quantiles[3], color=TARGET, linewidth=3.5 * weight)
    ax.plot(quantiles[2], rows, "o", color=FIT, markersize=3.5 * weight)
    if quantiles[0].min() < 0 < quantiles[4].max():
        ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    shown = slice(None, None, -(-len(rows) // _MAX_LABELS))
    ax.set_yticks(rows[shown], [texts[i] for i in order[shown]], fontsize=9, parse_math=False)
    ax.set_ylim(rows[-1] + 0.7, -0.7)
    subject = f"{leaves[0]}: " if len(leaves) == 1 else ""
    ax.set_xlabel(f"{subject}median, 50% and 90% intervals", parse_math=False)
    if not fit.reliable:
        ax.set_title("NOT RELIABLE", color=ACCENT)
    return ax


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
