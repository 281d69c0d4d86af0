"""Pictures of a fit. Each function takes matplotlib axes, or makes them, and returns them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import gaussian_filter

from iterlap_jax._checks import check_args, require
from iterlap_jax._diagnosis.status import Status, is_failure
from iterlap_jax._model.layout import entry_name, named_columns
from iterlap_jax._results.compare import compare_on_grid, evaluate_on, grid
from iterlap_jax._results.result import Fit, check_single

__all__ = ["contours", "corner", "history", "ordered_densities", "overlay"]

Limits = Sequence[tuple[float, float]]
Entry = tuple[str, tuple[int, ...]]  # A leaf's name, and an index into it.
_TARGET, _FIT, _ACCENT = "tab:blue", "black", "tab:red"
# Contours enclose these shares of the mass.
_MASSES = (0.99, 0.9, 0.7, 0.4)
_MAX_CORNER_SIZE = 10
# A nested fit gets as many draws as this many numbers allow.
_CORNER_ENTRIES, _MIN_CORNER_DRAWS, _MAX_CORNER_DRAWS = 2**25, 2000, 50_000


def overlay(
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    *,
    args: tuple[Any, ...] = (),
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """The target, the fit and their difference, for one parameter. `limits` is `(low, high)`."""
    (name,), (values,), target, fitted = _densities(
        logdensity_fn, fit, args, None if limits is None else [limits], 1, 600
    )
    ax = _axes(ax)
    ax.plot(values, target, color=_TARGET, linewidth=2.5, label="target")
    ax.plot(values, fitted, color=_FIT, linewidth=1, label="fit")
    ax.plot(values, target - fitted, color="tab:purple", linewidth=1, label="residual")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel=name, ylabel="density")
    ax.legend(frameon=False)
    return ax


def contours(
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    *,
    args: tuple[Any, ...] = (),
    limits: Limits | None = None,
    ax: Any = None,
) -> Any:
    """Contours of target and fit at the same heights, and the component means, for two parameters.

    The target's contours hold 40, 70, 90 and 99% of its mass within `limits`, which is one
    `(low, high)` per parameter.
    """
    names, axes, target, fitted = _densities(logdensity_fn, fit, args, limits, 2, 200)
    ax, levels = _axes(ax), _levels(target, _MASSES)
    for density, color, width, label in (
        (target, _TARGET, 2, "target"),
        (fitted, _FIT, 0.8, "fit"),
    ):
        ax.contour(*axes, density.T, levels, colors=color, linewidths=width)
        ax.plot([], [], color=color, linewidth=width, label=label)
    means = _latent_columns(fit, fit.constrain(fit.mixture.trim().means))
    ax.plot(*means.values(), "x", color=_ACCENT, markersize=5, label="component means")
    ax.set(xlabel=names[0], ylabel=names[1], xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])
    ax.legend(frameon=False)
    return ax


def ordered_densities(
    logdensity_fn: Callable[..., Any],
    fit: Fit,
    positions: Any = None,
    *,
    args: tuple[Any, ...] = (),
    ax: Any = None,
) -> Any:
    """Both standardised densities on a grid, in falling order of the target's; any dimension.

    `positions` is the grid, with a leading axis. None means 2,000 draws from the fit, which
    cannot show mass that the fit misses.
    """
    _check(fit)
    check_args(args)
    positions = fit.sample(jax.random.key(0), 2000) if positions is None else positions
    found = compare_on_grid(lambda at: logdensity_fn(at, *args), fit.log_prob, positions)
    target, fitted = np.asarray(found.target), np.asarray(found.approximation)
    order = np.argsort(-target)
    # A wide grid is mostly empty.
    order = order[: np.searchsorted(np.cumsum((target + fitted)[order]), 2 * 0.9995) + 1]
    ax = _axes(ax)
    ax.plot(fitted[order], color=_FIT, linewidth=0.5, label=f"fit, s = {found.s:.3f}")
    ax.plot(target[order], color=_TARGET, linewidth=2, label="target")
    ax.set(xlabel="grid points, by falling target density", ylabel="standardised density")
    ax.legend(frameon=False)
    return ax


def corner(fit: Fit, names: Sequence[str] | None = None, *, axes: Any = None) -> Any:
    """Marginals, and pairwise contours that hold 40, 70 and 90% of the mass.

    `names` picks parameters, whole (`"beta"`) or by entry (`"beta[0]"`); None means all, up to
    10, or else those that were not integrated out. `axes` is a square array of axes.
    """
    _check(fit)
    columns = _corner_columns(fit, names)
    size, labels, values = len(columns), list(columns), list(columns.values())
    if axes is None:
        side = 1.6 * size + 1
        axes = _pyplot().subplots(size, size, figsize=(side, side), layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (size, size):
        raise ValueError(f"axes must have shape {(size, size)} for {labels}, got {axes.shape}")
    ranges = [_range(column, 0.002, 0.05) for column in values]
    for row, column in np.ndindex(size, size):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            ax.hist(values[row], 50, range=ranges[row], density=True, color=_TARGET)
            ax.set_yticks([])
        else:
            _pair(ax, values[column], values[row], [ranges[column], ranges[row]])
        ax.set_xlim(ranges[column])
        ax.locator_params("x", nbins=3)
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
        ax.set_xlabel(labels[column] if row == size - 1 else "")
        ax.set_ylabel(labels[row] if column == 0 and row else "")
    return axes


def history(fit: Fit, *, ax: Any = None) -> Any:
    """The L1 estimate after each round, against the number of components."""
    _check(fit)
    rounds, ax = int(fit.history.num_rounds), _axes(ax)
    counts = np.asarray(fit.history.num_components)[:rounds]
    ax.plot(counts, fit.history.l1_error[:rounds], "o-", markersize=4, label=fit._method_name)
    ax.set(xlabel="components", ylabel="estimated L1 error", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(5.5, 4), layout="constrained")[1] if ax is None else ax


def _check(fit: Fit) -> None:
    check_single(fit)
    if is_failure(fit.status):
        raise ValueError(f"fit has nothing to plot: {Status(int(fit.status)).message}")


def _latent_columns(fit: Fit, draws: Any) -> dict[str, np.ndarray]:
    space = fit._space
    return named_columns(space.layout.structure.unflatten(space.read(draws, "draws", 1)))


def _range(values: np.ndarray, tail: float, margin: float = 0.0) -> tuple[float, float]:
    low, high = np.quantile(values, [tail, 1 - tail])
    extra = margin * (high - low) if high > low else 0.5
    return low - extra, high + extra


def _densities(
    logdensity_fn: Any, fit: Fit, args: Any, limits: Limits | None, dim: int, size: int
) -> tuple[list[str], list[np.ndarray], np.ndarray, np.ndarray]:
    """Names, axes, and both normalised densities on a regular grid in the user's space."""
    _check(fit)
    check_args(args)
    layout, columns = fit._space.layout, _latent_columns(fit, fit.sample(jax.random.key(0), 4000))
    if len(columns) != dim or layout.dim != dim:
        raise ValueError(
            f"this plot needs {dim} free scalar parameters, got {list(columns)}. Use corner or "
            "ordered_densities"
        )
    limits = [_range(c, 0.001, 0.15) for c in columns.values()] if limits is None else limits
    if np.shape(limits) != (dim, 2):
        raise ValueError(f"limits must be one (low, high) per parameter, got {limits}")
    axes = [np.linspace(low, high, size) for low, high in limits]

    def both(values: Array) -> tuple[Array, Array]:
        position = layout.structure.unflatten(layout.split(values.astype(layout.dtype)))
        # The user's function need not vanish outside the constraints.
        inside = jnp.isfinite(fit.unconstrain(position)).all()
        log_target = logdensity_fn(position, *args) - fit.log_evidence
        return jnp.where(inside, log_target, -jnp.inf), fit.log_prob(position)

    target, fitted = (
        np.exp(evaluate_on(lambda at, i=i: both(at)[i], grid(*axes), "logdensity_fn"))  # type: ignore[misc]
        for i in (0, 1)
    )
    return list(columns), axes, target.reshape(dim * [size]), fitted.reshape(dim * [size])


