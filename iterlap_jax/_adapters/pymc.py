"""Fit PyMC and Bambi models."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from iterlap_jax._adapters.bambi import PLAIN, Conventions, is_bambi, open_bambi, warn_if_centred
from iterlap_jax._adapters.model import Values, prepare
from iterlap_jax._adapters.pymc_backend import name_impossible
from iterlap_jax._adapters.pymc_model import float_type_of, trace_model
from iterlap_jax._checks import require
from iterlap_jax._fitting.method import Method
from iterlap_jax._numerics.compiling import has_x64
from iterlap_jax._results.precision import kept_in_float64, local_x64
from iterlap_jax._results.result import Fit
from iterlap_jax._running.fit import DEFAULT_METHOD, execute
from iterlap_jax._running.inputs import Options, read_options
from iterlap_jax._running.meshes import outside_meshes


def fit_pymc(
    model: Any = None,
    *,
    key: Array | None = None,
    method: Method = DEFAULT_METHOD,
    position: Values | None = None,
    starts: Values | None = None,
    progress: bool | None = None,
    warm_start: Fit | None = None,
    jit: bool | None = None,
    latent: Iterable[str] | None = None,
    chains: bool | None = None,
    max_evaluations: int | None = None,
) -> Fit:
    """Fit the posterior of a PyMC or Bambi model. Draws are dicts that include its deterministics.

    Discrete variables with finite support are summed out, and then drawn given the rest. A Bambi
    model has the names and the intercept that its own `fit` reports.

    The fit has the model's precision, usually float64. JAX's settings are left alone: if x64 is
    off, the fit holds and returns NumPy arrays.

    Args:
        model: A `pm.Model`, with the values that its `pm.Data` have now, or a `bambi.Model`, built
            or not. None means the model of the enclosing `with` block.
        key: As in `fit`.
        method: As in `fit`.
        position: Starting values for some or all free variables, on their own scales. The others
            start at the model's initial point.
        starts: More starts for all of them, with a leading axis. None means 0 in unconstrained
            space.
        progress: As in `fit`.
        warm_start: As in `fit`.
        jit: As in `fit`.
        latent: As in `fit_numpyro`, by the names of free variables.
        chains: As in `fit`.
        max_evaluations: As in `fit`.

    Raises:
        ValueError: Naming the variable, if it is discrete and cannot be summed out, or needs an
            operation that has no JAX form, a minibatch, or an index out of range.
    """
    options = read_options(jit, progress, chains, max_evaluations)
    return fit_model(
        *read_model(model), options, key, method, [position], starts, warm_start, latent
    )


def fit_model(
    model: Any,
    conventions: Conventions,
    options: Options,
    key: Array | None,
    method: Method,
    positions: list[Any],
    starts: Values | None,
    warm_start: Fit | None,
    latent: Iterable[str] | None,
) -> Fit:
    """For the front doors that take a `pm.Model`."""
    needs_x64 = float_type_of(model) == np.float64 and not has_x64()
    precision = local_x64(key, positions, starts) if needs_x64 else contextlib.nullcontext()
    with outside_meshes(), precision:
        traced = trace_model(model, conventions)
        inputs, choice, origin = prepare(traced, key, method, positions, starts, warm_start, latent)
        origin = origin._replace(explain=lambda: name_impossible(model))
        fit = execute(inputs, options, choice, warm_start, origin, stacklevel=4)
    return kept_in_float64(fit) if needs_x64 else fit


def read_model(model: Any) -> tuple[Any, Conventions]:
    """The `pm.Model` that an argument of a front door means."""
    pymc = require("pymc", "pymc")
    if is_bambi(model):
        return open_bambi(model)
    if model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if not isinstance(model, pymc.Model):
        raise TypeError(
            "model must be a pm.Model, a bambi.Model, or None inside `with pm.Model():`; got "
            f"{type(model).__name__}"
        )
    warn_if_centred(model)
    return model, PLAIN
