"""Colours, axes and ranges for all pictures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from iterlap_jax._checks import require
from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._results.entries import Entry
from iterlap_jax._results.result import Fit, check_single

Limits = Sequence[tuple[float, float]]
TARGET, FIT, ACCENT = "tab:blue", "black", "tab:red"
# Contours enclose these shares of the mass.
MASSES = (0.99, 0.9, 0.7, 0.4)
# A nested fit gets as many draws as this many numbers allow, and a costly site as this much work.
_MAX_ENTRIES, _MAX_WORK, _MIN_DRAWS = 2**25, 2**32, 2000


def pyplot() -> Any:
    """matplotlib's, imported when it is first needed."""
    return require("matplotlib.pyplot", "plot")


def own_axes(ax: Any, height: float = 4) -> Any:
    """`ax`, or those of a new figure."""
    return pyplot().subplots(figsize=(5.5, height), layout="constrained")[1] if ax is None else ax


def check_fit(fit: Fit) -> None:
    """Require one fit that did not fail."""
    check_single(fit)
    if is_failure(fit.status):
        raise ValueError(f"fit has nothing to plot: {Status(int(fit.status)).message}")


def central_range(values: np.ndarray, tail: float, margin: float = 0.0) -> tuple[float, float]:
    """Between two quantiles, widened by a share of their distance."""
    low, high = np.quantile(values, [tail, 1 - tail])
    extra = margin * (high - low) if high > low else 0.5
    return low - extra, high + extra


def levels_of(density: np.ndarray, masses: Sequence[float]) -> np.ndarray:
    """The heights above which a density on a grid holds `masses`."""
    falling = np.sort(density.ravel())[::-1]
    return np.unique(falling[np.searchsorted(np.cumsum(falling) / falling.sum(), masses)])


def draws_of(fit: Fit, entries: list[Entry], most: int) -> np.ndarray:
    """A row of up to `most` draws for each entry. No other deterministic site is computed."""
    size = min(most, max(_MAX_ENTRIES // fit._space.layout.dim, _MIN_DRAWS)) if fit.latent else most
    shown = fit._showing({name for name, _ in entries})
    if (derive := getattr(shown._space, "derive", None)) is not None:
        size = min(size, max(_MAX_WORK // max(1, derive.cost), _MIN_DRAWS))
    key: Any = np.zeros(2, np.uint32)  # The words of key 0.
    parts = [
        np.stack([np.moveaxis(part[name], 0, -1)[index] for name, index in entries])
        for part in shown._draws_by_name(key, size)
    ]
    return np.concatenate(parts, axis=1, dtype=float)