def _levels(density: np.ndarray, masses: Sequence[float]) -> np.ndarray:
    falling = np.sort(density.ravel())[::-1]
    return np.unique(falling[np.searchsorted(np.cumsum(falling) / falling.sum(), masses)])


def _pair(ax: Any, x: np.ndarray, y: np.ndarray, ranges: Limits) -> None:
    counts, *edges = np.histogram2d(x, y, 60, ranges)
    density = gaussian_filter(counts, 1.3)
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    levels = np.append(_levels(density, _MASSES[1:]), 2 * density.max())
    ax.contourf(*centres, density.T, levels, colors=["#c6dbef", "#6baed6", "#2171b5"])
    ax.set_ylim(ranges[1])


def _corner_columns(fit: Fit, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    affordable = max(_CORNER_ENTRIES // fit._space.layout.dim, _MIN_CORNER_DRAWS)
    size = min(affordable, _MAX_CORNER_DRAWS) if fit.latent else _MAX_CORNER_DRAWS
    chosen: dict[str, Entry] = {}
    parts = []
    for chunk in fit._draws_by_name(jax.random.key(0), size):
        chosen = chosen or _choose(fit, chunk, names)
        columns = [np.moveaxis(chunk[name], 0, -1)[index] for name, index in chosen.values()]
        parts.append(np.array(columns, float))
    return dict(zip(chosen, np.concatenate(parts, axis=1), strict=True))


def _choose(fit: Fit, draws: dict[str, Any], names: Sequence[str] | None) -> dict[str, Entry]:
    entries = {
        entry_name(name, index): (name, index)
        for name, values in draws.items()
        for index in np.ndindex(values.shape[1:])
    }
    if names is None:
        outer = set(fit._space.layout.names) - set(fit.latent) if fit.latent else ()
        for option in (entries, {k: entry for k, entry in entries.items() if entry[0] in outer}):
            if 0 < len(option) <= _MAX_CORNER_SIZE:
                return option
        raise ValueError(f"the fit has {len(entries)} parameters: pick some with `names`")
    chosen: dict[str, Entry] = {}
    for name in [names] if isinstance(names, str) else names:
        found = {k: v for k, v in entries.items() if k == name or k.startswith(f"{name}[")}
        if not found:
            known = list(dict.fromkeys(label.partition("[")[0] for label in entries))
            raise ValueError(f"names holds {name!r}, but the parameters are {known}")
        chosen |= found
    return chosen
