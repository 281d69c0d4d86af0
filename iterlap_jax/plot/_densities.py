"""A fit beside its target."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import check_args
from iterlap_jax._model.layout import named_columns
from iterlap_jax._results.grid import compare_on_grid, evaluate_on, grid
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
)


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
    ax = own_axes(ax)
    ax.plot(values, target, color=TARGET, linewidth=2.5, label="target")
    ax.plot(values, fitted, color=FIT, linewidth=1, label="fit")
    ax.plot(values, target - fitted, color="tab:purple", linewidth=1, label="residual")
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel("density")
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
    ax, levels = own_axes(ax), levels_of(target, MASSES)
    for density, color, width, label in (
        (target, TARGET, 2, "target"),
        (fitted, FIT, 0.8, "fit"),
    ):
        ax.contour(*axes, density.T, levels, colors=color, linewidths=width)
        ax.plot([], [], color=color, linewidth=width, label=label)
    means = named_columns(fit._showing(()).constrain(fit.mixture.trim().means))
    ax.plot(*means.values(), "x", color=ACCENT, markersize=5, label="component means")
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    ax.set(xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])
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
    check_fit(fit)
    check_args(args)
    positions = fit.sample(jax.random.key(0), 2000) if positions is None else positions
    found = compare_on_grid(lambda at: logdensity_fn(at, *args), fit.log_prob, positions)
    target, fitted = np.asarray(found.target), np.asarray(found.approximation)
    order = np.argsort(-target)
    # A wide grid is mostly empty.
    order = order[: np.searchsorted(np.cumsum((target + fitted)[order]), 2 * 0.9995) + 1]
    ax = own_axes(ax)
    ax.plot(fitted[order], color=FIT, linewidth=0.5, label=f"fit, s = {found.s:.3f}")
    ax.plot(target[order], color=TARGET, linewidth=2, label="target")
    ax.set(xlabel="grid points, by falling target density", ylabel="standardised density")
    ax.legend(frameon=False)
    return ax


def _densities(
    logdensity_fn: Any, fit: Fit, args: Any, limits: Limits | None, dim: int, size: int
) -> tuple[list[str], list[np.ndarray], np.ndarray, np.ndarray]:
    """Names, axes, and both normalised densities on a regular grid in the user's space."""
    check_fit(fit)
    check_args(args)
    layout, columns = (
        fit._space.layout,
        named_columns(fit._showing(()).sample(jax.random.key(0), 4000)),
    )
    if len(columns) != dim or layout.dim != dim:
        raise ValueError(
            f"this plot needs {dim} free scalar parameters, got {list(columns)}. Use corner or "
            "ordered_densities"
        )
    limits = [central_range(c, 0.001, 0.15) for c in columns.values()] if limits is None else limits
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
