"""The marginals of a fit, from its draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from iterlap_jax._model.layout import entry_name
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.result import Fit
from iterlap_jax.plot._common import (
    MASSES,
    TARGET,
    Limits,
    central_range,
    check_fit,
    levels_of,
    pyplot,
)
from iterlap_jax.plot._entries import count_entries, draws_of, entries_of

_MAX_CORNER_SIZE, _CORNER_DRAWS = 10, 50_000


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
