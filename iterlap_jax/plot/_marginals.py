"""The marginals of a fit, from its draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from iterlap_jax._checks import require
from iterlap_jax._model.layout import entry_name
from iterlap_jax._results.entries import Role, count_entries, entries_of, names_up_to
from iterlap_jax._results.precision import in_own_precision
from iterlap_jax._results.result import Fit
from iterlap_jax.plot._common import (
    ACCENT,
    MASSES,
    TARGET,
    central_range,
    check_fit,
    draws_of,
    levels_of,
    pyplot,
)

_MAX_CORNER_SIZE, _CORNER_DRAWS = 10, 50_000
_SHADES = "#c6dbef", "#6baed6", "#2171b5"


@in_own_precision
def corner(fit: Fit, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Marginals, and pairwise contours that hold 40, 70 and 90% of the mass.

    `names` picks parameters, whole (`"beta"`) or by entry (`"beta[0]"`); None means the model's
    own if they are at most 10, or else its main ones. `axes` is a square array of axes.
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
    edges = [_edges(column, 50) for column in values]
    for row, column in np.ndindex(size, size):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            ax.hist(values[row], edges[row], density=True, color=TARGET)
            ax.set_yticks([])
        else:
            _pair(ax, values[column], values[row], [edges[column], edges[row]])
        ax.set_xlim(edges[column][[0, -1]])
        ax.locator_params("x", nbins=3, integer=_is_discrete(values[column]), min_n_ticks=1)
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        ax.set_xlabel(labels[column] if row == size - 1 else "", parse_math=False)
        ax.set_ylabel(labels[row] if column == 0 and row else "", parse_math=False)
    if not fit.reliable:
        axes[0, 0].set_title("NOT RELIABLE", color=ACCENT)
    return axes


def _few_parameters(fit: Fit) -> list[str]:
    outer = [name for name in fit._space.layout.names if name not in fit.latent]
    for names in names_up_to(fit, Role.EFFECTS), names_up_to(fit, Role.MAIN), outer:
        if 0 < count_entries(fit, names) <= _MAX_CORNER_SIZE:
            return [name for name in names if count_entries(fit, [name])]
    total = count_entries(fit, list(fit._space.shapes))
    raise ValueError(f"the fit has {total} parameters: pick some with `names`")


def _is_discrete(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _edges(values: np.ndarray, most: int) -> np.ndarray:
    """Of bins. Each holds the same number of values of a discrete variable."""
    low, high = central_range(values, 0.002, 0.05)
    if not _is_discrete(values):
        return np.linspace(low, high, most + 1)
    step = np.ceil((high - low) / most)
    return np.arange(np.round(low), np.round(high) + step + 1, step) - 0.5


def _pair(ax: Any, x: np.ndarray, y: np.ndarray, edges: list[np.ndarray]) -> None:
    is_discrete = np.array([_is_discrete(x), _is_discrete(y)])
    # Few draws need more smoothing.
    width = 1.1 * (_CORNER_DRAWS / len(x)) ** (1 / 6)
    density = gaussian_filter(np.histogram2d(x, y, edges)[0], width * ~is_discrete)
    levels = np.append(levels_of(density, MASSES[1:]), 2 * density.max())
    if is_discrete.any():
        shades = np.ma.masked_equal(np.searchsorted(levels, density.T, "right"), 0)
        colours = require("matplotlib.colors", "plot").ListedColormap(_SHADES)
        ax.pcolormesh(*edges, shades, cmap=colours, vmin=1, vmax=len(_SHADES))
    else:
        centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        ax.contourf(*centres, density.T, levels, colors=_SHADES)
    ax.yaxis.get_major_locator().set_params(integer=is_discrete[1], min_n_ticks=1)
    ax.set_ylim(edges[1][[0, -1]])
