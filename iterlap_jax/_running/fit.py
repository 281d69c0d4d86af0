"""The front door: check the arguments, run the compiled fit, and speak up about failure."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from iterlap_jax._checks import check_args, check_callable, check_flag, is_traced, key_data
from iterlap_jax._diagnosis.status import Status
from iterlap_jax._fitting.methods import (
    IterLap,
    Laplace,
    Method,
    ModIterLap,
    RefinedIterLap,
    split_options,
)
from iterlap_jax._model.closure import as_array, close_over
from iterlap_jax._model.space import Space, describe
from iterlap_jax._numerics.loops import on_cpu
from iterlap_jax._results import summary
from iterlap_jax._results.result import Fit, check_single
from iterlap_jax._running import pipeline
from iterlap_jax._running import progress as _progress
from iterlap_jax._running.limits import check_size
from iterlap_jax._running.pipeline import Inputs

DEFAULT_METHOD = RefinedIterLap()
_run_nested = jax.jit(pipeline.run, static_argnames="progress")
# This level compiled 6 to 24% faster on three posteriors, and ran as fast. Only an outermost
# `jit` may set it.
_run_alone_on_cpu = jax.jit(
    pipeline.run,
    static_argnames="progress",
    compiler_options={"xla_backend_optimization_level": 1},
)


class UnreliableFitWarning(UserWarning):
    """A fit made outside any JAX transformation failed one of its checks."""


def fit(
    logdensity_fn: Callable[..., Any],
    position: Any,
    *,
    args: tuple[Any, ...] = (),
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    starts: Any = None,
    constraints: Any = None,
    progress: bool = False,
    warm_start: Fit | None = None,
) -> Fit:
    """Fit a Gaussian mixture to an unnormalised density, and estimate its integral.

    The whole call works under `jit`, `vmap`, `scan` and `shard_map`. There, numerical trouble
    only sets `status` and `reliable`.

    Args:
        logdensity_fn: `logdensity_fn(position, *args)`, a twice differentiable JAX function
            that returns a scalar.
        position: One start: a float, an array or a pytree of them. Integers and lists of
            numbers are taken as floats. Its float type is the fit's.
        args: Data. It is traced, so new values of the same shapes compile nothing.
        key: A typed or legacy JAX key. None means `jax.random.key(0)`.
        method: `RefinedIterLap()`, `ModIterLap()`, `IterLap()` or `Laplace()`.
        starts: More starts: the structure of `position`, with a leading axis.
        constraints: A prefix of the structure of `position` that holds constraints or None.
            A dict may leave out free parameters. The density, the starts and the draws all
            stay in the constrained space.
        progress: Show a bar with the number of components and the error.
        warm_start: An earlier fit for `RefinedIterLap` to continue from, with more components
            or new data. Its constraints apply if `constraints` is None.

    Returns:
        The `Fit`. Outside a transformation, an unreliable one also gives a warning.

    Raises:
        TypeError, ValueError: If an argument has the wrong type, shape or value, or, outside a
            transformation, if no start has a finite density.

    Example:
        >>> import iterlap_jax as il
        >>> fit = il.fit(lambda x: 7 - x**2 / 2, 1.0)
        >>> print(f"{fit.log_evidence:.4f}", fit.reliable)
        7.9189 True
    """
    space = space_for(position, constraints, warm_start)
    inputs = prepare(logdensity_fn, args, space, position, starts, key, method, warm_start)
    return execute(inputs, progress, {"args": args})


def space_for(position: Any, constraints: Any, warm_start: Fit | None) -> Space:
    """The space of a new fit, or that of the fit which it continues."""
    if constraints is None and isinstance(warm_start, Fit) and not warm_start.status.ndim:
        return warm_start._space
    return describe(position, constraints)


def prepare(
    logdensity_fn: Callable[..., Any],
    args: tuple[Any, ...],
    space: Space,
    position: Any,
    starts: Any,
    key: Array | None,
    method: Method,
    warm_start: Fit | None,
) -> Inputs:
    """Check the arguments of a fit, and turn them into arrays."""
    check_callable("logdensity_fn", logdensity_fn)
    if not isinstance(method, Laplace | IterLap | ModIterLap | RefinedIterLap):
        raise TypeError(
            "method must be an instance: il.RefinedIterLap(), il.ModIterLap(), il.IterLap() or "
            f"il.Laplace(); got {method!r}"
        )
    leaves = space.read(position, "position")
    more = None if starts is None else space.read(starts, "starts", 1)
    check_size(space.layout, method, 1 + (len(more[0]) if more else 0))
    space.check_inside(leaves, "position")
    if more is not None:
        space.check_inside(more, "starts")
    if warm_start is not None:
        _check_warm_start(warm_start, space, method)
    static_method, options = split_options(method)
    return Inputs(
        close_over((logdensity_fn, check_args(args))),
        space,
        leaves,
        more,
        np.zeros(2, np.uint32) if key is None else key_data(key),  # type: ignore[arg-type]
        None if warm_start is None else warm_start.mixture,
        options,
        static_method,
    )


def _check_warm_start(warm_start: Fit, space: Space, method: Method) -> None:
    check_single(warm_start, "warm_start")
    if not isinstance(method, RefinedIterLap):
        raise ValueError(
            f"warm_start needs method=il.RefinedIterLap(), got {type(method).__name__}"
        )
    before, now = (
        dict(zip(layout.names, layout.free_shapes, strict=True))
        for layout in (warm_start._space.layout, space.layout)
    )
    if before != now:
        raise ValueError(f"warm_start has the unconstrained shapes {before}, expected {now}")


def execute(inputs: Inputs, progress: bool, data: dict[str, Any]) -> Fit:
    """Run a prepared fit. `data` holds, by argument name, what might be to blame for NaN."""
    check_flag("progress", progress)
    result = _run(inputs, progress)
    result = dataclasses.replace(result, _space=inputs.space)
    if not is_traced(result) and not result.reliable:
        status = Status(int(result.status))
        if status in (Status.NO_FINITE_START, Status.NAN_DENSITY):
            raise ValueError(f"Cannot fit: {status.message}.{_name_bad_data(data)}")
        warnings.warn(summary.verdict(result), UnreliableFitWarning, stacklevel=3)
    return result


def _run(inputs: Inputs, progress: bool) -> Fit:
    if inside_transformation(inputs):
        result = _run_nested(inputs, progress=progress)
        if progress:
            _progress.close_after(result.diagnostics.l1_error)
        return result
    run = _run_alone_on_cpu if on_cpu() else _run_nested
    if not progress:
        return run(inputs, progress=False)
    program = run.lower(inputs, progress=True).compile()
    return _progress.run_with_bar(program, inputs, inputs.method.max_components)


def inside_transformation(inputs: Inputs, *more: Any) -> bool:
    """Whether the caller is being traced."""
    # Under `jit` even a constant's copy is traced.
    return is_traced((inputs, more, inputs.density.captured, jax.device_put(0)))


def _name_bad_data(data: dict[str, Any]) -> str:
    names = [
        argument + jax.tree_util.keystr(path)
        for argument, tree in data.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
        if _has_nan(as_array(leaf))
    ]
    return f" There is NaN in {', '.join(names)}." if names else ""


def _has_nan(array: Any) -> bool:
    is_float = array is not None and jnp.issubdtype(jnp.result_type(array), np.floating)
    return is_float and bool(np.isnan(array).any())
